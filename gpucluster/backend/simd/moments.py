"""Moments about each centre, for rows that belong in part to several clusters.

A tile is summed in the dtype of the rows, and its sums are added to float64 records.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

from gpucluster.backend.simd.frame import BLOCK_VECTORS, Frame, SlotScratch, round_up
from gpucluster.backend.simd.lanes import add_totals, append_positions, totals
from gpucluster.backend.simd.models import Slots
from gpucluster.backend.simd.staging import (
    FLOAT64,
    INT32,
    INT64,
    Operand,
    Pointer,
    Value,
    Variable,
    barrier,
    blocks,
    filled,
    loop,
    minimum,
    shuffle,
    sqrt,
    when,
)
from gpucluster.backend.simd.tile import Tile

Terms = Callable[[Value, int], Iterator[tuple[Value, Value | None]]]
"""Given a block's first row and a vector's place in it, yields the two factors of each sum."""


def add_run(target: Pointer, source: Pointer, count: Operand) -> None:
    for a, size in blocks(0, count, (4, 1)):
        target.add(a, source.load(a, size))


class SoftMoments(ABC):
    """Row i counts r = ``memberships[k, i] * scales[i]`` towards cluster k.

    A cluster's record holds its count, its first moments and then its second moments.
    """

    def __init__(self, frame: Frame, tile: Tile, slots: Slots, memberships: Pointer) -> None:
        self.frame, self.tile, self.slots, self.memberships = frame, tile, slots, memberships
        self.scales = frame.scratch.take(frame.real, tile.capacity)
        self._selected = frame.scratch.take(INT32, tile.capacity + frame.block + 8)
        self.records = SlotScratch(frame, FLOAT64, self._second_row(self._n_second_rows()))

    @abstractmethod
    def add_tile(self, model: Value) -> None:
        """Add the current tile to the model's records. This may overwrite the memberships."""

    def _n_second_rows(self) -> Operand:
        return {None: 0, "diagonal": 1, "full": self.frame.d}[self.frame.variant.scatter]

    def _second_row(self, a: Operand) -> Operand:
        """Return where row `a` of the lower triangle starts in a record, or the diagonal for 0."""
        d = self.frame.d
        return 1 + d + (a * (a + 1) // 2 if self.frame.variant.scatter == "full" else a * d)

    def flush(
        self, model: Value, sums: Pointer, complete: Value, second_only: bool = False
    ) -> None:
        """Add the records to the model's sums, and fill the upper triangles of `complete` ones."""
        layout, d, scatter = self.frame.layout, self.frame.d, self.frame.variant.scatter
        for k in self.slots.clusters(model):
            record, slot = self.records.at(model, k), self.slots.slot(model, k)
            if not second_only:
                sums.add(layout.counts + slot, record[0])
                add_run(sums + layout.first + slot * d, record + 1, d)
            second = sums + layout.second + slot * layout.second_size
            if scatter == "diagonal":
                add_run(second, record + self._second_row(0), d)
            elif scatter == "full":
                for a in loop(0, d, unroll=False):
                    add_run(second + a * d, record + self._second_row(a), a + 1)
                with when(complete):
                    for a in loop(0, d, unroll=False):
                        for b in loop(a + 1, d):
                            second[a * d + b] = second[b * d + a]

    def _sum_rows(self, low: Value, high: Value, n_sums: int, terms: Terms) -> Sequence[Value]:
        """Sum products over blocks of rows, with a row in each lane."""
        frame = self.frame
        # A few sums would wait on the latency of their own additions, so they are kept thrice.
        copies = BLOCK_VECTORS if n_sums * BLOCK_VECTORS <= frame.accumulators * 3 // 4 else 1
        sums = [[Variable(frame.full(0, 1)) for _ in range(n_sums)] for _ in range(copies)]
        for row in loop(low, high, frame.block):
            for part in range(BLOCK_VECTORS):
                factors = terms(row, part * frame.lanes)
                for total, pair in zip(sums[part % copies], factors, strict=True):
                    total.add(*pair)
        return [sum(each[1:], Value(*each[0].parts)) for each in zip(*sums, strict=True)]

    def _scale_memberships(self, k: Value) -> Value:
        """Replace the memberships of cluster `k` by r, and return their sum."""
        frame, memberships = self.frame, self.memberships + k * self.tile.capacity
        total = Variable(frame.full(0))
        for row, _ in self.tile.blocks():
            memberships[row] = r = frame.load(memberships, row) * frame.load(self.scales, row)
            total.add(r)
        return totals([total])[0]

    def _select(self, k: Value, count: Value) -> Value:
        """List in `_selected` the rows that matter to cluster `k`, and return how many there are.

        A row does not matter if its membership is below the rounding error of 1, and its r below
        that of the tile's mean r. All such rows hold less than the rounding error of `count`.
        """
        frame, tile, n_selected = self.frame, self.tile, Variable(0)
        mean = count / tile.count.astype(frame.real)
        for row, _ in tile.blocks():
            r = frame.load(self.memberships, k * tile.capacity + row)
            negligible = minimum(frame.load(self.scales, row), mean) * float(frame.limits.epsneg)
            append_positions(self._selected, n_selected, r > negligible, row)
        return n_selected


class UnrolledMoments(SoftMoments):
    """For narrow rows: each sum has a register, in as few sweeps of the tile as that allows."""

    def __init__(self, frame: Frame, tile: Tile, slots: Slots, memberships: Pointer) -> None:
        super().__init__(frame, tile, slots, memberships)
        d, scatter = frame.d, frame.variant.scatter
        # Each sum is named by the features it multiplies, in the order of the record.
        products: list[tuple[int, ...]] = [(), *((a,) for a in range(d))]
        if scatter:
            pairs = ((a, b) for a in range(d) for b in range(a + 1))
            products += [(a, b) for a, b in pairs if a == b or scatter == "full"]
        n_sweeps = -(-len(products) // frame.accumulators)
        size = max(-(-len(products) // n_sweeps), d + 1)
        self._sweeps = {
            start: products[start : start + size] for start in range(0, len(products), size)
        }
        self._selective = len(products) > 20  # fewer are summed faster than rows are picked
        self._z = frame.scratch.take(frame.real, tile.capacity * frame.padded)
        self._r = frame.scratch.take(frame.real, tile.capacity)

    def add_tile(self, model: Value) -> None:
        frame, tile = self.frame, self.tile
        for k in self.slots.clusters(model):
            low, high = Variable(tile.low), Variable(tile.high)
            columns, memberships = tile.columns, self.memberships + k * tile.capacity
            if self._selective:
                n_selected = self._select(k, self._scale_memberships(k))
                few = n_selected * 2 < high - low
                with when(few):
                    low.set(0)
                    high.set(round_up(n_selected, frame.block))
                    self._gather(memberships, n_selected, high)
                columns, memberships = (
                    columns.unless(few, self._z),
                    memberships.unless(few, self._r),
                )
            centre = self.slots.points.at(model, k)
            for start, products in self._sweeps.items():
                terms = self._terms(products, centre, columns, memberships)
                sums = self._sum_rows(low, high, len(products), terms)
                add_totals(self.records.at(model, k) + start, sums)

    def _gather(self, memberships: Pointer, n_selected: Value, stop: Value) -> None:
        """Make a small tile of the selected rows in `_z`, and put their r in `_r`."""
        frame = self.frame
        (self._selected + n_selected)[0] = filled(INT32, 0, frame.lanes, BLOCK_VECTORS)
        for row in loop(0, stop, frame.block):
            self.tile.gather(self._selected + row, self._z + row * frame.padded)
        for j in loop(0, n_selected):
            self._r[j] = memberships[self._selected[j]]
        (self._r + n_selected).clear(stop - n_selected)

    def _terms(
        self,
        products: list[tuple[int, ...]],
        centre: Pointer,
        columns: Pointer,
        memberships: Pointer,
    ) -> Terms:
        """The first sweep finds r and z = x - centre, and keeps them if others follow."""
        frame, lanes = self.frame, self.frame.lanes
        is_first, keep = () in products, len(self._sweeps) > 1

        def terms(row: Value, offset: int) -> Iterator[tuple[Value, Value | None]]:
            x, kept = columns + row * frame.padded + offset, self._z + row * frame.padded + offset
            r = memberships.load(row + offset, lanes)
            if is_first and not self._selective:
                r = r * self.scales.load(row + offset, lanes)
                if keep:
                    memberships[row + offset] = r
            z: dict[int, Value] = {}
            weighted: dict[int, Value] = {}
            for product in products:
                if len(products) + frame.d > frame.accumulators + 2:  # no room for the centre
                    barrier()
                for a in product:
                    if not is_first:
                        z[a] = kept.load(a * frame.block, lanes)
                    elif a not in z:
                        z[a] = x.load(a * frame.block, lanes) - centre[a]
                        if keep:
                            kept[a * frame.block] = z[a]
                if len(product) == 2:
                    a, b = product
                    if a not in weighted:
                        weighted[a] = r * z[a]
                    yield weighted[a], z[b]
                else:
                    yield r, z[product[0]] if product else None

        return terms


class ColumnMoments(SoftMoments):
    """For wide rows without outer products: a few features at a time, for all the clusters."""

    def add_tile(self, model: Value) -> None:
        frame = self.frame
        for k in self.slots.clusters(model):
            self.records.at(model, k).add(0, self._scale_memberships(k))
        sizes = (4, 1) if frame.variant.scatter else (frame.accumulators // 2, 2, 1)
        for a, size in blocks(0, frame.d, sizes):
            for k in self.slots.clusters(model):
                self._add_features(model, k, a, size)

    def _add_features(self, model: Value, k: Value, start: Value, size: int) -> None:
        frame, tile, order = self.frame, self.tile, 2 if self.frame.variant.scatter else 1
        centre = [self.slots.points.at(model, k)[start + j] for j in range(size)]
        memberships, columns = (
            self.memberships + k * tile.capacity,
            tile.columns + start * frame.block,
        )

        def terms(row: Value, offset: int) -> Iterator[tuple[Value, Value | None]]:
            r, x = memberships.load(row + offset, frame.lanes), columns + row * frame.padded
            for j in range(size):
                barrier()
                away = centre[j] - x.load(j * frame.block + offset, frame.lanes)  # -z
                yield -r, away
                if order == 2:
                    yield r * away, away

        sums = self._sum_rows(tile.low, tile.high, order * size, terms)
        for power in range(order):
            add_totals(self.records.at(model, k) + 1 + power * frame.d + start, sums[power::order])


class GatheredMoments(SoftMoments):
    """For outer products of wide rows: a matrix product over just the rows that matter.

    If most rows do, they stay in their lanes, where the triangle leaves no lane idle.
    """

    PANEL = 4  # rows of the scatter matrix that are summed together

    def __init__(self, frame: Frame, tile: Tile, slots: Slots, memberships: Pointer) -> None:
        super().__init__(frame, tile, slots, memberships)
        # z and r z side by side, an odd number of lines apart so that rows spread over the cache.
        self._half = round_up(frame.padded, frame.line)
        self._stride = 2 * self._half + frame.line
        self._gathered = frame.scratch.take(frame.real, tile.capacity * self._stride)

    def _n_second_rows(self) -> Operand:
        return round_up(self.frame.d, self.PANEL)

    def _second_row(self, a: Operand) -> Operand:
        return 1 + (1 + a) * self.frame.padded

    def add_tile(self, model: Value) -> None:
        tile = self.tile
        for k in self.slots.clusters(model):
            record, memberships = self.records.at(model, k), self.memberships + k * tile.capacity
            count = self._scale_memberships(k)
            record.add(0, count)
            n_selected = self._select(k, count)
            centre, most = self.slots.points.at(model, k), n_selected * 2 > tile.high - tile.low
            if self.frame.lanes < self.PANEL:
                most = n_selected < 0
            with when(most):
                self._weigh_columns(record, memberships, centre)
                self._multiply_columns(record)
            with when(most.equals(0) & (n_selected > 0)):
                self._gather(record, memberships, centre, n_selected)
                self._multiply(record, n_selected)

    def _panel(self, a: Value) -> Pointer:
        """Return where features `a` and following are kept, as ``(vectors, PANEL, lanes)``."""
        return self._gathered + a * (self.tile.capacity + self.frame.line // self.PANEL)

    def _weigh_columns(self, record: Pointer, memberships: Pointer, centre: Pointer) -> None:
        """Keep y = z sqrt(r), whose products are r z z', and add the first moments."""
        frame, lanes = self.frame, self.frame.lanes
        for row, _ in self.tile.blocks():
            memberships[row] = sqrt(frame.load(memberships, row))
        for a in loop(0, frame.d, self.PANEL):
            means = [centre[a + j] for j in range(self.PANEL)]
            firsts = [Variable(frame.full(0, 1)) for _ in means]
            for row, x in self.tile.blocks():
                for i in range(0, frame.block, lanes):
                    root, target = (
                        memberships.load(row + i, lanes),
                        self._panel(a) + (row + i) * self.PANEL,
                    )
                    for j, (mean, first) in enumerate(zip(means, firsts, strict=True)):
                        target[j * lanes] = y = (
                            x.load((a + j) * frame.block + i, lanes) - mean
                        ) * root
                        first.add(y, root)
            add_totals(record + 1 + a, firsts)

    def _multiply_columns(self, record: Pointer) -> None:
        width = self.PANEL if self.frame.accumulators >= 24 else self.PANEL // 2
        for a in loop(0, self.frame.d, self.PANEL):
            for b in loop(0, a, self.PANEL):
                for first in range(0, self.PANEL, width):
                    self._add_products(record, a, b, [range(first, first + width)] * self.PANEL)
            self._add_products(record, a, a, [range(i + 1) for i in range(self.PANEL)])

    def _add_products(self, record: Pointer, a: Value, b: Value, columns: list[range]) -> None:
        """Sum y[a + i] y[b + j] over the rows, for each j in ``columns[i]``."""
        frame, lanes, step = self.frame, self.frame.lanes, self.frame.lanes * self.PANEL
        sums = [[Variable(frame.full(0, 1)) for _ in some] for some in columns]
        for at in loop(self.tile.low * self.PANEL, self.tile.high * self.PANEL, step):
            right = {j: self._panel(b).load(at + j * lanes, lanes) for j in columns[-1]}
            for i, some in enumerate(columns):
                left = self._panel(a).load(at + i * lanes, lanes)
                for total, j in zip(sums[i], some, strict=True):
                    total.add(left, right[j])
        together = max(1, lanes // len(columns[-1]))
        for first in range(0, self.PANEL, together):
            found, lane = totals([s for line in sums[first : first + together] for s in line]), 0
            for i, some in list(enumerate(columns))[first : first + together]:
                line = shuffle(found, found, range(lane, lane := lane + len(some)))
                record.add(self._second_row(a + i) + b + some[0], line)

    def _gather(
        self, record: Pointer, memberships: Pointer, centre: Pointer, n_selected: Value
    ) -> None:
        frame, lanes, rows = self.frame, self.frame.lanes, self.tile.rows()
        for vector, size in blocks(0, frame.padded // lanes, (4, 2, 1)):
            a = vector * lanes
            mean, first = centre.load(a, lanes, size), Variable(frame.full(0, size))
            for j in loop(0, n_selected):
                row, target = self._selected[j].astype(INT64), self._gathered + j * self._stride
                target[a] = z = rows.load(row * frame.padded + a, lanes, size) - mean
                target[self._half + a] = weighted = z * memberships[row]
                first.add(weighted)
            record.add(1 + a, first)

    def _multiply(self, record: Pointer, n_selected: Value) -> None:
        frame, lanes = self.frame, self.frame.lanes
        sizes = (3, 2, 1) if frame.accumulators < 24 else (6, 4, 2, 1)
        for a in loop(0, frame.d, self.PANEL):
            n_vectors = minimum(a + (self.PANEL + lanes - 1), frame.padded) // lanes
            for vector, size in blocks(0, n_vectors, sizes):
                sums = [Variable(frame.full(0, size)) for _ in range(self.PANEL)]
                for j in loop(0, n_selected * self._stride, self._stride):
                    z = (self._gathered + j).load(vector * lanes, lanes, size)
                    for offset, total in enumerate(sums):
                        total.add(z, (self._gathered + j + self._half + a)[offset])
                for offset, total in enumerate(sums):
                    record.add(self._second_row(a + offset) + vector * lanes, total)


def soft_moments(frame: Frame, tile: Tile, slots: Slots, memberships: Pointer) -> SoftMoments:
    """Pick the way of summing that suits the width and the scatter."""
    if frame.variant.width:
        return UnrolledMoments(frame, tile, slots, memberships)
    if frame.variant.scatter == "full":
        return GatheredMoments(frame, tile, slots, memberships)
    return ColumnMoments(frame, tile, slots, memberships)
