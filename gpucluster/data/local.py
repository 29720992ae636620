"""Rows that this process reads itself: held whole on the backend, or streamed through it."""

import math
import operator
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, reduce
from itertools import chain
from typing import Any

import numpy as np

from gpucluster.backend import Backend
from gpucluster.backend.device_input import is_device_array, to_host
from gpucluster.backend.memory import spans
from gpucluster.backend.records import Array, AssignSums, Block, Centres
from gpucluster.backend.stored import Extent, Feed, StoredMatrix
from gpucluster.backend.threads import allowed_threads, run_tasks
from gpucluster.data.chunk import Chunk, Uploads, loaded_weights
from gpucluster.data.loading import is_built_in, is_ready, is_usable, spares_copies
from gpucluster.data.mapped import is_mapped, read_into, read_rows, spill
from gpucluster.data.reading import AS_STORED, Reading, working_dtype
from gpucluster.data.rows import Census, PerRow, Rows, T, uncentred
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
        parts = map(function, tiles) if stay else _downloaded(self.backend, map(function, tiles))
        first = next(parts)
        shape, dtype = (self.n_rows, *first.shape[1:]), first.dtype
        if self.from_file and math.prod(shape) * dtype.itemsize > SPILL_BYTES:
            return spill(chain([first], parts), shape, dtype)
        return _joined((self.xp if stay else np).empty(shape, dtype), chain([first], parts))

    def assign_and_label(self, centres: Centres) -> tuple[AssignSums, Array]:
        if self.backend.on_device or self.has_missing:
            return super().assign_and_label(centres)
        total = None

        def label(tile: Chunk) -> Array:
            nonlocal total
            sums, labels = tile.assign_and_label(centres)
            total = sums if total is None else total + sums
            return labels[0]

        labels = self.collect(label, host=True)
        assert total is not None
        return total, labels


def _joined(whole: Array, parts: Iterable[Array]) -> Array:
    start = 0
    for part in parts:
        whole[start : start + len(part)] = part
        start += len(part)
    return whole


def _downloaded(backend: Backend, parts: Iterator[Array]) -> Iterator[np.ndarray]:
    """Yield results on the host. A device keeps them until they fill a tile, and waits once."""
    for first in parts:
        held, size = [first], first.size
        while backend.on_device and size < backend.tile_values():
            if (part := next(parts, None)) is None:
                break
            held.append(part)
            size += part.size
        shape = sum(map(len, held)), *first.shape[1:]
        joined = _joined(backend.xp.empty(shape, first.dtype), held) if held[1:] else first
        yield backend.download(joined)


class ResidentRows(LocalRows):
    """Rows held whole in the backend's memory, as one chunk."""

    def __init__(self, chunk: Chunk, offset: np.ndarray) -> None:
        super().__init__(chunk.backend, offset)
        self.stored, self.sparse = chunk, chunk.sparse

    @property
    def chunk(self) -> Chunk:
        """All rows as an array. Passes can use `stored`, which may take less room."""
        return self.stored

    @property
    def n_rows(self) -> int:
        return len(self.stored)

    @property
    def has_missing(self) -> bool:
        return self.stored.has_missing

    def chunks(self) -> Iterator[Chunk]:
        yield self.chunk

    def visit(self, positions: Array, function: Callable[[Chunk], T]) -> T:
        return function(self.stored.subset(positions))

    def take(self, positions: np.ndarray) -> Block:
        return uncentred(self.chunk, positions)

    def mapped(self, change: Callable[[Chunk], Chunk], offset: np.ndarray) -> "ResidentRows":
        return ResidentRows(change(self.chunk), offset)


class HalfRows(ResidentRows):
    """Rows held whole on a device in half precision. What is not a pass gets widened tiles."""

    @cached_property
    def chunk(self) -> Chunk:
        remedy = "Search on a sample, with search_size."
        self.backend.require(2 * self.stored.block.X.nbytes, "Widening all rows of X", remedy)
        return self.stored.widened()

    def chunks(self) -> Iterator[Chunk]:
        tiles = replace(self.stored, uploads=Uploads(self.backend)).tiles(self.n_features)
        return map(Chunk.widened, tiles)

    def _pass(self, function: Callable[[Chunk], T]) -> T:
        return self.reduce(function) if self.has_missing else function(self.stored)

    def take(self, positions: np.ndarray) -> Block:
        return Rows.take(self, positions)

    def mapped(self, change: Callable[[Chunk], Chunk], offset: np.ndarray) -> Any:
        has_room = self.backend.has_room(5 * self.stored.block.X.nbytes)  # for two float32 copies
        return (ResidentRows if has_room else Rows).mapped(self, change, offset)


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
        self._extent: Extent | None = None  # of all rows, once a device's feed has seen them

    @property
    def n_rows(self) -> int:
        return len(self._X)

    @property
    def is_fed(self) -> bool:
        """Whether the rows reach a device as they are stored, and are read by its kernels."""
        return self.backend.on_device and not self.sparse and is_built_in(self.reading)

    @property
    def needs_no_copy(self) -> bool:
        """Whether passes can read the user's array as it is."""
        plain = self._is_host_array and not self.reading.spherical
        return plain and is_ready(self._X, self.offset)

    @property
    def _is_host_array(self) -> bool:
        in_memory = isinstance(self._X, np.ndarray) and not self.from_file
        return in_memory and not self.backend.on_device and is_built_in(self.reading)

    @cached_property
    def census(self) -> Census:
        census = super().census
        return census if self._extent is None else replace(census, reach=self._extent.reach)

    def chunks(self) -> Iterator[Chunk]:
        runs = self._runs()
        if len(runs) > 1 and (feed := self._feed()):
            return self._fed(feed, runs)
        return (self._load(span, span.start) for span in runs)

    def visit(self, positions: Array, function: Callable[[Chunk], T]) -> T:
        return function(self._load(positions))

    def prepare_for(self, n_centres: int) -> None:
        if not (self.sparse or self.backend.on_device):
            wanted = CHUNK_ROWS_PER_CENTRE * n_centres * self.n_features
            self.chunk_values = max(self.chunk_values, wanted)

    def resident(self, *, keep_half: bool = False) -> ResidentRows:
        """Load all rows, with no more than one chunk of them in a passing copy at a time."""
        rows: ResidentRows
        if keep_half and (feed := self._feed()):
            rows = HalfRows(self._in_half_precision(feed), self.offset)
        elif self.sparse or self._is_host_array or len(self._runs()) == 1:
            rows = ResidentRows(self._load(slice(None)), self.offset)
        else:
            rows = ResidentRows(self._joined_chunks(), self.offset)
        rows.from_device, rows.from_file = self.from_device, self.from_file
        rows.reading = self.reading
        return rows

    def _joined_chunks(self) -> Chunk:
        X, reach, has_missing = self.xp.empty(self._X.shape, self.dtype), 0.0, False
        for chunk in self.chunks():
            X[chunk.span] = chunk.block.X
            reach, has_missing = max(reach, chunk.reach), has_missing or chunk.has_missing
        return self._whole(X, self._extent or Extent(reach, has_missing))

    def _in_half_precision(self, feed: Feed) -> Chunk:
        if self.from_device:
            X = feed.send(self._X)
        else:
            X = feed.assemble(self._read_into, self._runs(), self._order)
        return self._whole(feed.load(X, widen=False), self._checked(feed))

    def _whole(self, X: Array, extent: Extent) -> Chunk:
        shift = self.backend.upload(self.offset.astype(np.float64))
        return Chunk(self.backend, Block(X, self._weights_in(slice(None))), shift, 0, *extent)

    def _runs(self) -> list[slice]:
        return list(spans(self.n_rows, stored_per_row(self._X), self.chunk_values))

    def _feed(self) -> Feed | None:
        if not self.is_fed:
            return None
        return self.backend.feed(self._X.dtype, self.offset, self.reading.spherical)

    def _fed(self, feed: Feed, runs: list[slice]) -> Iterator[Chunk]:
        """Yield chunks without waiting for the device, and refuse bad values after the last.

        The first chunk of the first pass is checked at once, so that most bad input fails early.
        So is every chunk that may have missing values, as they decide which passes it takes.
        """
        if self.from_device:
            parts: Iterator[StoredMatrix] = (feed.send(self._X[span]) for span in runs)
        else:
            parts = feed.stream(self._read_into, runs, self._order)
        shift = self.backend.upload(self.offset.astype(np.float64))
        known, uploads = self._extent, Uploads(self.backend)
        found: list[Extent] = []
        may_lack = self.reading.missing == "use" and (known is None or known.has_nan)
        for span, part in zip(runs, parts, strict=True):
            block = Block(feed.load(part), self._weights_in(span))
            if may_lack or not (known or found):
                found.append(self._checked(feed))
            has_missing = may_lack and found[-1].has_nan
            yield Chunk(self.backend, block, shift, span.start, 0.0, has_missing, uploads)
        found.append(self._checked(feed))
        self._extent = Extent(*map(max, zip(*found, strict=True)))

    def _checked(self, feed: Feed) -> Extent:
        if is_usable(extent := feed.extent(), self.dtype, self.reading):
            return extent
        for span in self._runs():
            self._load(span, span.start)  # which names the first bad value
        raise ValueError("X changed while it was read. Finish writing it before it is clustered.")

    @property
    def _order(self) -> str:
        by_columns = isinstance(self._X, np.ndarray) and np.less(*np.abs(self._X.strides))
        return "F" if by_columns else "C"

    def _read_into(self, span: slice, out: np.ndarray) -> None:
        """Copy rows on all threads, as one is slower than the link to a device."""

        def copy(part: slice) -> None:
            rows = slice(span.start + part.start, span.start + part.stop)
            if isinstance(self._X, np.ndarray):
                read_into(self._X, rows, out[part])
            else:
                out[part] = self._X[rows]

        run_tasks(copy, list(spans(len(out), self.n_features, CHUNK_VALUES)), allowed_threads())

    def _weights_in(self, span: slice) -> Array | None:
        weights = None if self._weights is None else self._rows_of(self._weights, span)
        return loaded_weights(self.backend, weights, self.dtype)

    def _load(self, rows: slice | Array, start: int = 0) -> Chunk:
        block = self._read(rows)
        X, weights = block.X, block.weights
        # Freeing two buffers a chunk makes malloc return them to the system, which doubles a pass.
        copied = isinstance(X, np.ndarray) and X.flags.owndata
        return Chunk.load(
            self.backend, X, weights, self.offset, start, reading=self.reading, overwrite=copied
        )

    def _read(self, rows: slice | Array) -> Block:
        return Block(self._X, self._weights).map(lambda source: self._rows_of(source, rows))

    def _rows_of(self, source: Any, rows: slice | Array) -> Array:
        if is_device_array(stored_values(source)):
            where = rows if isinstance(rows, slice) else self.backend.upload(rows)
            return self.backend.take(source, where)
        where = rows if isinstance(rows, slice) else to_host(rows)
        return read_rows(source, where) if isinstance(source, np.ndarray) else source[where]

    def _choose_offset(self) -> np.ndarray:
        if self.sparse:
            return np.zeros(self._X.shape[1], working_dtype(self._X.dtype))
        probe = self._read(probe_positions(self.n_rows, OFFSET_ROWS))
        if self.from_device:
            values = central_values(self.backend.xp, probe.map(self.backend.upload), self.reading)
        else:
            if_needed = spares_copies(self.backend, math.prod(self._X.shape), self.reading)
            values = central_values(np, probe.map(to_host), self.reading, if_needed=if_needed)
        return to_host(values).astype(working_dtype(self._X.dtype))
