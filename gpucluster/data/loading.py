"""Centre and check dense rows, by array operations on the host or by a device's feed."""

from typing import NoReturn

import numpy as np

from gpucluster.backend import Backend
from gpucluster.backend.device_input import to_host
from gpucluster.backend.records import Array
from gpucluster.backend.stored import Extent
from gpucluster.backend.tensor import TensorBackend
from gpucluster.data.reading import Reading, is_half, working_dtype
from gpucluster.data.validation import EXTENTS, check_rows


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
    in_place = (overwrite or X is not stored) and X.dtype == dtype and X.flags.c_contiguous
    centred = X if in_place else np.empty(X.shape, dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        backend.by_column("subtract", X, offset.astype(np.float64), centred)
    has_missing = reading.missing == "use" and bool(np.isnan(centred.max()))
    return centred, Extent(check_rows(np, centred, X, start, has_missing), has_missing)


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
