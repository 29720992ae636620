"""A float32 copy of float64 rows, for a search that finishes on the rows themselves."""

from dataclasses import replace

import numpy as np

from gpucluster.data.local import ResidentRows
from gpucluster.data.rows import Rows
from gpucluster.data.validation import EXTENTS, WEIGHTS

MOST_ROUNDING = 1e-4
"""As a fraction of the distances that matter."""
MOST_VALUES = 1 << 24


def narrowed(rows: Rows, distance: float) -> Rows:
    """Return the rows in float32, if that is small and hardly blurs a `distance`; else `rows`."""
    if (
        rows.dtype == np.float32
        or not isinstance(rows, ResidentRows)
        or rows.sparse
        or rows.has_missing
    ):
        return rows
    chunk, backend = rows.chunk, rows.backend
    if chunk.block.X.size > MOST_VALUES or abs(rows.offset).max() > EXTENTS["float32"].most:
        return rows
    offset = rows.offset.astype(np.float32)
    block = replace(chunk.block, X=chunk.block.X + backend.upload(rows.offset - offset))
    reach, heaviest = float(abs(block.X).max()), float(chunk.weights.max())
    sharp = reach * float(np.finfo(np.float32).eps) <= MOST_ROUNDING * distance
    extents, weights = EXTENTS["float32"], WEIGHTS["float32"]
    in_range = extents.least <= distance and reach <= extents.most
    if not (sharp and in_range and weights.least <= heaviest <= weights.most):
        return rows
    block = block.map(lambda array: array.astype(np.float32))
    shift = backend.upload(offset.astype(np.float64))
    narrow = ResidentRows(replace(chunk, block=block, offset=shift), offset)
    narrow.summary, narrow.reading = rows.summary, rows.reading
    return narrow
