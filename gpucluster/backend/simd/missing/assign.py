"""The assign pass over observed values. Each lane holds one row.

With o = 1 where a value is observed, and x = o = 0 where it is missing, z = x - o * centre.
"""

import math
from typing import Any, NamedTuple

from gpucluster.backend.simd.cholesky import Span
from gpucluster.backend.simd.compiler import StagedArray
from gpucluster.backend.simd.frame import Scratch
from gpucluster.backend.simd.missing.stripes import Stripes, n_lanes
from gpucluster.backend.simd.staging import (
    FLOAT64,
    INT64,
    Pointer,
    Value,
    Variable,
    filled,
    fma,
    loop,
    minimum,
    when,
    where,
)

VECTORS = 4  # of rows in a tile
TOTALS, PRESENT, FIRST, SECOND = range(4)
"""The lines of a slot's sums. The totals are its count and its squares."""


class Assign(NamedTuple):
    """Arrays are flat. Either `sums` is empty, or `labels` and `costs` are."""

    rows: Stripes
    n_models: Any
    n_slots: Any
    width: Any  # d, rounded up to whole vectors
    n_lines: Any  # up to `SECOND`; with one more for a diagonal scatter, or d for a full one
    full: Any
    points: Any  # (P, K, width)
    active: Any  # (P, K) bool
    sums: Any  # (stripes, P, K, lines, width), added to
    labels: Any  # (P, n) int32
    costs: Any  # (P, n) as X


class _Tile:
    def __init__(self, scratch: Scratch, given: Assign) -> None:
        self.given, self.lanes, self.size = given, n_lanes(), VECTORS * n_lanes()
        self.x, self.o = (scratch.take(FLOAT64, self.size * given.rows.d) for _ in range(2))
        self.z = scratch.take(FLOAT64, given.width)
        self.labels, self.costs = scratch.take(INT64, self.size), scratch.take(FLOAT64, self.size)
        self.by_row = scratch.take(FLOAT64, self.size * given.width)

    def load(self, start: Value, stop: Value) -> None:
        """Lay the rows out by column, and by row with NaN for padding."""
        rows, width = self.given.rows, self.given.width
        for at in loop(0, self.size, unroll=False):
            source, line = rows.X + minimum(start + at, stop - 1) * rows.d, self.by_row + at * width
            line[width - self.lanes] = filled(FLOAT64, math.nan, self.lanes)
            for j in loop(0, rows.d):
                line[j] = self.x[j * self.size + at] = source[j]
        for at in loop(0, rows.d * self.size, self.lanes):
            x = self.x.load(at, self.lanes)
            self.x[at] = where(x.equals(x), x, 0)
            self.o[at] = where(x.equals(x), filled(FLOAT64, 1, self.lanes), 0)

    def find_nearest(self, model: Value) -> None:
        given, shape = self.given, (self.lanes, VECTORS)
        least = Variable(filled(FLOAT64, math.inf, *shape))
        labels = Variable(filled(INT64, 0, *shape))
        for slot in loop(0, given.n_slots):
            at = model * given.n_slots + slot
            with when(given.active[at] > 0):
                squares = Variable(filled(FLOAT64, 0, *shape))
                for j in loop(0, given.rows.d):
                    x, o = (each.load(j * self.size, *shape) for each in (self.x, self.o))
                    z = fma(o, -given.points[at * given.width + j], x)
                    squares.add(z, z)
                labels.set(where(squares < least, slot, labels))
                least.set(minimum(squares, least))
        self.labels[0], self.costs[0] = labels, least

    def add(self, at: Value, weight: Value, centre: Pointer, sums: Pointer) -> None:
        """Add one row to the sums of its nearest centre."""
        given, width = self.given, self.given.width
        sums.add(0, weight)
        sums.add(1, weight * self.costs[at])
        for j in loop(0, width, self.lanes):
            x = self.by_row.load(at * width + j, self.lanes)
            self.z[j] = z = where(x.equals(x), x - centre.load(j, self.lanes), 0)
            sums.add(PRESENT * width + j, where(x.equals(x), weight, 0))
            sums.add(FIRST * width + j, z * weight)
        for line in loop(SECOND, given.n_lines):
            for j in loop(0, width, self.lanes):
                z = self.z.load(j, self.lanes)
                other = Variable(z)
                with when(given.full > 0):
                    other.set(self.z[line - SECOND])
                sums.add(line * width + j, z * other * weight)


def assign(variant: tuple, buffer: StagedArray, stripes: Span, given: Assign) -> Value:
    rows, scratch = given.rows, Scratch(buffer)
    tile = _Tile(scratch, given)
    with when(scratch.suffices):
        for stripe in loop(stripes.first, stripes.stop):
            first, stop = rows.bounds(stripe)
            for start in loop(first, stop, tile.size):
                tile.load(start, stop)
                for model in loop(0, given.n_models):
                    tile.find_nearest(model)
                    _record(tile, stripe, model, start, minimum(stop - start, tile.size))
    return scratch.needed


def _record(tile: _Tile, stripe: Value, model: Value, start: Value, count: Value) -> None:
    given = tile.given
    with when(given.labels.size > 0):
        for at in loop(0, count):
            place = model * given.rows.n_rows + start + at
            given.labels[place], given.costs[place] = tile.labels[at], tile.costs[at]
    with when(given.sums.size > 0):
        for at in loop(0, count):
            slot = model * given.n_slots + tile.labels[at]
            place = (stripe * given.n_models * given.n_slots + slot) * given.n_lines * given.width
            weight = given.rows.weight(model, start + at)
            tile.add(at, weight, given.points + slot * given.width, given.sums + place)
