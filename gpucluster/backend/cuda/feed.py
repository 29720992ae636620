"""Bring rows to a device, so that reading, copying and computing overlap.

Two pinned buffers on the host, each with its twin on the device, take the chunks in turn. Copies
have a stream of their own, and events order them with the work on the current stream.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpucluster.backend.cuda.columns import STORAGES
from gpucluster.backend.cuda.stored import DeviceStoredMatrix
from gpucluster.backend.records import Array
from gpucluster.backend.stored import Extent, Feed, Reader


class DeviceFeed(Feed):
    def __init__(self, xp: Any, stored: np.dtype, offset: np.ndarray, unit: bool) -> None:
        self.xp, self.dtype, self.d, self.unit = xp, offset.dtype, len(offset), unit
        self.sent = stored.newbyteorder("=") if stored.itemsize <= 8 else np.dtype(np.float64)
        self.storage = self.sent.name
        if self.storage not in STORAGES:  # integers, which are converted on the device
            self.storage = "float32" if self.sent.itemsize <= 2 else "float64"
        # CuPy does not always have bfloat16, so half precision is held as its bits.
        self.held = np.dtype(np.uint16) if self.sent.name in STORAGES[:2] else self.sent
        self.origin = xp.asarray(offset.astype("f8" if self.storage == "float64" else self.dtype))
        self._extent = xp.zeros(2, np.float64)

    def send(self, X: Array) -> DeviceStoredMatrix:
        if isinstance(X, np.ndarray):
            X = X.astype(self.sent, copy=False)
        return self._matrix(self.xp.asarray(X if X.dtype == self.held else X.view(self.held)))

    def stream(
        self, read: Reader, spans: Sequence[slice], order: str
    ) -> Iterator[DeviceStoredMatrix]:
        return map(self._matrix, self._copies(read, spans, order))

    def assemble(self, read: Reader, spans: Sequence[slice], order: str) -> DeviceStoredMatrix:
        whole = self.xp.empty((spans[-1].stop, self.d), self.held)
        for span, values in zip(spans, self._copies(read, spans, order), strict=True):
            whole[span] = values
        return self._matrix(whole)

    def load(self, X: Any, *, widen: bool = True) -> Array:
        if widen:
            return X.widened(extent=self._extent)
        X.load(None, None, self._extent)
        return X

    def extent(self) -> Extent:
        (reach, nan), self._extent = self._extent.get(), self.xp.zeros(2, np.float64)
        return Extent(float(reach), bool(nan))

    def _matrix(self, values: Array) -> DeviceStoredMatrix:
        kept = self.held if self.sent.name == self.storage else self.storage
        data = self.xp.ascontiguousarray(values, kept)
        X = DeviceStoredMatrix(data, self.storage, self.dtype, self.origin)
        return X.at_unit_length() if self.unit else X

    def _copies(self, read: Reader, spans: Sequence[slice], order: str) -> Iterator[Array]:
        shapes = [(span.stop - span.start, self.d) for span in spans]
        copying = self.xp.cuda.Stream(non_blocking=True)
        pair = [_Buffers(self.xp, math.prod(max(shapes)), self.held, copying) for _ in range(2)]

        def start(index: int) -> None:
            buffers = pair[index % 2]
            read(spans[index], _table(buffers.writable().view(self.sent), shapes[index], order))
            buffers.start_copy(math.prod(shapes[index]))

        try:
            start(0)
            for index, shape in enumerate(shapes):
                if index + 1 < len(spans):
                    start(index + 1)
                yield _table(pair[index % 2].arrived(), shape, order)
        finally:
            for buffers in pair:
                buffers.writable()  # before their memory goes back to the pools


class _Buffers:
    """A pinned array on the host, its twin on the device, and the last copy between them."""

    def __init__(self, xp: Any, size: int, dtype: np.dtype, copying: Any) -> None:
        pinned = xp.cuda.alloc_pinned_memory(size * dtype.itemsize)
        self._host, self._device = np.frombuffer(pinned, dtype, size), xp.empty(size, dtype)
        self._copying, self._working = copying, xp.cuda.get_current_stream()
        self._used, self._copied = (xp.cuda.Event(disable_timing=True) for _ in range(2))

    def writable(self) -> np.ndarray:
        """Return the host's array. This waits only if the host is two chunks ahead of the link."""
        if not self._copied.done:
            self._copied.synchronize()
        return self._host

    def start_copy(self, size: int) -> None:
        """Copy once the work queued so far, which may read the device's array, is done."""
        self._used.record(self._working)
        self._copying.wait_event(self._used)
        self._device[:size].set(self._host[:size], self._copying)
        self._copied.record(self._copying)

    def arrived(self) -> Array:
        """Return the device's array, for work that is queued from now on."""
        self._working.wait_event(self._copied)
        return self._device


def _table(buffer: Array, shape: tuple[int, int], order: str) -> Array:
    values = buffer[: math.prod(shape)]
    return values.reshape(shape[::-1]).T if order == "F" else values.reshape(shape)
