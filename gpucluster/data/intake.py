"""Turn what the user passes as X and sample_weight into `Rows`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.utils import check_array

from gpucluster.backend import Backend, select_backend
from gpucluster.backend.device_input import detached, is_device_array, to_cupy, to_host
from gpucluster.backend.records import Array
from gpucluster.data.dask import is_lazy
from gpucluster.data.local import StreamedRows
from gpucluster.data.missing import marked_by_nan
from gpucluster.data.reading import AS_STORED, Reading, is_half, working_dtype
from gpucluster.data.rows import Rows
from gpucluster.data.sparse import as_sparse, is_sparse, stored_per_row, stored_values
from gpucluster.data.validation import check_extent, check_table
from gpucluster.data.view import TableView
from gpucluster.data.weights import as_weights

RESIDENT_SHARE = 0.4
"""The share of free memory that a working copy may take: a search may make a rescaled one too."""
HALF_SHARE = 0.8
"""What rows in half precision may take on a device, where they need no other copy."""
WIDENED_VALUES = 1 << 23
"""The most half-precision values that are given a float32 working copy."""
BRIEF_VALUES = 1 << 26
"""The most values that are given a working copy where they already are, for a few passes."""


def as_table(X: Any) -> Array:
    """Return X as a real, two-dimensional, non-empty array, where it already lives."""
    if type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype in (np.float32, np.float64):
        return X  # scikit-learn's checks would take a tenth of a small fit
    if is_lazy(X):
        from gpucluster.data.dask.blocks import as_row_blocks

        return as_row_blocks(X)
    if is_sparse(X):
        return as_sparse(X)
    if hasattr(X, "columns") and hasattr(getattr(X, "sparse", None), "to_coo"):
        return as_sparse(_stored_cells(X))
    if is_device_array(X):
        X = to_cupy(X)
    elif str(getattr(X, "dtype", "")).endswith("bfloat16") and not isinstance(X, TableView):
        X = _as_bfloat16(X)
    elif not isinstance(X, TableView):
        try:
            X = check_array(marked_by_nan(detached(X)), ensure_all_finite=False, input_name="X")
        except ValueError as error:
            if "could not convert" not in str(error):
                raise
            raise ValueError(f"X is not all numbers: {error}. Pass its numeric columns.") from None
    check_table(X.shape, X.dtype)
    return X


def _stored_cells(frame: Any) -> Any:
    """Return a pandas frame whose columns are all sparse as a SciPy matrix."""
    if not all(np.array_equal(dtype.fill_value, 0) for dtype in frame.dtypes):
        raise ValueError(
            "X has sparse columns whose fill value is not 0. Pass X.sparse.to_dense(), or "
            "X.fillna(0) if the cells that are not stored mean 0."
        )
    return frame.sparse.to_coo()


def _as_bfloat16(X: Any) -> np.ndarray:
    """View bfloat16 values on the host as an array. PyTorch hands NumPy only their bits."""
    if str(X.dtype) != "torch.bfloat16":
        return np.asarray(X)
    try:
        from ml_dtypes import bfloat16
    except ImportError as error:
        raise ImportError(
            "A bfloat16 tensor needs ml_dtypes: pip install ml_dtypes, or pass X.float()."
        ) from error
    return X.detach().view(sys.modules["torch"].int16).numpy().view(bfloat16)


def header(X: Any, table: Array) -> Any:
    """Return what to read the number and the names of X's columns from."""
    if not hasattr(X, "columns") or isinstance(X, TableView):
        return table
    return X._meta if is_lazy(X) else X


@contextmanager
def opened(
    table: Array,
    sample_weight: Any,
    backend_name: str,
    offset: np.ndarray | None = None,
    reading: Reading = AS_STORED,
    *,
    briefly: bool = False,
) -> Iterator[Rows]:
    """Open a table from `as_table` on the named backend, and make that backend current.

    A fit passes no `offset`, and its rows are all checked at once. A fitted model passes the
    one it was fitted with, and its rows are checked as they are read.
    """
    if is_lazy(table):
        from gpucluster.data.dask.partitioned import open_partitions

        with open_partitions(table, sample_weight, backend_name, offset, reading) as rows:
            yield rows
        return
    backend = select_backend(backend_name, stored_values(table), gpu_required=offset is None)
    with backend.activate():
        yield open_rows(table, sample_weight, backend, offset, reading, briefly=briefly)


def open_rows(
    X: Array,
    sample_weight: Any,
    backend: Backend,
    offset: np.ndarray | None = None,
    reading: Reading = AS_STORED,
    *,
    briefly: bool = False,
) -> Rows:
    """Open a table that this process can read. A fit keeps a working copy if there is room.

    Large rows that are needed only `briefly`, for a few passes, get none unless it saves uploads.
    """
    dtype = working_dtype(X.dtype) if offset is None else offset.dtype
    if not backend.on_device and is_device_array(sample_weight):
        sample_weight = to_host(sample_weight)
    weights = None if sample_weight is None else as_weights(sample_weight, len(X), dtype)
    streamed = StreamedRows(X, weights, backend, offset, reading)
    if offset is not None:
        return streamed
    rows = _held(streamed, X, briefly)
    check_extent(rows.census.reach, dtype)
    return rows


def _held(rows: StreamedRows, X: Array, briefly: bool) -> Rows:
    """Return the rows in the backend's memory if that pays and there is room, else as they are."""
    backend, n_values = rows.backend, rows.n_rows * stored_per_row(X)
    # Half precision is chosen to save memory, and a float32 copy would treble it.
    half = is_half(X.dtype) and n_values > WIDENED_VALUES
    if half and rows.is_fed:
        viewed = rows.from_device and X.flags.c_contiguous
        fits = viewed or backend.has_room(n_values * X.dtype.itemsize, HALF_SHARE)
        return rows.resident(keep_half=True) if fits else rows
    if n_values <= rows.chunk_values or rows.needs_no_copy:
        return rows.resident()
    at_hand = rows.from_device == backend.on_device
    if at_hand and (half or rows.from_file or (briefly and n_values > BRIEF_VALUES)):
        return rows
    fits = backend.has_room(n_values * rows.dtype.itemsize, RESIDENT_SHARE)
    return rows.resident() if fits else rows
