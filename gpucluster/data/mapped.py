"""Read and write memory-mapped arrays without their pages piling up in the process."""

import mmap
import tempfile
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

WINDOW_BYTES = 32 << 20
"""The most of a file that is mapped in at a time."""
HUGE_PAGE = 2 << 20
"""One fault may map this much around the byte that was read."""


def _owners(array: Any) -> Iterator[Any]:
    """Yield an array and, in turn, each object whose memory it views."""
    while array is not None:
        yield array
        array = array.obj if isinstance(array, memoryview) else getattr(array, "base", None)


def is_mapped(array: Any) -> bool:
    return any(isinstance(owner, mmap.mmap) for owner in _owners(array))


def _shared_map(array: np.ndarray) -> mmap.mmap | None:
    """Return the map under `array` if its pages can be dropped, as the file holds their contents.

    A copy-on-write map is the exception: its changes exist in this process's pages alone.
    """
    *views, last = _owners(array)
    if not isinstance(last, mmap.mmap) or not hasattr(mmap, "MADV_DONTNEED"):
        return None
    writes_through = isinstance(views[-1], np.memmap) and views[-1].mode in ("r+", "w+")
    return last if writes_through or memoryview(last).readonly else None


def read_rows(array: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
    """Return ``array[rows]``, for a slice or ascending positions.

    From a memory map it is a copy, and the pages that were read are handed back to the page
    cache: they would otherwise count as this process's memory.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucluster.data import read_rows
    >>> read_rows(np.arange(10), slice(2, 5)).tolist()
    [2, 3, 4]
    """
    mapping, source = _shared_map(array), np.asarray(array)
    if mapping is None:
        return source[rows]
    if isinstance(rows, slice):
        source, positions = source[rows], None
        copy = np.empty_like(source)
    else:
        positions, copy = rows, np.empty((len(rows), *source.shape[1:]), source.dtype)
    if copy.size:
        _copy_by_windows(mapping, source.reshape(len(source), -1), positions, copy)
    return copy


def read_into(table: np.ndarray, rows: slice, out: np.ndarray) -> None:
    """Copy some rows of a table to `out`, as `read_rows` would to an array of its own."""
    mapping, source = _shared_map(table), np.asarray(table)[rows]
    if mapping is None:
        out[...] = source
    else:
        _copy_by_windows(mapping, source, None, out)


def _copy_by_windows(
    mapping: mmap.mmap, source: np.ndarray, positions: np.ndarray | None, out: np.ndarray
) -> None:
    """Halve `source` along its longer reach in the file until a window holds it, then copy."""
    if positions is not None:
        if not len(positions):
            return
        source, positions = source[positions[0] : positions[-1] + 1], positions - positions[0]
    out = out.reshape(len(out), -1)
    down, across = (np.array(source.shape) - 1) * np.abs(source.strides)
    if down + across <= WINDOW_BYTES:
        out[...] = source if positions is None else source[positions]
        _release(mapping, source)
    elif across > down:
        half = source.shape[1] // 2
        _copy_by_windows(mapping, source[:, :half], positions, out[:, :half])
        _copy_by_windows(mapping, source[:, half:], positions, out[:, half:])
    elif positions is None:
        half = len(source) // 2
        _copy_by_windows(mapping, source[:half], None, out[:half])
        _copy_by_windows(mapping, source[half:], None, out[half:])
    else:
        cut = int(np.searchsorted(positions, len(source) // 2))
        _copy_by_windows(mapping, source, positions[:cut], out[:cut])
        _copy_by_windows(mapping, source, positions[cut:], out[cut:])


def _release(mapping: mmap.mmap, window: np.ndarray) -> None:
    origin = np.frombuffer(mapping, np.uint8).ctypes.data
    low, high = (bound - origin for bound in byte_bounds(window))
    start = max(0, low - HUGE_PAGE) // mmap.PAGESIZE * mmap.PAGESIZE
    mapping.madvise(mmap.MADV_DONTNEED, start, min(high + HUGE_PAGE, len(mapping)) - start)


def spill(parts: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Join `parts` in a nameless temporary file, which lasts as long as the array it backs."""
    with tempfile.TemporaryFile() as file:
        for part in parts:
            try:
                file.write(np.ascontiguousarray(part, dtype).data)
                file.flush()
            except OSError as error:
                raise OSError(
                    error.errno,
                    f"A result of shape {shape} could not be written to {tempfile.gettempdir()} "
                    f"({error.strerror}). Set TMPDIR to a folder with more room.",
                ) from None
        return np.asarray(np.memmap(file, dtype, "r+", shape=shape))
