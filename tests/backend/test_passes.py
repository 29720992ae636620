"""Every backend's passes against formulas written out in float64, one model at a time."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.special import entr, logsumexp, softmax
from scipy.stats import multivariate_normal

from gpucluster.backend import select_backend
from gpucluster.backend.records import Block, Centres, Gaussians, Record
from gpucluster.backend.states import Mixtures

N_ROWS, N_FEATURES = 301, 4
ACTIVE = np.array([[1, 1, 1, 1, 1], [0, 1, 0, 1, 1], [0, 0, 1, 0, 0]], bool)


class Problem:
    """Weighted rows, and three masked models of different sizes."""

    def __init__(self, backend_name, dtype):
        rng = np.random.default_rng(0)
        self.backend = select_backend(backend_name)
        self.tolerance = 1e-11 if dtype == np.float64 else 2e-4
        self.block = Block(
            2 * rng.normal(size=(N_ROWS, N_FEATURES)).astype(dtype),
            rng.integers(0, 4, N_ROWS).astype(dtype),
        )
        self.X = self.block.X.astype(np.float64)
        points = rng.normal(size=(*ACTIVE.shape, N_FEATURES))
        self.centres = Centres(points, ACTIVE, rng.random((len(ACTIVE), N_ROWS)) < 0.8)
        roots = rng.normal(size=(*points.shape, N_FEATURES))
        self.covariances = roots @ roots.swapaxes(-1, -2) + np.eye(N_FEATURES)
        self.priors = rng.random(ACTIVE.shape)

    def gaussians(self, scatter):
        if scatter == "diagonal":
            self.covariances = self.covariances * np.eye(N_FEATURES)
        whiteners = np.linalg.inv(np.linalg.cholesky(self.covariances)).swapaxes(-1, -2)
        log_norms = np.log(self.priors / np.sqrt(np.linalg.det(2 * np.pi * self.covariances)))
        if scatter == "diagonal":
            whiteners = np.einsum("pkdd->pkd", whiteners).copy()
        else:
            whiteners = np.triu(whiteners)
        return Gaussians(log_norms, self.centres.points, whiteners, ACTIVE, self.centres.masks)

    def run(self, name, models, *options, block=None):
        upload = self.backend.upload
        block = (block or self.block).map(upload)
        result = getattr(self.backend, name)(block, models.map(upload), *options)
        return result.map(self.backend.download)

    def weights(self, p):
        return self.block.weights * self.centres.masks[p]

    def squares(self, p):
        return np.where(ACTIVE[p], cdist(self.X, self.centres.points[p], "sqeuclidean"), np.inf)

    def log_joint(self, p):
        pairs = zip(self.centres.points[p], self.covariances[p], strict=True)
        densities = np.column_stack([multivariate_normal(*pair).logpdf(self.X) for pair in pairs])
        return np.where(ACTIVE[p], densities + np.log(self.priors[p]), -np.inf)

    def close(self, actual, expected):
        scale = np.abs(expected).max() + 1
        assert_allclose(actual, expected, rtol=0, atol=self.tolerance * scale, equal_nan=False)

    def check_moments(self, moments, p, memberships, scatter):
        z = self.X[:, None] - self.centres.points[p]
        self.close(moments.counts[p], memberships.sum(axis=0))
        self.close(moments.first[p], np.einsum("nk,nkd->kd", memberships, z))
        if scatter is not None:
            formula = "nk,nka,nkb->kab" if scatter == "full" else "nk,nka,nka->ka"
            self.close(moments.second[p], np.einsum(formula, memberships, z, z))


@pytest.fixture(params=[np.float32, np.float64])
def problem(request, backend_name):
    return Problem(backend_name, request.param)


@pytest.mark.parametrize("scatter", [None, "diagonal", "full"])
def test_assign(problem, scatter):
    centres = replace(problem.centres, anchors=problem.centres.points + 0.5)
    sums, scores = problem.run("assign", centres, scatter), problem.run("assign_rows", centres)
    for p in range(len(centres)):
        squares = problem.squares(p)
        memberships = np.eye(ACTIVE.shape[1])[squares.argmin(axis=1)] * problem.weights(p)[:, None]
        problem.check_moments(sums.moments, p, memberships, scatter)
        problem.close(sums.squares[p], squares.min(axis=1) @ memberships)
        problem.close(
            sums.distances[p], (memberships * cdist(problem.X, centres.anchors[p])).sum(0)
        )
        assert_array_equal(scores.labels[p], squares.argmin(axis=1))
        problem.close(scores.costs[p], squares.min(axis=1))


@pytest.mark.parametrize("scatter", ["diagonal", "full"])
def test_gaussian(problem, scatter):
    gaussians = problem.gaussians(scatter)
    sums, scores = problem.run("gaussian", gaussians), problem.run("gaussian_rows", gaussians)
    for p in range(len(gaussians)):
        joint, weights = problem.log_joint(p), problem.weights(p)
        posteriors = softmax(joint, axis=1)
        problem.check_moments(sums.moments, p, posteriors * weights[:, None], scatter)
        problem.close(sums.log_likelihood[p], weights @ logsumexp(joint, axis=1))
        problem.close(sums.entropy[p], weights @ entr(posteriors).sum(axis=1))
        problem.close(sums.weight[p], weights.sum())
        assert_array_equal(scores.labels[p], joint.argmax(axis=1))
        problem.close(scores.costs[p], -logsumexp(joint, axis=1))
    problem.close(problem.run("gaussian", gaussians, False).log_likelihood, sums.log_likelihood)


@pytest.mark.parametrize("m", [1.3, 2.0])
def test_fuzzy(problem, m):
    centres = replace(problem.centres, cutoffs=np.array([np.inf, 9.0, 20.0]))
    sums, scores = problem.run("fuzzy", centres, m), problem.run("fuzzy_rows", centres, m)
    for p in range(len(centres)):
        squares = problem.squares(p)
        powered = softmax(-np.log(squares) / (m - 1), axis=1) ** m
        costs = (powered * np.where(ACTIVE[p], squares, 0)).sum(axis=1)
        weights = problem.weights(p) * (costs < centres.cutoffs[p])
        problem.check_moments(sums.moments, p, powered * weights[:, None], None)
        problem.close(sums.objective[p], weights @ costs)
        problem.close(sums.weight[p], weights.sum())
        problem.close(scores.costs[p], costs)


def arrays(record):
    for value in vars(record).values():
        if isinstance(value, Record):
            yield from arrays(value)
        elif value is not None:
            yield value


@pytest.mark.parametrize(("name", "option"), [("assign", "full"), ("gaussian", True), ("fuzzy", 2)])
def test_weights_are_repeats_and_models_are_independent(problem, name, option):
    models = problem.gaussians("full") if name == "gaussian" else problem.centres
    models = replace(models, masks=None)
    together = problem.run(name, models, option)
    repeated = Block(problem.block.X.repeat(problem.block.weights.astype(int), axis=0))
    for p in range(len(models)):
        alone = problem.run(name, models[p : p + 1], option, block=repeated)
        for actual, expected in zip(arrays(alone), arrays(together[p : p + 1]), strict=True):
            problem.close(actual, expected)


def test_whiten_inverts_and_survives_a_singular_matrix(backend_name):
    problem = Problem(backend_name, np.float64)
    backend, covariances = problem.backend, problem.covariances
    covariances[0, 0] = 1
    least = np.full(covariances.shape[:-1], 1e-12)
    W = backend.download(backend.whiten(backend.upload(covariances), backend.upload(least)))
    assert np.isfinite(W).all()
    assert_array_equal(W, np.triu(W))
    problem.close((W @ W.swapaxes(-1, -2))[1:], np.linalg.inv(covariances[1:]))


@pytest.mark.parametrize("d", [4, 40, 131])
def test_an_indefinite_covariance_is_factored_with_a_small_ridge(backend_name, d):
    rng, backend = np.random.default_rng(0), select_backend(backend_name)
    roots, units = rng.normal(size=(d, 2)), 10 ** rng.uniform(-3, 3, d)
    low = roots @ roots.T
    low -= 1e-6 * np.diag(low.diagonal())
    covariances = np.stack([low, low + np.eye(d)]) * np.outer(units, units)
    mixtures = Mixtures(np.full((1, 2), 0.5), np.zeros((1, 2, d)), covariances[None])
    W = backend.download(backend.factor(mixtures.map(backend.upload)).whiteners)[0]
    for whitener, covariance, ridge in zip(W, covariances, [2.0**-16, 0], strict=True):
        ridged = covariance + ridge * np.diag(covariance.diagonal())
        assert_allclose(whitener.T @ ridged @ whitener, np.eye(d), atol=1e-6)
