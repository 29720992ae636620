import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import cluster
from sklearn.exceptions import ConvergenceWarning

from gpucluster import KMeans, batched_kmeans
from tests.catalogue import blobs

RNG = np.random.default_rng(0)
X = RNG.normal(size=(5, 70, 4)) * np.array([1e-3, 1, 1, 50, 1e3])[:, None, None]


def assert_as_alone(result, tables, starts, weights, library=KMeans, **options):
    for index, table in enumerate(tables):
        alone = library(starts.shape[1], init=starts[index], **options)
        alone.fit(table, sample_weight=None if weights is None else weights[index])
        assert_array_equal(result.labels[index], alone.labels_)
        assert_allclose(result.centers[index], alone.cluster_centers_, rtol=1e-6, atol=1e-6)
        assert result.inertia[index] == pytest.approx(alone.inertia_, rel=1e-5)


@pytest.mark.parametrize("tol", [0, 0.05])
def test_each_problem_matches_scikit_learn_at_its_own_scale(backend_name, tol):
    starts = X[:, :4].copy()
    starts[1, 3] = 1e4  # which is left empty
    result = batched_kmeans(X, 4, init=starts, tol=tol, backend=backend_name)
    assert (result.centers.shape, result.labels.shape) == ((5, 4, 4), (5, 70))
    assert_as_alone(result, X, starts, None, cluster.KMeans, tol=tol)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("width", [2, 70])
def test_weighted_tables_of_any_length_match_single_fits(backend_name, metric, width):
    rng, lengths = np.random.default_rng(1), [9, 3, 400, 5, 17, 4, 8, 30]
    far = 1e4 * (metric == "euclidean")
    tables = [(rng.normal(size=(n, width)) + far * n).astype(np.float32) for n in lengths]
    weights = [rng.uniform(1, 3, n) for n in lengths]
    starts, options = np.array([t[:3] for t in tables]), {"metric": metric, "backend": backend_name}
    result = batched_kmeans(tables, 3, init=starts, sample_weight=weights, **options)
    assert result.centers.dtype == np.float32
    assert_as_alone(result, tables, starts, weights, **options)


@pytest.mark.parametrize(("init", "n_init"), [("k-means++", 1), ("random", 30)])
def test_starts_come_from_each_problems_own_weighted_rows(backend_name, init, n_init):
    tables = [np.vstack([blobs(n, 2, 3)[0] * n, [[1e6, 1e6]]]) for n in (30, 12, 51)]
    weights = [np.arange(len(table)) < len(table) - 1 for table in tables]
    options = {"init": init, "n_init": n_init, "backend": backend_name, "random_state": 0}
    result = batched_kmeans(tables, 3, sample_weight=weights, **options)
    for centers, n in zip(result.centers, (30, 12, 51), strict=True):
        assert_allclose(np.sort(centers[:, 0]) / n, [0, 20, 40], atol=1.5)


def test_long_problems_are_seeded_from_samples_of_their_own_rows(backend_name, monkeypatch):
    monkeypatch.setattr("gpucluster.solvers.starts.seeding.SEEDING_ROWS", 2)
    tables = [np.sort(blobs(n, 2, 2)[0], axis=0) * n for n in (300, 90, 270)]
    result = batched_kmeans(tables, 2, backend=backend_name, random_state=0)
    for centers, n in zip(result.centers, (300, 90, 270), strict=True):
        assert_allclose(np.sort(centers[:, 0]) / n, [0, 20], atol=0.5)


def test_large_float32_problems_have_the_bits_of_single_fits():
    data = np.random.default_rng(0).normal(size=(2, 140_000, 4)).astype(np.float32)
    data[1] += 100  # which is centred, while the first is near enough to the origin
    with pytest.warns(ConvergenceWarning):
        result = batched_kmeans(data, 20, init=data[:, :20], max_iter=20)
    for table, centers in zip(data, result.centers, strict=True):
        with pytest.warns(ConvergenceWarning):
            alone = KMeans(20, init=table[:20], max_iter=20).fit(table)
        assert_array_equal(centers, alone.cluster_centers_)


def test_one_start_may_serve_all_and_spent_problems_are_counted():
    with pytest.warns(ConvergenceWarning, match="max_iter=1 steps for 2 of the 2"):
        result = batched_kmeans(X[1:3], 4, init=X[1, :4], max_iter=1)
    with pytest.warns(ConvergenceWarning):
        assert_as_alone(result, X[1:3], X[[1, 1], :4], None, max_iter=1)


def test_tensors_give_tensors(monkeypatch):
    class Tensor(np.ndarray):
        pass

    torch = SimpleNamespace(Tensor=Tensor, from_dlpack=lambda array: array.view(Tensor))
    monkeypatch.setitem(sys.modules, "torch", torch)
    assert {type(part) for part in batched_kmeans(X.view(Tensor), 2)} == {Tensor}
    assert {type(part) for part in batched_kmeans(list(X.view(Tensor)), 2).labels} == {Tensor}


def with_value(value):
    changed = X.copy()
    changed[3, 7] = value
    return changed


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (X[0], {}, r"got \(70, 4\)\. For a single table"),
        ([], {}, "an empty list"),
        ([X[0], X[1, :2]], {}, "Problem 1 has fewer rows than clusters"),
        ([X[0], X[1, :, :2]], {}, "Problem 1 has 2 features"),
        ([X[0], X[1, 0]], {}, "In problem 1: Expected 2D"),
        ([sparse.csr_array(X[0])], {}, "dense tables"),
        (with_value(np.nan), {}, "In problem 3: X contains NaN at row 7, column 0"),
        (with_value(0), {"metric": "cosine"}, "In problem 3: Row 7 of X is all zeros"),
        (X * np.array([1, 1, 1e-130, 1, 1])[:, None, None], {}, "In problem 2: X varies by only"),
        (X, {"sample_weight": np.ones(70)}, "a line of weights for each of the 5"),
        (X, {"sample_weight": np.ones((5, 69))}, r"In problem 0: sample_weight has shape \(69,\)"),
        (X, {"sample_weight": np.tri(5, 70, -1)}, "In problem 0: Every sample_weight is zero"),
        (X, {"init": X[:2, :3]}, r"needs shape \(5, 3, 4\)"),
        (X, {"n_init": 0}, "'n_init' parameter"),
    ],
)
def test_bad_input_is_refused_by_problem(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        batched_kmeans(data, 3, **options)
