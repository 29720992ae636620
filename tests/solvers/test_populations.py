"""A solver treats a population as it would treat each model alone."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.cluster import kmeans_plusplus

from gpucluster.backend import select_backend
from gpucluster.data import open_rows
from gpucluster.solvers.covariance import COVARIANCE_TYPES, CovarianceRule
from gpucluster.solvers.em import em, em_step, from_partition
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import lloyd
from gpucluster.solvers.starts.seeding import kmeans_plus_plus, random_rows

X = np.random.default_rng(0).normal(size=(300, 2)) + 3 * (np.arange(300) % 3)[:, None]
SIZES = np.array([5, 1, 3, 2])
MASKS = np.random.default_rng(1).random((len(SIZES), len(X))) < 0.8


@pytest.fixture
def backend(backend_name):
    return select_backend(backend_name)


def starts(rows):
    centres = random_rows(rows, SIZES, np.random.default_rng(2))
    return replace(centres, masks=rows.backend.upload(MASKS))


def alone(models, p, backend):
    """Return model p without its unused slots and mask, and the rows that the mask kept."""
    model = replace(models, masks=None).map(lambda array: array[p : p + 1, : int(SIZES[p])])
    return open_rows(X[MASKS[p]], None, backend), model


def test_lloyd(backend):
    rows, schedule = open_rows(X, None, backend), Schedule(100, tol=0)
    together = lloyd(rows, starts(rows), schedule)
    assert len(set(together.n_iter)) > 1
    for p, k in enumerate(SIZES):
        single = lloyd(*alone(starts(rows), p, backend), schedule)
        expected = backend.download(single.state.points)[0]
        assert_allclose(backend.download(together.state.points)[p, :k], expected, atol=1e-10)
        assert together.n_iter[p] == single.n_iter[0]


@pytest.mark.parametrize("kind", COVARIANCE_TYPES.values(), ids=COVARIANCE_TYPES)
def test_em(backend, kind):
    rows, schedule = open_rows(X, None, backend), Schedule(30, tol=1e-3)
    rule = CovarianceRule.for_rows(rows, kind)
    mixtures = from_partition(rows, starts(rows), rule)
    together = em(rows, mixtures, rule, schedule)
    for p, k in enumerate(SIZES):
        single = em(*alone(mixtures, p, backend), rule, schedule)
        actual = backend.download(together.state.mixtures.covariances)[p, :k]
        assert_allclose(actual, backend.download(single.state.mixtures.covariances)[0], atol=1e-10)
        assert together.n_iter[p] == single.n_iter[0]


@pytest.mark.parametrize("kind", COVARIANCE_TYPES.values(), ids=COVARIANCE_TYPES)
def test_em_never_lowers_the_likelihood(backend, kind):
    rows = open_rows(X, np.random.default_rng(3).random(len(X)), backend)
    rule = CovarianceRule.for_rows(rows, kind)
    mixtures, trace = from_partition(rows, starts(rows), rule), []
    for _ in range(15):
        progress = em_step(rows, mixtures, rule)
        mixtures = progress.mixtures
        trace.append(backend.download(progress.log_likelihood))
    assert np.diff(trace, axis=0).min() > -1e-9


@pytest.mark.parametrize("seeder", [kmeans_plus_plus, random_rows])
def test_seeds_are_distinct_rows_of_positive_weight(backend, seeder):
    rows = open_rows(X, np.arange(len(X)) % 30 == 0, backend)
    points = backend.download(seeder(rows, np.full(6, 10), np.random.default_rng(0)).points)
    for model in points:
        assert_array_equal(np.sort(cdist(model, X).argmin(axis=1)), np.arange(0, len(X), 30))


def test_kmeans_plus_plus_is_as_good_as_scikit_learns():
    rows = open_rows(X, None, select_backend("numpy"))
    ours = kmeans_plus_plus(rows, np.full(60, 12), np.random.default_rng(0)).points
    theirs = [kmeans_plusplus(X, 12, random_state=seed)[0] for seed in range(60)]

    def mean_cost(models):
        return np.mean([cdist(X, points, "sqeuclidean").min(axis=1).sum() for points in models])

    assert mean_cost(ours) == pytest.approx(mean_cost(theirs), rel=0.04)
