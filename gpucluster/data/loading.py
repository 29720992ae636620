"""Centre and check dense rows, by array operations on the host or by a device's feed."""

import math
from typing import Any, NoReturn

import numpy as np

from gpucluster.backend import Backend
from gpucluster.backend.device_input import to_host
from gpucluster.backend.memory import spans
from gpucluster.backend.records import Array
from gpucluster.backend.stored import Extent
from gpucluster.backend.tensor import TensorBackend
from gpucluster.backend.threads import allowed_threads, run_tasks
from gpucluster.data.reading import Reading, is_half, working_dtype
from gpucluster.data.validation import EXTENTS, check_rows

PIECE_VALUES = 1 << 19
"""The host's threads take this many at a time, which stay in the cache while they are checked."""


def load_dense(
    backend: Backend,
    X: Array,
    offset: np.ndarray,
    reading: Reading,
    start: int,
    *,
    overwrite: bool = False,
    keep_half: bool = False,
) -> tuple[Array, Extent]:
    """Return checked rows less `offset`, in its dtype. The options are those of `Chunk.load`."""
    if backend.on_device and not is_built_in(reading):
        if not X.dtype.isnative or X.dtype.itemsize > 8 or X.dtype.kind == "V":
            X = X.astype(working_dtype(X.dtype))
        X = reading.rows(backend.xp, backend.upload(X), offset.dtype, start)
        reading = Reading(missing=reading.missing)
    if feed := backend.feed(X.dtype, offset, reading.spherical):
        keep_half = keep_half and is_half(X.dtype) and offset.dtype == np.float32
        rows = feed.load(feed.send(X), widen=not keep_half)
        if not is_usable(extent := feed.extent(), offset.dtype, reading):
            refuse(X, offset, reading, start)
        return rows, extent
    stored, dtype = np.asarray(X), offset.dtype
    X = reading.rows(np, stored, dtype, start)
    if ready := is_ready(X, offset):
        centred = X.view()
        centred.flags.writeable = X is not stored
    else:
        in_place = (overwrite or X is not stored) and X.dtype == dtype and X.flags.c_contiguous
        centred = X if in_place else np.empty(X.shape, dtype)
    pieces, extents = list(spans(len(X), X.shape[1], PIECE_VALUES)), {}

    def measure(rows: slice) -> None:
        piece = centred[rows]
        if not ready:
            with np.errstate(invalid="ignore", over="ignore"):
                backend.by_column("subtract", X[rows], offset.astype(np.float64), piece)
        highest = float(piece.max())
        if reading.missing == "use" and math.isnan(highest):
            extents[rows.start] = Extent(float(np.fmax(abs(piece), 0).max()), True)
        else:
            extents[rows.start] = Extent(max(highest, -float(piece.min())), False)

    run_tasks(measure, pieces, allowed_threads() if pieces[1:] else 1)
    for rows in pieces:
        if not is_usable(extent := extents[rows.start], dtype, reading):
            check_rows(np, centred[rows], X[rows], start + rows.start, extent.has_nan)
    return centred, Extent(*map(max, zip(*extents.values(), strict=True)))


def spares_copies(backend: Backend, n_values: Any, reading: Reading) -> Any:
    """Tell whether a table is large enough to be left uncentred, if it lies near the origin."""
    return (n_values > PIECE_VALUES) & (not backend.on_device and is_built_in(reading))


def is_ready(X: np.ndarray, offset: np.ndarray) -> bool:
    """Tell whether rows on the host are as passes need them, with nothing to take off."""
    return X.dtype == offset.dtype and X.flags.c_contiguous and X.flags.aligned and not offset.any()


def is_built_in(reading: Reading) -> bool:
    """Tell whether a feed can do all that `reading` does to rows. A subclass may do anything."""
    return type(reading) is Reading


def is_usable(extent: Extent, dtype: np.dtype, reading: Reading) -> bool:
    takes_nan = reading.missing == "use" and not reading.spherical
    return extent.reach <= EXTENTS[dtype.name].most and (takes_nan or not extent.has_nan)


def refuse(X: Array, offset: np.ndarray, reading: Reading, start: int) -> NoReturn:
    """Raise for rows that a device found unusable. The host looks for the first bad value."""
    load_dense(TensorBackend(), to_host(X), offset, reading, start)
    raise ValueError(
        f"From row {start} on, X has values too small or too large for the device to compute "
        f"with in {offset.dtype}. Rescale X."
    )
