"""The kernels that load, sample and summarise rows, against NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpucluster.backend import select_backend
from gpucluster.backend.cuda import columns
from gpucluster.backend.lottery import Odds, candidates
from gpucluster.backend.records import Block
from gpucluster.data import summary

DTYPES = ["float32", "float64"]


def awkward_rows(dtype, n=157):
    """Continuous, gridded, constant, incomplete and outlying columns, and weights with zeros."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 5))
    X[:, 1], X[:, 2], X[::3, 3], X[0, 4] = X[:, 1].round() / 4, 7, np.nan, -1e12
    return Block(X.astype(dtype), rng.integers(0, 4, n).astype(dtype))


def check_gaps(backend, block):
    there, X = block.map(backend.upload), block.X.astype(np.float64)
    weights = np.ones(len(X)) if block.weights is None else block.weights
    expected = summary.local_scales(select_backend("numpy"), Block(X, weights), len(X))
    assert_allclose(summary.local_scales(backend, there, len(X)), expected, rtol=1e-10)
    counted = X[weights > 0] if weights.any() else X
    gaps = [np.sort(np.diff(np.unique(x[x == x]))) for x in counted.T]
    medians = [each[(len(each) - 1) // 2] if len(each) else 0 for each in gaps]
    assert_array_equal(backend.median_gaps(there), medians)


def check_arithmetic(backend, dtype):
    X, operands = awkward_rows(dtype).X, np.array([0.1, -3, 7, 1e-3, 2])
    for name in ("add", "subtract", "multiply", "divide"):
        given = name, backend.upload(X), backend.upload(operands)
        expected = getattr(np, name)(X, operands)
        assert_array_equal(backend.download(backend.by_column(*given)), expected, strict=True)
        narrow = backend.by_column(*given, backend.xp.empty(X.shape, np.float32))
        expected = getattr(np, name)(X, operands.astype(np.float32)).astype(np.float32)
        assert_array_equal(backend.download(narrow), expected)
    positions = np.array([[3, -1], [156, 3]])
    for array in (X, X[:, 0].copy(), X.T.copy().T):
        taken = backend.take(backend.upload(array), backend.upload(positions))
        assert_array_equal(backend.download(taken), array[positions], strict=True)


def check_candidates(backend, dtype):
    rng, odds = np.random.default_rng(0), Odds(3.0, 0.02, 0.05, 1010, 2**62 - 7)
    rows = Block(rng.exponential(size=700), rng.integers(0, 3, 700)).map(lambda a: a.astype(dtype))
    for block in (rows, Block(rows.X)):
        there, wanted = block.map(backend.upload), candidates(block.X, block.weights, 1000, odds)
        assert 50 < np.isfinite(wanted.priorities).sum() < len(wanted.positions) < 300
        backend.candidates(there.X, there.weights, 1000, odds).map(assert_allclose, wanted)


@pytest.mark.parametrize("dtype", DTYPES)
def test_candidates_for_a_sample(backend, dtype):
    check_candidates(backend, dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("weights", [None, 1, 0], ids=["unweighted", "weighted", "weightless"])
@pytest.mark.parametrize("n", [1, 157])
def test_gaps(backend, dtype, weights, n):
    block = awkward_rows(dtype, n)
    check_gaps(backend, Block(block.X, None if weights is None else weights * block.weights))


@pytest.mark.parametrize("dtype", DTYPES)
def test_arithmetic_and_gathering(backend, dtype):
    check_arithmetic(backend, dtype)


def test_operands_of_another_shape_are_refused(backend):
    with pytest.raises(ValueError, match=r"shape \(3,\) do not fit"):
        backend.by_column("add", backend.upload(np.ones((3, 2))), backend.upload(np.ones(3)))


def test_the_kernels_have_room_for_a_probe():
    assert (columns.PROBE_ROWS, columns.MOST_GAPS) == (summary.PROBE_ROWS, summary.MOST_GAPS)
