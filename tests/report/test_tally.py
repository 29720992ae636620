import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from gpucluster.backend import select_backend
from gpucluster.data.sparse import as_sparse
from gpucluster.report.sums import Sums
from gpucluster.report.tally import Typical


@pytest.mark.parametrize("n", [0, 2, 30, 3000])
def test_typical_rows_are_the_first_of_a_full_sort(n):
    rng = np.random.default_rng(n)
    labels = rng.integers(-1, 6, n)
    n_missing = rng.integers(3, size=n) * (labels > 1) + (labels == 5)
    squares = rng.integers(500, size=n)  # with ties
    ranked = sorted(range(n), key=lambda row: (n_missing[row], squares[row]))
    expected = [row for own in range(6) for row in [r for r in ranked if labels[r] == own][:3]]
    distances = np.column_stack([n_missing, squares]).astype(float)
    assert Typical(labels, distances, np.arange(n), pl.DataFrame()).best().rows.tolist() == expected


@pytest.mark.parametrize("density", [0, 0.3])
def test_sums_of_sparse_rows(backend_name, density):
    backend, labels = select_backend(backend_name), np.arange(40, dtype=np.int32) % 4 - 1
    X = sparse.random_array((40, 12), density=density, format="csr", rng=0)
    with backend.activate():
        sums = Sums.of(backend, backend.upload_sparse(as_sparse(X)), backend.upload(labels), 3)
    assert_allclose(sums.means(), [X.toarray()[labels == j].mean(axis=0) for j in range(3)])
    assert_allclose(sums.squares, 30 * X.toarray()[labels >= 0].var(axis=0))
