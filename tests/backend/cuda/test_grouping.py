"""The kernels behind AutoCluster's evidence, against naive formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from gpucluster.backend.cuda.profiles import profiles
from gpucluster.backend.records import Block

DTYPES = ["float32", "float64"]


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
@pytest.mark.parametrize("weighted", [True, False])
def test_profiles(backend, dtype, weighted):
    check_profiles(backend, dtype, weighted)
