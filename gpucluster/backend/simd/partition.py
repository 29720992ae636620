"""Sums over rows that each belong to one cluster.

A tile is summed in the dtype of the rows, and its sums are added to float64 records.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from gpucluster.backend.simd.frame import BLOCK_VECTORS, Frame, SlotScratch
from gpucluster.backend.simd.lanes import add_totals, totals
from gpucluster.backend.simd.models import Slots
from gpucluster.backend.simd.moments import add_run
from gpucluster.backend.simd.staging import (
    FLOAT64,
    INT32,
    INT64,
    Operand,
    Pointer,
    Value,
    Variable,
    blocks,
    filled,
    fma,
    loop,
    loop_while,
    shuffle,
    sqrt,
    when,
)
from gpucluster.backend.simd.tile import Tile


class ClusterSums(ABC):
    """A record holds the first moments, and from `tallies` on the count, squares and distances."""

    def __init__(
        self, frame: Frame, tile: Tile, slots: Slots, tallies: Operand, size: Operand
    ) -> None:
        self.frame, self.tile, self.slots = frame, tile, slots
        self._tallies, self._size = tallies, size
        self.records = SlotScratch(frame, FLOAT64, size)
        if frame.variant.anchored:
            self._anchors = SlotScratch(frame, frame.real, frame.padded)

    def pack(self, model: Value) -> None:
        if self.frame.variant.anchored:
            self.slots.pack_points(model, self._anchors, self.frame.arguments.anchors)

    @abstractmethod
    def add_tile(self, model: Value, labels: Pointer, costs: Pointer) -> None:
        """Add the current tile to the model's records. Only narrow rows come with `costs`."""

    def flush(self, model: Value, sums: Pointer) -> None:
        frame, layout = self.frame, self.frame.layout
        targets = [layout.counts, layout.squares, layout.distances][: 2 + frame.variant.anchored]
        for k in self.slots.clusters(model):
            record, slot = self.records.at(model, k), self.slots.slot(model, k)
            add_run(sums + layout.first + slot * frame.d, record, frame.d)
            for index, target in enumerate(targets):
                sums.add(target + slot, record[self._tallies + index])

    def _distance(self, model: Value, k: Value, x: Pointer) -> Value:
        """Return |x - anchor|."""
        lanes, anchor = self.frame.row_lanes, self._anchors.at(model, k)
        squares = Variable(filled(self.frame.real, 0, lanes))
        for a in loop(0, self.frame.padded, lanes):
            z = x.load(a, lanes) - anchor.load(a, lanes)
            squares.add(z, z)
        return sqrt(totals([squares])[0])


class ScatteredSums(ClusterSums):
    """For narrow rows: each is added to its cluster's sums in memory, in one or two stores."""

    COPIES = BLOCK_VECTORS  # or rows sorted by cluster would each wait for the last one's store

    def __init__(self, frame: Frame, tile: Tile, slots: Slots) -> None:
        # The tallies share a last vector with the features that do not fill one.
        self._whole = frame.d // frame.lanes * frame.lanes
        self._tail = 1 << (frame.d - self._whole + 1 + frame.variant.anchored).bit_length()
        size = self._whole + max(self._tail, frame.lanes) if self._whole else self._tail
        super().__init__(frame, tile, slots, frame.d, size)
        self._partial = frame.scratch.take(frame.real, frame.arguments.n_slots * size * self.COPIES)
        self._centres = SlotScratch(frame, frame.real, size)

    def pack(self, model: Value) -> None:
        """Lay the centres out as records, with -1 for the count: a row's padding less it is 1."""
        super().pack(model)
        for k in self.slots.clusters(model):
            centre = self._centres.at(model, k)
            centre.clear(self._size)
            centre.copy_from(self.slots.points.at(model, k), self.frame.d)
            centre[self.frame.d] = -1.0

    def add_tile(self, model: Value, labels: Pointer, costs: Pointer) -> None:
        frame, tile, rows = self.frame, self.tile, self.tile.rows()
        size = self.slots.count(model) * self._size
        self._partial.clear(size * self.COPIES)
        copies = [self._partial + copy * size for copy in range(self.COPIES)]
        plain = tile.stop_of_plain_rows() // self.COPIES * self.COPIES
        for first, stop, weighted in [(tile.low, plain, False), (plain, tile.high, True)]:
            for start in loop(first, stop, self.COPIES):
                for offset, copy in enumerate(copies):
                    i = start + offset
                    k, x = labels[i].astype(INT64), rows + i * frame.padded
                    tallies = [costs[i]]
                    if frame.variant.anchored:
                        tallies.append(self._distance(model, k, x))
                    record, centre = copy + k * self._size, self._centres.at(model, k)
                    for a, term in self._terms(x, centre, tallies).items():
                        before = record.load(a, term.type.count)
                        record[a] = (
                            fma(term, tile.weights[i], before) if weighted else term + before
                        )
        lanes = min(frame.lanes, self._size)
        for a in loop(0, size, lanes):
            one, *others = (copy.load(a, lanes) for copy in copies)
            self.records.at(model).add(a, sum(others, one))

    def _terms(self, x: Pointer, centre: Pointer, tallies: list[Value]) -> dict[int, Value]:
        """Return what a row of weight 1 adds to a record, by position."""
        frame, lanes = self.frame, self.frame.row_lanes
        terms = {a: x.load(a, lanes) - centre.load(a, lanes) for a in range(0, self._whole, lanes)}
        tail = filled(frame.real, 0, self._tail).with_lane(0, 1)
        if self._whole < frame.d:
            picks = [min(lane, lanes) for lane in range(self._tail)]
            widened = shuffle(x.load(self._whole, lanes), filled(frame.real, 0, lanes), picks)
            tail = widened - centre.load(self._whole, self._tail)
        for lane, tally in enumerate(tallies, frame.d - self._whole + 1):
            tail = tail.with_lane(lane, tally)
        return terms | {self._whole: tail}


class ChainedSums(ClusterSums):
    """For wide rows: those of each cluster are chained together, and summed in registers."""

    def __init__(self, frame: Frame, tile: Tile, slots: Slots) -> None:
        self._diagonal = frame.variant.scatter == "diagonal"  # then kept after the first moments
        tallies = frame.padded * (1 + self._diagonal)
        super().__init__(frame, tile, slots, tallies, tallies + 4)
        # Rows count from 1 in the chains, so that 0 can end them.
        self._last = frame.scratch.take(INT32, frame.arguments.n_slots)
        self._previous = frame.scratch.take(INT32, tile.capacity + 1)

    def add_tile(self, model: Value, labels: Pointer, costs: Pointer) -> None:
        frame, tile, rows = self.frame, self.tile, self.tile.rows()
        self._last.clear(self.slots.count(model))
        for i in loop(tile.low, tile.high):
            k = labels[i]
            self._previous[i + 1], self._last[k] = self._last[k], i + 1
        sizes = (8, 4, 2, 1) if frame.accumulators >= 24 else (4, 2, 1)
        for k in self.slots.clusters(model):
            with when(self._last[k] > 0):
                record, squares = self.records.at(model, k), Variable(frame.full(0, 1))
                count = Variable(frame.full(0, 1))
                for vector, size in blocks(0, frame.padded // frame.lanes, sizes):
                    a = vector * frame.lanes
                    centre = self.slots.points.at(model, k).load(a, frame.lanes, size)
                    first, second = Variable(frame.full(0, size)), Variable(frame.full(0, size))
                    count.set(0)
                    for i in self._chain(k):
                        z = rows.load(i * frame.padded + a, frame.lanes, size) - centre
                        weighted = z * tile.weights[i]
                        first.add(weighted)
                        second.add(weighted, z)
                        count.add(tile.weights[i])
                    record.add(a, first)
                    if self._diagonal:
                        record.add(frame.padded + a, second)
                    squares.set(sum(second.split(), squares))
                record.add(self._tallies, count[0])
                add_totals(record + self._tallies + 1, [squares])
                if frame.variant.anchored:
                    for i in self._chain(k):
                        distance = self._distance(model, k, rows + i * frame.padded)
                        record.add(self._tallies + 2, distance * tile.weights[i])

    def flush(self, model: Value, sums: Pointer) -> None:
        super().flush(model, sums)
        if self._diagonal:
            frame = self.frame
            for k in self.slots.clusters(model):
                target = sums + frame.layout.second + self.slots.slot(model, k) * frame.d
                add_run(target, self.records.at(model, k) + frame.padded, frame.d)

    def _chain(self, k: Value) -> Iterator[Value]:
        link = Variable(self._last[k].astype(INT64))
        for _ in loop_while(lambda: link > 0):
            yield link - 1
            link.set(self._previous[link].astype(INT64))


def cluster_sums(frame: Frame, tile: Tile, slots: Slots) -> ClusterSums:
    return (ScatteredSums if frame.variant.width else ChainedSums)(frame, tile, slots)
