"""Bring Dask arrays and frames into one form: an array whose blocks are runs of whole rows."""

import math
from typing import Any

import dask
import dask.array as da
import numpy as np

from gpucluster.data.dask import is_lazy
from gpucluster.data.reading import working_dtype
from gpucluster.data.sparse import is_sparse
from gpucluster.data.validation import check_table, check_weight_shape, check_weights
from gpucluster.data.weights import as_weights


def as_row_blocks(X: Any) -> da.Array:
    """Return X as a lazy, real table with one block across. Its length may still be unknown."""
    if hasattr(type(X), "to_dask_array"):
        X = _frame_values(X) if X.ndim == 2 else X.to_dask_array()
    if not isinstance(X, da.Array):
        raise TypeError(f"X is a Dask {type(X).__name__}. Pass a Dask array or frame.")
    check_table(X.shape, X.dtype)
    if (hasattr(X._meta, "nnz") and not is_sparse(X._meta)) or np.ma.isMaskedArray(X._meta):
        raise TypeError(
            f"X has chunks of type {type(X._meta).__name__}. Pass arrays with no mask, or CSR."
        )
    if math.isnan(X.shape[1]):
        X = with_sizes(X)
    return X.rechunk({1: -1}, method="tasks") if X.numblocks[1] > 1 else X


def _frame_values(frame: Any) -> da.Array:
    others = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    if others:
        raise ValueError(f"X is not all numbers: see columns {others}. Pass its numeric columns.")
    # A nullable column names the dtype of its values; what it lacks becomes NaN.
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in frame.dtypes]
    return frame.astype(working_dtype(np.result_type(bool, *dtypes))).to_dask_array()


def with_sizes(array: da.Array) -> da.Array:
    """Return `array` with the sizes of its blocks known, which may take a pass over it."""
    # On a copy, because the method changes the array that it is called on.
    return array.copy().compute_chunk_sizes() if math.isnan(array.size) else array


def as_weight_blocks(sample_weight: Any, X: da.Array, dtype: np.dtype) -> da.Array:
    """Return checked weights as a column that is cut into the same blocks as X."""
    sizes = X.chunks[0]
    if np.isscalar(sample_weight):
        weights = da.full(len(X), as_weights(sample_weight, 1, dtype)[0], chunks=(sizes,))
    elif is_lazy(sample_weight) and sample_weight.ndim:
        weights = sample_weight
        if not isinstance(weights, da.Array):
            weights = weights.astype(np.float64).to_dask_array()
        weights = with_sizes(weights)
        check_weight_shape(weights.shape, weights.dtype, len(X))
        weights = weights.rechunk((sizes,), method="tasks")
        blocks = [block for block, size in zip(weights.to_delayed(), sizes, strict=True) if size]
        bounds = np.array(dask.compute(*map(dask.delayed(_bounds), blocks)))
        check_weights(bounds.min(), bounds.max(), dtype)
    else:
        weights = as_weights(sample_weight, len(X), dtype)
        weights = da.from_array(weights, (sizes,), name=False, asarray=False)
    return weights[:, None]


def _bounds(weights: Any) -> tuple[float, float]:
    return float(weights.min()), float(weights.max())
