import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gpucluster.backend import select_backend
from gpucluster.backend.neighbours import Round, Search
from gpucluster.backend.tensor import TensorBackend


def found(backend, X, k, queries=None):
    with backend.activate():
        rows = None if queries is None else backend.upload(X[queries])
        return backend.nearest_rows(backend.upload(X), k, rows, queries).map(backend.download)


def assert_exact(near, X, queries=slice(None)):
    squares = cdist(X, X, "sqeuclidean")
    np.fill_diagonal(squares, np.inf)
    expected = squares[queries].argsort(axis=1, kind="stable")[:, : near.positions.shape[1]]
    np.testing.assert_array_equal(near.positions, expected)
    np.testing.assert_allclose(
        near.squares, np.take_along_axis(squares[queries], expected, 1), 1e-5
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "d", "k"), [(2, 1, 1), (9, 3, 8), (127, 1, 5), (601, 70, 12)])
def test_neighbours_are_those_of_brute_force(backend_name, dtype, n, d, k):
    X = np.random.default_rng(0).normal(size=(n, d)).astype(dtype)
    assert_exact(found(select_backend(backend_name), X, k), X)


@pytest.mark.slow_for("cupy")
def test_rows_far_from_the_origin_are_told_apart(backend_name):
    X = np.random.default_rng(0).normal(size=(300, 3)).astype(np.float32)
    X[::2] += 1e4
    assert_exact(found(select_backend(backend_name), X, 4), X)


def test_of_equals_the_earlier_row_is_nearer(backend_name):
    X = np.random.default_rng(0).integers(2, size=(400, 3)).astype(np.float32)
    queries = np.array([399, 7, 7, 0])
    assert_exact(found(select_backend(backend_name), X, 6, queries), X, queries)


def check_visits(backend, dtype):
    """Each query visits two of four lists, one of which is empty. Integers make sums exact."""
    rng = np.random.default_rng(0)
    X, lists = rng.integers(-9, 10, (150, 19)).astype(dtype), rng.choice([0, 1, 3], 150)
    visited = np.stack([lists, (lists + rng.integers(1, 4, 150)) % 4])

    def by_list(labels):
        return backend.upload(labels.argsort(kind="stable").astype(np.int32))

    sizes, rows = np.bincount(lists), backend.upload(X)
    rounds = [Round.of(backend, by_list(to), np.bincount(to, minlength=4), sizes) for to in visited]
    search = Search(rows, by_list(np.arange(150)), rows, by_list(lists))
    near = backend.neighbours(search, rounds, 5).map(backend.download)
    squares = np.where(
        (visited[..., None] == lists).any(axis=0), cdist(X, X, "sqeuclidean"), np.inf
    )
    np.fill_diagonal(squares, np.inf)
    np.testing.assert_array_equal(near.squares, np.sort(squares, axis=1)[:, :5])
    np.testing.assert_array_equal(np.take_along_axis(squares, near.positions, 1), near.squares)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_query_meets_the_rows_of_the_lists_that_it_visits(backend_name, dtype):
    check_visits(select_backend(backend_name), dtype)


def test_no_table_of_all_pairs_is_made(monkeypatch):
    monkeypatch.setattr(TensorBackend, "tile_values", lambda _: 1 << 14)
    X = np.random.default_rng(0).normal(size=(4000, 2))
    tracemalloc.start()
    found(TensorBackend(), X, 5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(X) ** 2 / 4


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_scores_that_overflow_lead_to_no_row_beyond_the_table():
    X = np.random.default_rng(0).normal(size=(30, 4)).astype(np.float32)
    X[0] = 1e30
    assert found(select_backend("cpu"), X, 29).positions.max() < len(X)
