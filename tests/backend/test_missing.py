"""The passes over incomplete rows match the textbook formulas, taken row by row in float64."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import entr, logsumexp

from gpucluster.backend import select_backend
from gpucluster.backend.records import Block, Centres
from gpucluster.backend.simd import SimdBackend
from gpucluster.backend.states import Mixtures
from gpucluster.backend.tensor import TensorBackend

SHAPES = [(1, 1, "float64"), (3, 4, "float32"), (9, 11, "float64"), (19, 3, "float32")]


def conditional(x, mean, covariance):
    """Return a row's marginal log density, and the mean and covariance of all its cells."""
    o = ~np.isnan(x)
    z, among = (x - mean)[o], covariance[o][:, o]
    inverse = np.linalg.inv(among)
    log_density = -(z @ inverse @ z + np.linalg.slogdet(2 * np.pi * among)[1]) / 2
    gain = covariance[:, o] @ inverse
    return log_density, mean + gain @ z, covariance - gain @ covariance[o]


def expectation(X, weights, means, covariances):
    """Return the log densities (n,), posteriors (n, k), filled rows and their covariances."""
    each = [[conditional(x, *pair) for pair in zip(means, covariances, strict=True)] for x in X]
    joint, filled, doubt = (np.array([[cell[i] for cell in row] for row in each]) for i in range(3))
    with np.errstate(divide="ignore"):
        joint += np.log(weights)
    log_density = logsumexp(joint, axis=1)
    return log_density, np.exp(joint - log_density[:, None]), filled, doubt


def problem(d, k, dtype, n=37):
    """Return weighted rows, of which one is whole and one blank, and two masked mixtures."""
    rng = np.random.default_rng(d)
    X = np.where(rng.random((n, d)) < 0.3, np.nan, rng.normal(size=(n, d))).astype(dtype)
    X[0], X[1] = 0.5, np.nan
    weights = rng.dirichlet(np.full(k, 5), 2)
    weights[1, : k - 1 : 3] = 0
    factors = rng.normal(size=(2, k, d, d)) / np.sqrt(d)
    covariances = factors @ factors.swapaxes(-1, -2) + 0.3 * np.eye(d)
    masks = rng.random((2, n)) < 0.8
    mixtures = Mixtures(weights, 0.5 * rng.normal(size=(2, k, d)), covariances, masks)
    return Block(X, rng.uniform(0, 2, n).astype(dtype)), mixtures


@pytest.mark.parametrize("full", [True, False])
@pytest.mark.parametrize(("d", "k", "dtype"), SHAPES)
def test_gaussian_passes(backend_name, d, k, dtype, full):
    backend = select_backend(backend_name)
    block, mixtures = problem(d, k, dtype)
    matrices = mixtures.covariances if full else mixtures.covariances * np.eye(d)
    if not full:
        mixtures = replace(mixtures, covariances=matrices.sum(axis=-1))
    given = block.map(backend.upload), backend.factor(mixtures.map(backend.upload))
    passes = backend.missing_passes()
    sums = passes.gaussian(*given).map(backend.download)
    totals = passes.gaussian(*given, moments=False).map(backend.download)
    scores = passes.gaussian_rows(*given).map(backend.download)
    assert totals.moments is None
    assert_array_equal(totals.log_likelihood, sums.log_likelihood)
    X, close = block.X.astype(float), {"rtol": 1e-9, "atol": 1e-10}
    for model, one in enumerate(mixtures[[i]] for i in range(2)):
        log_density, p, filled, doubt = expectation(X, *one.weights, *one.means, matrices[model])
        w = block.weights.astype(float) * one.masks[0]
        r, z = w[:, None] * p, filled - one.means
        second = np.einsum("nk,nkij->kij", r, z[..., None] * z[..., None, :] + doubt)
        assert_allclose(sums.weight[model], w.sum(), **close)
        assert_allclose(sums.log_likelihood[model], w @ log_density, **close)
        assert_allclose(sums.entropy[model], w @ entr(p).sum(axis=1), **close)
        assert_allclose(sums.moments.counts[model], r.sum(axis=0), **close)
        assert_allclose(sums.moments.first[model], np.einsum("nk,nkd->kd", r, z), **close)
        expected = second if full else second.diagonal(axis1=1, axis2=2)
        assert_allclose(sums.moments.second[model], expected, **close)
        assert_array_equal(scores.labels[model], p.argmax(axis=1))
        assert_allclose(scores.costs[model], -log_density, rtol=1e-6, atol=1e-10)
        means = backend.download(passes.conditional_means(given[0], given[1][model : model + 1]))
        assert_allclose(means, np.einsum("nk,nkd->nd", p, filled), rtol=1e-6)
        assert_array_equal(means[~np.isnan(X)], block.X[~np.isnan(X)])


@pytest.mark.parametrize("scatter", [None, "diagonal", "full"])
@pytest.mark.parametrize(("d", "k", "dtype"), SHAPES)
def test_assign_passes(backend_name, d, k, dtype, scatter):
    backend = select_backend(backend_name)
    block, mixtures = problem(d, k, dtype, n=150)
    centres = Centres(mixtures.means, mixtures.active, mixtures.masks)
    given, passes = (
        (block.map(backend.upload), centres.map(backend.upload)),
        backend.missing_passes(),
    )
    sums = passes.assign(*given, scatter).map(backend.download)
    scores = passes.assign_rows(*given).map(backend.download)
    close = {"rtol": 1e-9, "atol": 1e-10}
    for model in range(2):
        z = np.nan_to_num(block.X[:, None] - centres.points[model])
        squares = np.where(centres.active[model], (z**2).sum(axis=2), np.inf)
        labels, costs = squares.argmin(axis=1), squares.min(axis=1)
        r = np.eye(k)[labels] * (block.weights * centres.masks[model])[:, None]
        assert_array_equal(scores.labels[model], labels)
        assert_allclose(scores.costs[model], costs, rtol=1e-6)
        assert_allclose(sums.squares[model], costs @ r, **close)
        assert_allclose(sums.present[model], r.T @ ~np.isnan(block.X), **close)
        assert_allclose(sums.moments.counts[model], r.sum(axis=0), **close)
        assert_allclose(sums.moments.first[model], np.einsum("nk,nkd->kd", r, z), **close)
        if scatter:
            formula = "nk,nki,nkj->kij" if scatter == "full" else "nk,nki,nki->ki"
            assert_allclose(sums.moments.second[model], np.einsum(formula, r, z, z), **close)


def test_kernels_add_stripes_and_batches_alike_at_any_thread_count(monkeypatch):
    monkeypatch.setattr("gpucluster.backend.simd.schedule.WORK_PER_THREAD", 1)
    block, mixtures = problem(9, 11, "float64", n=2100)
    gaussians = TensorBackend().factor(mixtures)
    centres = Centres(mixtures.means, mixtures.active, mixtures.masks)

    def results(backend):
        passes, arrays = backend.missing_passes(), []
        for record in (
            passes.gaussian(block, gaussians),
            passes.assign(block, centres, "full"),
            passes.gaussian_rows(block, gaussians),
            passes.assign_rows(block, centres),
        ):
            record.map(lambda array: arrays.append(array.ravel()))
        return np.concatenate(arrays)

    expected, alone = results(TensorBackend()), results(SimdBackend(1))
    assert_allclose(alone, expected, rtol=1e-9, atol=1e-9)
    assert_array_equal(results(SimdBackend(3)), alone)
    monkeypatch.setattr("gpucluster.backend.simd.missing.passes.BATCH_VALUES", 1)
    assert_allclose(results(SimdBackend(3)), expected, rtol=1e-9, atol=1e-9)
