import numpy as np
import pytest

from gpucluster.autocluster.repeats import Distinct, Ties
from gpucluster.autocluster.sample import Sample, Source
from gpucluster.backend import select_backend
from gpucluster.data import Chunk, open_rows
from gpucluster.solvers.clock import Clock

HOST = select_backend("cpu")


def sample_of(X, weights=None):
    rows, rng = open_rows(X, weights, HOST), np.random.default_rng(0)
    return Sample.of(Source.of(rows, rows, Clock(), rng), 5000, 1, rng)


def nearly_repeated(X, counts):
    X = X.repeat(counts, axis=0)
    return X + 1e-5 * np.random.default_rng(1).normal(size=X.shape)


def test_equal_rows_are_one_with_the_weight_of_all(backend_name):
    rng = np.random.default_rng(0)
    X, weights = rng.integers(4, size=(200, 3)).astype(float), rng.integers(3, size=200)
    chunk = Chunk.load(select_backend(backend_name), X, weights, np.zeros(3))
    found = Distinct.of(chunk, np.ones(3))
    same = (X[found.positions, None] == X).all(axis=2) & (weights > 0)
    np.testing.assert_array_equal(same.sum(axis=0), weights > 0)
    np.testing.assert_array_equal(found.positions, same.argmax(axis=1))
    np.testing.assert_array_equal([found.counts, found.weights], [same.sum(1), same @ weights])


def test_of_near_copies_the_first_stays():
    counts = np.arange(105) % 7 + 1
    X = nearly_repeated(np.random.default_rng(0).normal(size=(105, 6)), counts)
    np.testing.assert_array_equal(sample_of(X).positions, counts.cumsum() - counts)


@pytest.mark.parametrize(
    ("d", "counts"),
    [(2, [1] * 400), (6, [2] * 10 + [1] * 300), (6, [8] * 40), (6, [4] * 10)],
    ids=["chance neighbours", "a few pairs", "small groups", "a small table"],
)
def test_other_close_rows_stay_apart(d, counts):
    X = nearly_repeated(np.random.default_rng(0).normal(size=(len(counts), d)), counts)
    assert len(sample_of(X).X) == len(X)


def test_outliers_are_left_out_and_a_far_group_is_not():
    X = np.random.default_rng(0).normal(size=(300, 2))
    X[:5] += 100
    X[5:8] *= 1000
    assert set(range(300)) - set(sample_of(X).positions) == {5, 6, 7}


def test_rows_are_drawn_by_their_weights():
    X = np.random.default_rng(0).normal(size=(60_000, 2))
    heavy = sample_of(X, np.where(X[:, 0] > 0, 3.0, 1)).positions
    assert (X[heavy, 0] > 0).mean() == pytest.approx(0.75, abs=0.03)


def test_a_flag_and_a_pile_of_zeros_leave_no_gap():
    rng = np.random.default_rng(0)
    zeros = rng.uniform(2, 3, 4000) * (rng.random(4000) < 0.5)
    X = np.float32(np.c_[rng.normal(size=4000), rng.integers(2, size=4000), zeros])
    spread = Ties.of(X, np.array([1e-4, 1, 1e-4]), np.ones(3)).coarse(HOST, X).spread(HOST, X, rng)
    np.testing.assert_array_equal(spread[:, 0], X[:, 0])
    np.testing.assert_array_equal(spread[zeros > 0, 2], X[zeros > 0, 2])
    assert np.diff(np.sort(spread, axis=0), axis=0)[:, 1:].max() < 0.05
