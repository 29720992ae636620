"""Bring Dask arrays and frames into one form: an array whose blocks are runs of whole rows."""

import math
import warnings
from typing import Any

import dask
import dask.array as da
import numpy as np

from gpucluster.data.dask.frames import FrameValues, shuffles
from gpucluster.data.dask.pairing import APART_ADVICE, is_frame, persisted_alone, share_rows
from gpucluster.data.reading import working_dtype
from gpucluster.data.sparse import is_sparse
from gpucluster.data.validation import check_table, check_weight_shape, check_weights
from gpucluster.data.weights import as_weights


def as_row_blocks(X: Any) -> da.Array:
    """Return X as a lazy, real table with one block across. Its length may still be unknown."""
    if is_frame(X):
        X = FrameValues.of(X) if X.ndim == 2 else X.to_dask_array()
    if not isinstance(X, da.Array):
        raise TypeError(f"X is a Dask {type(X).__name__}. Pass a Dask array or frame.")
    check_table(X.shape, X.dtype)
    if hasattr(X._meta, "nnz") and not is_sparse(X._meta):
        raise TypeError(f"X has chunks of type {type(X._meta).__name__}. Pass arrays, or CSR.")
    if np.ma.isMaskedArray(X._meta):
        X = da.ma.filled(X.astype(working_dtype(X.dtype)), np.nan)
    if math.isnan(X.shape[1]):
        X = with_sizes(X)
    return X.rechunk({1: -1}, method="tasks") if X.numblocks[1] > 1 else X


def with_sizes(array: da.Array) -> da.Array:
    """Return `array` with the sizes of its blocks known, which may take a pass over it."""
    # On a copy, because the method changes the array that it is called on.
    return array.copy().compute_chunk_sizes() if math.isnan(array.size) else array


def paired(X: da.Array, sample_weight: Any) -> tuple[da.Array, Any]:
    """Return X and its weights in a form in which no merge or shuffle can part them."""
    if sample_weight is None or np.isscalar(sample_weight) or not getattr(sample_weight, "ndim", 1):
        return X, sample_weight
    apart = isinstance(X, FrameValues) and (is_frame(sample_weight) or persisted_alone(X.frame))
    if is_frame(sample_weight):
        if (
            isinstance(X, FrameValues)
            and sample_weight.ndim == 1
            and share_rows(X.frame, sample_weight)
        ):
            return X.with_weights(sample_weight)
        sample_weight = sample_weight.astype(np.float64).to_dask_array()
    if shuffles(X) != (shuffles(sample_weight) if isinstance(sample_weight, da.Array) else set()):
        raise ValueError(
            "X or sample_weight comes from a merge or a shuffle, which leaves the order of its "
            "rows open, so they cannot be paired. Pass columns of one Dask frame, as in "
            'fit(frame[columns], sample_weight=frame["weight"]), or persist the whole frame first.'
        )
    if apart:
        warnings.warn(APART_ADVICE, stacklevel=2)
    return X, sample_weight


def as_weight_blocks(sample_weight: Any, X: da.Array, dtype: np.dtype) -> da.Array:
    """Return checked weights as a column that is cut into the same blocks as X."""
    sizes = X.chunks[0]
    if np.isscalar(sample_weight):
        weights = da.full(len(X), as_weights(sample_weight, 1, dtype)[0], chunks=(sizes,))
    elif isinstance(sample_weight, da.Array) and sample_weight.ndim:
        weights = with_sizes(sample_weight)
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
