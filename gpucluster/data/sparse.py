"""Take in SciPy's and CuPy's sparse matrices, and check and scale their stored values."""

from typing import Any

import numpy as np

from gpucluster.backend import Backend, select_backend
from gpucluster.backend.device_input import is_device_array
from gpucluster.backend.sparse import SparseMatrix
from gpucluster.data.reading import Reading, working_dtype
from gpucluster.data.validation import check_rows, check_table, refuse_value, refuse_zero_row


def is_sparse(X: Any) -> bool:
    return isinstance(X, SparseMatrix) or hasattr(type(X), "tocsr")


def stored_values(X: Any) -> Any:
    """Return what tells where X lives: X itself, or the values of a sparse matrix."""
    return getattr(X, "data", X) if is_sparse(X) else X


def stored_per_row(X: Any) -> int:
    """Return how many values a table stores for a row, on average, and at least one."""
    return 1 + len(X.data) // len(X) if isinstance(X, SparseMatrix) else X.shape[1]


def as_sparse(X: Any) -> SparseMatrix:
    """Return a sparse matrix of any format as rows. CSR with no duplicates is not copied."""
    if isinstance(X, SparseMatrix):
        return X
    check_table(X.shape, X.dtype)
    X = X.tocsr()
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    if X.nnz and not 0 <= int(X.indices.min()) <= int(X.indices.max()) < X.shape[1] < 2**31:
        raise ValueError(
            f"X stores values outside its {X.shape[1]} columns, or has 2**31 columns or more. "
            "Build it again with the right shape."
        )
    rows = SparseMatrix(X.data[: X.nnz], X.indices[: X.nnz], X.indptr, X.shape[1])
    return select_backend("cupy", X.data).upload_sparse(rows) if is_device_array(X.data) else rows


def load_sparse(
    backend: Backend, X: Any, dtype: np.dtype, reading: Reading, start: int
) -> tuple[SparseMatrix, float]:
    """Return checked rows on the backend in `dtype`, and their largest magnitude."""
    xp, X = backend.xp, as_sparse(X)
    X = backend.upload_sparse(X.holding(X.data.astype(working_dtype(X.dtype), copy=False)))
    finite = xp.isfinite(X.data)
    if not bool(finite.all()):
        at = int(finite.argmin())
        row, column = start + int(X.owners()[at]), int(X.indices[at])
        refuse_value(float(X.data[at]), row, column, " and dense rows, as from X.toarray()")
    if reading.spherical:
        # First by the sum of magnitudes, so that no square leaves the range of float64.
        sizes, owners = X.holding(abs(X.data)).row_sums(), X.owners()
        refuse_zero_row(sizes, start)
        X = X.holding(X.data / sizes[owners])
        X = X.holding(X.data / xp.sqrt(X.squared_lengths)[owners])
    with np.errstate(over="ignore"):
        values = X.data.astype(dtype, copy=False)
    reach = check_rows(xp, values, X.data[None], start) if len(values) else 0.0
    return X.holding(values), reach
