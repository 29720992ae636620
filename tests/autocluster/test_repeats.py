import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from gpucluster import AutoCluster
from gpucluster.autocluster.repeats import distinct_rows
from gpucluster.backend import select_backend
from gpucluster.data import Chunk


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
    [(1, [1] * 400), (6, [2] * 10 + [1] * 300), (6, [8] * 40), (6, [4] * 10)],
    ids=["chance neighbours", "a few pairs", "small groups", "a small table"],
)
def test_other_close_rows_stay_apart(d, counts):
    X = nearly_repeated(np.random.default_rng(0).normal(size=(len(counts), d)), counts)
    assert len(distinct_of(X).positions) == len(X)


def test_faint_topics_are_found_in_vectors_that_were_computed_twice():
    rng, topics = np.random.default_rng(1), np.arange(600) % 12
    X = 0.45 * rng.normal(size=(12, 100))[topics] + rng.normal(size=(600, 100))
    labels = AutoCluster(random_state=0).fit_predict(nearly_repeated(X, 2))
    assert adjusted_rand_score(topics.repeat(2), labels) > 0.8


@pytest.mark.slow
def test_a_cloud_of_augmented_rows_is_one_group():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 80)).repeat(3, axis=0) + 0.1 * rng.normal(size=(900, 80))
    assert AutoCluster(random_state=0).fit(X).n_clusters_ == 1


@pytest.mark.slow
@pytest.mark.parametrize(("k", "size"), [(20, 5), (30, 7)])
def test_tight_groups_of_a_few_rows_are_not_copies(k, size):
    rng, groups = np.random.default_rng(0), np.arange(k).repeat(size)
    X = rng.normal(size=(k, 10))[groups] + 0.003 * rng.normal(size=(k * size, 10))
    assert adjusted_rand_score(groups, AutoCluster(random_state=0).fit_predict(X)) == 1
