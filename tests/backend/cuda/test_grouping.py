"""The kernels behind AutoCluster's evidence, against naive formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from gpucluster.backend.cuda.profiles import profiles
from gpucluster.backend.cuda.selection import DeviceScreen
from gpucluster.backend.records import Block

DTYPES = ["float32", "float64"]


def check_selection(backend, dtype, n=1100, count=40):
    # Small integers make every score exact, and many of them tie.
    X = np.random.default_rng(0).integers(-4, 5, (n, 3)).astype(dtype)
    queries = np.array([n - 1, 0, 7, 32, 5])
    positions, squares, beyond = DeviceScreen(backend, backend.upload(X), 0).measured(
        queries, count
    )
    exact = cdist(X[queries], X, "sqeuclidean")
    exact[np.arange(5), queries] = np.inf
    assert_array_equal(positions, np.argsort(exact, axis=1, kind="stable")[:, :count])
    assert_array_equal(squares, np.sort(exact, axis=1)[:, :count])
    assert_array_equal(beyond, squares[:, -1])


def check_profiles(backend, dtype, weighted=True):
    rng = np.random.default_rng(0)
    X, log_joint = rng.normal(size=(70, 3)).astype(dtype), rng.normal(size=(4, 70)).astype(dtype)
    log_joint[:, 0], log_joint[:2, 1] = -1e6, -1e6
    weights = rng.integers(0, 4, 70).astype(dtype) if weighted else np.ones(70)
    pairs, normals = np.array([[0, 1], [3, 1]]), rng.normal(size=(2, 3))
    edges = np.sort(rng.normal(size=(2, 11)))
    block = Block(X, weights if weighted else None).map(backend.upload)
    found = profiles(backend.xp, block, backend.upload(log_joint), pairs, normals, edges)
    totals, below = map(backend.download, found)

    log_density = logsumexp(log_joint.astype(float), axis=0)
    masses = weights * np.exp(log_joint - log_density)
    assert_allclose(totals, [masses.sum(axis=1), masses @ weights, masses @ log_density], rtol=1e-5)
    ramps = np.clip(edges[..., None] - (normals @ X.T)[:, None], 0, 1)
    assert_allclose(below, np.einsum("en,ebn->eb", masses[pairs].sum(axis=1), ramps), rtol=1e-5)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("n", "count"), [(1100, 40), (33, 32)])
def test_selection(backend, dtype, n, count):
    check_selection(backend, dtype, n, count)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("weighted", [True, False])
def test_profiles(backend, dtype, weighted):
    check_profiles(backend, dtype, weighted)
