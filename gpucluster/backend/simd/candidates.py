"""Kernels for many wide centres: measure only those that a lower bound leaves in the running.

With y the part of a vector in a subspace and t the length of the rest, x.c <= y_x.y_c + t_x t_c.
So one narrow matrix product gives s = |c|^2 / 2 - y_x.y_c - t_x t_c <= (|x - c|^2 - |x|^2) / 2 for
every pair. A row's present centre is measured first, or else the one with the least s, and then any
other whose s is below the best so far. Without a subspace, y is the whole vector.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpucluster.backend.simd.cholesky import Span
from gpucluster.backend.simd.compiler import StagedArray, processor
from gpucluster.backend.simd.frame import BLOCK_VECTORS, CACHE_LINE, ROW_MULTIPLE, Scratch
from gpucluster.backend.simd.lanes import lane_bits, totals
from gpucluster.backend.simd.staging import (
    FLOAT64,
    INT64,
    Operand,
    Pointer,
    Value,
    Variable,
    blocks,
    count_bits,
    filled,
    loop,
    loop_while,
    maximum,
    minimum,
    prefetch,
    shuffle,
    sqrt,
    when,
    where,
)


class Precision(NamedTuple):
    dtype: str

    @property
    def lanes(self) -> int:
        return processor().vector_bytes // np.dtype(self.dtype).itemsize

    @property
    def panel(self) -> int:
        """The columns of a product's right side that are stored together, row by row."""
        return BLOCK_VECTORS * self.lanes


class Contest(NamedTuple):
    """One model's search. Arrays are flat, and by default have the dtype of the rows."""

    d: Any
    rank: Any  # of the subspace; 0 for none
    slack: Any  # the share of a squared length that rounding may amount to
    X: Any  # (n, d)
    centres: Any  # (K, d)
    rows: Any  # int64: the rows to search for
    slots: Any  # (S,) int64: the centres that compete for them
    basis: Any  # (d, rank), in panels
    projected: Any  # (n, at least rank + 1): each row's |x|^2 and y; or empty, to compute them
    factors: Any  # minus (y_c, t_c) as (rank + 1, S), or minus the centres as (d, S), in panels
    halves: Any  # (S,): (1 - slack) |c|^2 / 2, and infinity to fill the last panel
    labels: Any  # (n,) int32, updated: the centre to beat, or -1
    costs: Any  # (n,), updated: the squared distance to that centre; not positive if unknown


class Members(NamedTuple):
    """One model's rows, by cluster. Arrays are flat."""

    d: Any
    X: Any  # (n, d)
    weights: Any  # (n,) float64
    centres: Any  # (K, d) float64
    order: Any  # (n,) int64: the rows, sorted by cluster
    edges: Any  # (K + 1,) int64: where each cluster starts in that order
    first: Any  # (K, d) float64, added to


class _Search:
    def __init__(self, precision: Precision, scratch: Scratch, contest: Contest) -> None:
        self.contest, self.real = contest, contest.X.kind
        self.lanes, self.panel = precision.lanes, precision.panel
        self.limits = np.finfo(precision.dtype)
        self.n_columns, self.width = contest.halves.size, contest.rank + self.lanes
        self.stride = contest.projected.size // contest.labels.size
        self.slack = contest.slack.astype(self.real)
        self.norms = scratch.take(self.real, ROW_MULTIPLE)
        self.tile = scratch.take(self.real, ROW_MULTIPLE * contest.d)
        self.reduced = scratch.take(self.real, ROW_MULTIPLE * self.width)
        self.scores = scratch.take(self.real, ROW_MULTIPLE * self.n_columns)

    def score(self, positions: Pointer, count: Value) -> None:
        """Find |x|^2 and every s, for a tile of rows."""
        contest, d, rank = self.contest, self.contest.d, self.contest.rank
        rows, known = self.tile, contest.projected.size > 0
        with when(known):
            for i in loop(0, count):
                source = contest.projected + positions[i] * self.stride
                self.norms[i] = source[0]
                (self.reduced + i * self.width).copy_from(source + 1, rank)
        with when(known.equals(0)):
            for i in loop(0, count):
                (rows + i * d).copy_from(contest.X + positions[i] * d, d)
                self.norms[i] = self._sum_of_squares((rows + i * d).load, d)
            self._multiply((rows, count, d), d, contest.basis, None, self.reduced, rank, self.width)
        for i in loop(0, where(rank > 0, count, 0)):
            y = self.reduced + i * self.width
            rest = self.norms[i] - self._sum_of_squares(y.load, rank)
            y[rank] = sqrt(maximum(rest, 0) + self.slack * self.norms[i])
        left = rows.unless(rank > 0, self.reduced), count, where(rank > 0, self.width, d)
        depth, n = where(rank > 0, rank + 1, d), self.n_columns
        self._multiply(left, depth, contest.factors, contest.halves, self.scores, n, n)

    def settle(self, i: Value, row: Value) -> tuple[Value, Value]:
        """Return the nearest centre of row i of the tile, and its squared distance."""
        scores, largest = self.scores + i * self.n_columns, float(self.limits.max)
        x, slots = self.contest.X + row * self.contest.d, self.contest.slots
        holder, cost = self.contest.labels[row], Variable(self.contest.costs[row])
        label = Variable(holder.astype(INT64))
        with when(holder < 0):
            label.set(slots[0])
            for column in self._at_most(scores, minimum(self._least(scores), largest)):
                label.set(slots[column])
        with when(cost <= 0):
            cost.set(self._square(x, label))
        floor = self.norms[i] * (1 - self.slack) - float(self.limits.tiny)
        limit = Variable(minimum((cost * (1 + self.slack) - floor) / 2, largest))
        for column in self._at_most(scores, limit):
            with when(slots[column].equals(label).equals(0)):
                self._challenge(x, slots[column], label, cost)
                limit.set(minimum((cost * (1 + self.slack) - floor) / 2, largest))
        return label, cost

    def fetch(self, row: Value) -> None:
        """Ask for as much of a row as is sure to be read."""
        contest, line = self.contest, CACHE_LINE // self.limits.dtype.itemsize
        known = contest.projected.size > 0
        for a in loop(0, where(known, contest.rank + line, 0), line):
            prefetch(contest.projected + row * self.stride + a)
        for a in loop(0, where(known & (contest.costs[row] > 0), 0, contest.d), line):
            prefetch(contest.X + row * contest.d + a)

    def _at_most(self, scores: Pointer, limit: Value) -> Iterator[Value]:
        """Yield the columns whose scores are within a finite `limit`, which may fall meanwhile."""
        rest = Variable(0)
        for start in loop(0, self.n_columns, self.panel):
            parts = (scores.load(start, self.lanes, BLOCK_VECTORS) <= limit).split()
            bits = [lane_bits(part) << index * self.lanes for index, part in enumerate(parts)]
            rest.set(sum(bits[1:], bits[0]))
            for _ in loop_while(lambda: rest > 0):
                yield start + count_bits((rest & (0 - rest)) - 1)
                rest.set(rest & (rest - 1))

    def _square(self, x: Pointer, k: Value) -> Value:
        d = self.contest.d
        centre = self.contest.centres + k * d
        return self._sum_of_squares(lambda a, n: centre.load(a, n) - x.load(a, n), d)

    def _challenge(self, x: Pointer, k: Value, label: Variable, cost: Variable) -> None:
        """Measure centre k. A close call is decided by the sums that the other kernels take."""
        d, centres = self.contest.d, self.contest.centres
        square = self._square(x, k)
        wins = Variable(square < cost)
        margin = 1 + (d + 8).astype(self.real) * (2 * float(self.limits.eps))
        with when(maximum(square, cost) <= minimum(square, cost) * margin):
            new, old = (Variable(Value(self.real(0))) for _ in range(2))
            for a in loop(0, d):
                for total, centre in (new, k), (old, label):
                    z = centres[centre * d + a] - x[a]
                    total.add(z, z)
            wins.set((new < old) | (new.equals(old) & (k < label)))
        label.set(where(wins, k, label))
        cost.set(where(wins, square, cost))

    def _sum_of_squares(self, values: Callable[[Operand, int], Value], count: Value) -> Value:
        vectors = [Variable(filled(self.real, 0, self.lanes)) for _ in range(4)]
        tail = Variable(filled(self.real, 0, 1))
        for a, size in blocks(0, count, (4 * self.lanes, self.lanes, 1)):
            for index, total in enumerate(vectors[: size // self.lanes] or [tail]):
                z = values(a + index * self.lanes, min(size, self.lanes))
                total.add(z, z)
        return totals([(vectors[0] + vectors[1]) + (vectors[2] + vectors[3])])[0] + tail[0]

    def _least(self, scores: Pointer) -> Value:
        running = Variable(filled(self.real, math.inf, self.lanes, BLOCK_VECTORS))
        for start in loop(0, self.n_columns, self.panel):
            running.set(minimum(scores.load(start, self.lanes, BLOCK_VECTORS), running))
        least, *others = running.split()
        for other in others:
            least = minimum(least, other)
        for step in range(self.lanes.bit_length() - 1):
            partners = [lane ^ 1 << step for lane in range(self.lanes)]
            least = minimum(least, shuffle(least, least, partners))
        return least[0]

    def _multiply(
        self,
        left: tuple[Pointer, Value, Value],
        depth: Value,
        panels: Pointer,
        initial: Pointer | None,
        out: Pointer,
        n_columns: Value,
        out_stride: Value,
    ) -> None:
        """Set out = initial + left @ panels. `left` is an address, a count of rows and a stride."""
        (rows, count, stride), lanes = left, self.lanes
        height = processor().registers * 3 // 4 // BLOCK_VECTORS
        for column in loop(0, n_columns, self.panel):
            panel = panels + column * depth
            for i in loop(0, count, height):
                sources = [rows + minimum(i + j, count - 1) * stride for j in range(height)]
                start = filled(self.real, 0, lanes, BLOCK_VECTORS)
                if initial:
                    start = initial.load(column, lanes, BLOCK_VECTORS)
                sums = [Variable(start) for _ in sources]
                # Each group of rows fetches its share of the next panel.
                share = self.panel * height // ROW_MULTIPLE
                ahead = panel + depth * (self.panel + i // height * share)
                for a in loop(0, depth):
                    factors = panel.load(a * self.panel, lanes, BLOCK_VECTORS)
                    prefetch(ahead + a * share)
                    for total, source in zip(sums, sources, strict=True):
                        total.add(factors, source[a])
                for j, total in enumerate(sums):
                    out[(i + j) * out_stride + column] = total


def nearest_centres(precision: Precision, buffer: StagedArray, rows: Span, given: Contest) -> Value:
    """Write the labels and costs of a run of rows."""
    scratch = Scratch(buffer)
    search = _Search(precision, scratch, given)
    with when(scratch.suffices):
        for start in loop(rows.first, rows.stop, ROW_MULTIPLE):
            count = minimum(rows.stop - start, ROW_MULTIPLE)
            search.score(given.rows + start, count)
            for i in loop(0, count):
                row = given.rows[start + i]
                search.fetch(given.rows[minimum(start + i + ROW_MULTIPLE, rows.stop - 1)])
                given.labels[row], given.costs[row] = search.settle(i, row)
    return scratch.needed


def first_moments(precision: Precision, _: StagedArray, clusters: Span, given: Members) -> Value:
    """Add weight * (x - centre) over the rows of each of a run of clusters, in their order."""
    d, last = given.d, given.order.size - 1
    for k in loop(clusters.first, clusters.stop):
        for at in loop(given.edges[k], given.edges[k + 1]):
            row, ahead = given.order[at], given.X + given.order[minimum(at + 1, last)] * d
            for a, size in blocks(0, d, (precision.lanes, 1)):
                prefetch(ahead + a)
                x = given.X.load(row * d + a, size).astype(FLOAT64)
                z = x - given.centres.load(k * d + a, size)
                given.first.add(k * d + a, z * given.weights[row])
    return Value(INT64(0))
