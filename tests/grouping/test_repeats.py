import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from gpucluster import AutoCluster
from gpucluster.backend import select_backend
from gpucluster.data import Chunk
from gpucluster.grouping.repeats import distinct_rows


def distinct_of(X, weights=None, backend="numpy"):
    chunk = Chunk.load(select_backend(backend), X, weights, np.zeros(X.shape[1]))
    return distinct_rows(chunk, np.ones(X.shape[1]))


def nearly_repeated(X, counts):
    X = X.repeat(counts, axis=0)
    return X + 1e-5 * np.random.default_rng(1).normal(size=X.shape)


def test_near_copies_count_as_copies_of_the_first(backend_name):
    counts = np.arange(105) % 7 + 1
    X = nearly_repeated(np.random.default_rng(0).normal(size=(105, 6)), counts)
    found = distinct_of(X, np.full(len(X), 2.0), backend_name)
    np.testing.assert_array_equal(found.positions, counts.cumsum() - counts)
    np.testing.assert_array_equal(found.counts, counts)
    np.testing.assert_allclose(found.weights / found.weights.sum(), counts / counts.sum())


@pytest.mark.parametrize(
    ("d", "counts"),
    [(1, [1] * 400), (6, [2] * 30 + [1] * 300), (6, [8] * 40), (6, [4] * 10)],
    ids=["chance neighbours", "a few pairs", "small groups", "a small table"],
)
def test_other_close_rows_stay_apart(d, counts):
    X = nearly_repeated(np.random.default_rng(0).normal(size=(len(counts), d)), counts)
    assert len(distinct_of(X).positions) == len(X)


@pytest.mark.slow_but("0")
@pytest.mark.parametrize("gap", [0, 1])
def test_vectors_that_were_computed_twice_keep_their_groups(gap):
    rng, topics = np.random.default_rng(0), np.arange(400) % 5
    X = gap * rng.normal(size=(5, 80))[topics] + rng.normal(size=(400, 80))
    labels = AutoCluster(random_state=0).fit_predict(nearly_repeated(X, 2))
    assert adjusted_rand_score(gap * topics.repeat(2), labels) == 1
