"""Rows that this process reads itself: held whole on the backend, or streamed through it."""

import math
import operator
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np

from gpucluster.backend import Backend
from gpucluster.backend.device_input import is_device_array, to_host
from gpucluster.backend.memory import spans
from gpucluster.backend.records import Array, Block
from gpucluster.data.chunk import Chunk
from gpucluster.data.mapped import is_mapped, read_rows, spill
from gpucluster.data.reading import AS_STORED, Reading, working_dtype
from gpucluster.data.rows import PerRow, Rows, T, uncentred
from gpucluster.data.sparse import is_sparse, stored_per_row, stored_values
from gpucluster.data.summary import OFFSET_ROWS, central_values, probe_positions
from gpucluster.data.view import TableView

CHUNK_VALUES = 1 << 21
"""Enough to repay the cost of starting a pass, few enough to stay in a processor's cache."""
CHUNK_ROWS_PER_CENTRE = 4
"""Each chunk of a pass copies the centres, and fewer rows than centres are not worth pruning."""
SPILL_BYTES = 64 << 20
"""A larger result for the rows of a file goes to a file itself."""


class LocalRows(Rows):
    from_device = False
    from_file = False

    @abstractmethod
    def chunks(self) -> Iterator[Chunk]:
        """Yield all rows, in order."""

    def reduce(self, function: Callable[[Chunk], T]) -> T:
        return reduce(operator.add, map(function, self.chunks()))

    def collect(self, function: PerRow, values_per_row: int = 1, *, host: bool = False) -> Array:
        stay = self.from_device and not host
        tiles = (tile for chunk in self.chunks() for tile in chunk.tiles(values_per_row))
        parts = map(function, tiles) if stay else map(self.backend.download, map(function, tiles))
        first = next(parts)
        shape, dtype = (self.n_rows, *first.shape[1:]), first.dtype
        if self.from_file and math.prod(shape) * dtype.itemsize > SPILL_BYTES:
            return spill(chain([first], parts), shape, dtype)
        joined, start = (self.xp if stay else np).empty(shape, dtype), 0
        for part in chain([first], parts):
            joined[start : start + len(part)] = part
            start += len(part)
        return joined


class ResidentRows(LocalRows):
    """Rows held whole in the backend's memory, as one chunk."""

    def __init__(self, chunk: Chunk, offset: np.ndarray) -> None:
        super().__init__(chunk.backend, offset)
        self.chunk, self.sparse = chunk, chunk.sparse

    @property
    def n_rows(self) -> int:
        return len(self.chunk)

    @property
    def has_missing(self) -> bool:
        return self.chunk.has_missing

    def chunks(self) -> Iterator[Chunk]:
        yield self.chunk

    def visit(self, positions: Array, function: Callable[[Chunk], T]) -> T:
        return function(self.chunk.subset(positions))

    def take(self, positions: np.ndarray) -> Block:
        return uncentred(self.chunk, positions)

    def mapped(self, change: Callable[[Chunk], Chunk], offset: np.ndarray) -> "ResidentRows":
        return ResidentRows(change(self.chunk), offset)


class StreamedRows(LocalRows):
    """Rows that stay where the user has them. Each pass loads one chunk at a time.

    Without an `offset`, one is chosen from a few of the rows.
    """

    def __init__(
        self,
        X: Any,
        weights: Array | None,
        backend: Backend,
        offset: np.ndarray | None = None,
        reading: Reading = AS_STORED,
    ) -> None:
        self._X, self._weights, self.backend, self.reading = X, weights, backend, reading
        self.from_device, self.sparse = is_device_array(stored_values(X)), is_sparse(X)
        self.from_file = is_mapped(X.X if isinstance(X, TableView) else X)
        super().__init__(backend, self._choose_offset() if offset is None else offset)
        self.chunk_values = backend.tile_values() if backend.on_device else CHUNK_VALUES

    @property
    def n_rows(self) -> int:
        return len(self._X)

    def chunks(self) -> Iterator[Chunk]:
        for span in spans(self.n_rows, stored_per_row(self._X), self.chunk_values):
            yield self._load(span, span.start)

    def visit(self, positions: Array, function: Callable[[Chunk], T]) -> T:
        return function(self._load(positions))

    def prepare_for(self, n_centres: int) -> None:
        if not (self.sparse or self.backend.on_device):
            wanted = CHUNK_ROWS_PER_CENTRE * n_centres * self.n_features
            self.chunk_values = max(self.chunk_values, wanted)

    def resident(self) -> ResidentRows:
        """Load all rows, with no more than one chunk of them unconverted at a time."""
        chunks = iter([self._load(slice(None))]) if self.sparse else self.chunks()
        whole = first = next(chunks)
        if len(first) < self.n_rows:
            block = first.block.map(lambda a: self.xp.empty((self.n_rows, *a.shape[1:]), a.dtype))
            for chunk in chain([first], chunks):
                block.X[chunk.span] = chunk.block.X
                if block.weights is not None:
                    block.weights[chunk.span] = chunk.block.weights
                reach, has_missing = (
                    max(whole.reach, chunk.reach),
                    whole.has_missing or chunk.has_missing,
                )
                whole = replace(whole, block=block, reach=reach, has_missing=has_missing)
        rows = ResidentRows(whole, self.offset)
        rows.from_device, rows.from_file = self.from_device, self.from_file
        rows.reading = self.reading
        return rows

    def _load(self, rows: slice | Array, start: int = 0) -> Chunk:
        block = self._read(rows)
        X, weights = block.X, block.weights
        # Freeing two buffers a chunk makes malloc return them to the system, which doubles a pass.
        copied = isinstance(X, np.ndarray) and X.flags.owndata
        return Chunk.load(
            self.backend, X, weights, self.offset, start, reading=self.reading, overwrite=copied
        )

    def _read(self, rows: slice | Array) -> Block:
        def of(source: Any) -> Array:
            if is_device_array(stored_values(source)):
                return source[rows if isinstance(rows, slice) else self.backend.upload(rows)]
            where = rows if isinstance(rows, slice) else to_host(rows)
            return read_rows(source, where) if isinstance(source, np.ndarray) else source[where]

        return Block(self._X, self._weights).map(of)

    def _choose_offset(self) -> np.ndarray:
        if self.sparse:
            return np.zeros(self._X.shape[1], working_dtype(self._X.dtype))
        probe = self._read(probe_positions(self.n_rows, OFFSET_ROWS))
        if self.from_device:
            values = central_values(self.backend.xp, probe.map(self.backend.upload), self.reading)
        else:
            values = central_values(np, probe.map(to_host), self.reading)
        return to_host(values).astype(working_dtype(self._X.dtype))
