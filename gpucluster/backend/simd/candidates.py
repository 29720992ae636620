"""Kernels for many wide centres: measure only those that a lower bound leaves in the running.

A pair's score is s = |c|^2 / 2 - (a bound on x.c) <= (|x - c|^2 - |x|^2) / 2. A tile of rows meets
one panel of centres at a time. Each stage of a matrix product tightens the bounds (see `outlines`),
and drops the rows for which the whole panel is behind their best centre so far. What is left after
the last stage is measured. Without outlines there is one stage, on whole vectors.
"""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gpucluster.backend.simd.cholesky import Span
from gpucluster.backend.simd.compiler import StagedArray
from gpucluster.backend.simd.frame import CACHE_LINE, ROW_MULTIPLE, Scratch
from gpucluster.backend.simd.lanes import lane_bits
from gpucluster.backend.simd.panels import Precision
from gpucluster.backend.simd.staging import (
    FLOAT64,
    INT64,
    Operand,
    Pointer,
    Value,
    Variable,
    blocks,
    count_bits,
    loop,
    loop_while,
    maximum,
    minimum,
    prefetch,
    shuffle,
    when,
    where,
)

TILE_BYTES, MOST_TILE_ROWS = 384 << 10, 8 * ROW_MULTIPLE
"""A tile stays in a core's cache, and enough of its rows reach a late stage to fill registers."""


class Contest(NamedTuple):
    """One model's search. Arrays are flat, and by default have the dtype of the rows."""

    d: Any
    n_stages: Any  # 0 for whole vectors
    depth: Any  # of a stage. The last value of one is the first of the next
    stride: Any  # of `vectors`
    slack: Any  # the share of a squared length that rounding may amount to
    X: Any  # (n, d)
    centres: Any  # (K, d)
    rows: Any  # int64: the rows to search for
    slots: Any  # (S,) int64: the centres that compete for them
    vectors: Any  # outlines, or X
    places: Any  # int64: where each of `rows` is among those
    factors: Any  # the stages' factors, or minus the centres, in panels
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
        self.precision, self.contest, self.real = precision, contest, contest.X.kind
        self.limits, self.slack = np.finfo(precision.dtype), contest.slack.astype(self.real)
        self.n_stages = maximum(contest.n_stages, 1)
        self.width = 1 + self.n_stages * (contest.depth - 1)
        fitting = TILE_BYTES // (self.width * self.limits.dtype.itemsize) // ROW_MULTIPLE
        self.capacity = minimum(maximum(fitting, 1) * ROW_MULTIPLE, MOST_TILE_ROWS)
        self.starts = scratch.take(INT64, self.capacity)  # of the tile's rows, in `vectors`
        # For each row: |x|^2, the least that its cost can be, and the score that a rival must beat.
        self.norms, self.floors, self.bars = (
            scratch.take(self.real, self.capacity) for _ in range(3)
        )
        # The rows of the tile that are still in the running for a panel, and their scores.
        self.running = scratch.take(INT64, self.capacity + precision.height)
        self.scores = scratch.take(self.real, (self.capacity + precision.height) * precision.panel)

    def read(self, i: Value, at: Value, ahead: Value) -> None:
        """Make ``rows[at]`` row i of the tile, with its present centre as the one to beat."""
        contest, row = self.contest, self.contest.rows[at]
        self._fetch(ahead)
        self.starts[i] = contest.places[at] * contest.stride
        vector = contest.vectors + self.starts[i]
        self.norms[i] = vector[0]
        with when(contest.n_stages.equals(0)):
            self.norms[i] = self.precision.sum_of_squares(vector.load, contest.d)
        self._hold(i, math.inf, Value(self.real(math.inf)))
        with when(contest.labels[row] >= 0):
            self.measure(row)
            self._hold(i, contest.costs[row], contest.costs[row])
        with when(contest.labels[row] < 0):
            contest.labels[row], contest.costs[row] = contest.slots[0], 0

    def measure(self, row: Value) -> None:
        """Find a row's cost, unless that is known."""
        contest = self.contest
        with when(contest.costs[row] <= 0):
            label = contest.labels[row].astype(INT64)
            contest.costs[row] = self._square(contest.X + row * contest.d, label)

    def screen(self, column: Value, count: Value) -> Value:
        """Take the tile through a panel's stages, and return how many rows stay in the running."""
        precision, depth, height = self.precision, self.contest.depth, self.precision.height
        factors = self.contest.factors + column * self.n_stages * depth
        # Between them, the rows' first stages fetch all that comes before the next panel's second.
        pace, n_running = self.n_stages * precision.panel * height // count + 1, Variable(count)
        for stage in loop(0, self.n_stages):
            panel = factors + stage * precision.panel * depth
            first, n_kept = stage.equals(0), Variable(0)
            for at in loop(0, n_running, height):
                places = [minimum(at + j, n_running - 1) for j in range(height)]
                group = [where(first, place, self.running[place]) for place in places]
                starts = (self.scores + place * precision.panel for place in places)
                starts = (start.unless(first, self.contest.halves + column) for start in starts)
                sums = [Variable(precision.load(start, 0)) for start in starts]
                rows = [self.contest.vectors + self.starts[i] + stage * (depth - 1) for i in group]
                ahead = panel + depth * (precision.panel + at // height * pace)
                precision.add_products(sums, rows, panel, depth, ahead, where(first, pace, 0))
                for j, (i, scores) in enumerate(zip(group, sums, strict=True)):
                    self.running[n_kept], self.scores[n_kept * precision.panel] = i, scores
                    within = lane_bits(self._lane_least(scores) <= self.bars[i]) > 0
                    n_kept.add((within & (at + j < n_running)).astype(INT64))
            n_running.set(n_kept)
        return n_running

    def settle(self, at: Value, column: Value, rows: Pointer) -> None:
        """Offer a row the centres of a panel that may still win it, the likeliest first."""
        i = self.running[at]
        scores = Variable(self.precision.load(self.scores, at * self.precision.panel))
        least = Variable(self._least(scores))
        for _ in loop_while(lambda: least <= self.bars[i]):
            for lane in self._lanes_of(scores <= least):
                self._offer(i, rows[i], column + lane, least)
            scores.set(where(scores <= least, self.precision.full(math.inf), scores))
            least.set(self._least(scores))

    def _offer(self, i: Value, row: Value, column: Value, score: Value) -> None:
        """A score of whole vectors errs only by rounding, so a clear winner is measured later."""
        contest, norm, k = self.contest, self.norms[i], self.contest.slots[column]
        error = (norm + 2 * contest.halves[column]) * (4 * self.slack) + float(self.limits.tiny)
        square = 2 * score + norm
        clear = contest.n_stages.equals(0) & (square + 2 * error < self.floors[i])
        with when(clear):
            contest.labels[row], contest.costs[row] = k, 0
            self._hold(i, square - error, square + error)
        label = Variable(contest.labels[row].astype(INT64))
        with when(k.equals(label).equals(0)):
            self.measure(row)
            cost = Variable(contest.costs[row])
            self._challenge(contest.X + row * contest.d, k, label, cost)
            contest.labels[row], contest.costs[row] = label, cost
            self._hold(i, cost, cost)

    def _hold(self, i: Value, least: Operand, most: Value) -> None:
        """Record that row i's cost lies in this range."""
        norm = self.norms[i] * (1 - self.slack) - float(self.limits.tiny)
        self.floors[i] = least
        self.bars[i] = minimum((most * (1 + self.slack) - norm) / 2, float(self.limits.max))

    def _fetch(self, at: Value) -> None:
        """Ask for as much of ``rows[at]`` as is sure to be read."""
        contest, line = self.contest, CACHE_LINE // self.limits.dtype.itemsize
        row = contest.rows[at]
        for a in loop(0, self.width, line):
            prefetch(contest.vectors + contest.places[at] * contest.stride + a)
        unmeasured = (contest.n_stages > 0) & (contest.costs[row] <= 0)
        for a in loop(0, where(unmeasured, contest.d, 0), line):
            prefetch(contest.X + row * contest.d + a)

    def _lanes_of(self, condition: Value) -> Iterator[Value]:
        lanes = self.precision.lanes
        bits = [lane_bits(part) << index * lanes for index, part in enumerate(condition.split())]
        rest = Variable(sum(bits[1:], bits[0]))
        for _ in loop_while(lambda: rest > 0):
            yield count_bits((rest & (0 - rest)) - 1)
            rest.set(rest & (rest - 1))

    def _lane_least(self, scores: Value) -> Value:
        """Return the least of a panel's scores in each lane, passing over NaN."""
        infinity = self.precision.full(math.inf, 1)
        return reduce(lambda least, part: minimum(part, least), scores.split(), infinity)

    def _least(self, scores: Value) -> Value:
        least, lanes = self._lane_least(scores), self.precision.lanes
        for step in range(lanes.bit_length() - 1):
            partners = [lane ^ 1 << step for lane in range(lanes)]
            least = minimum(least, shuffle(least, least, partners))
        return least[0]

    def _square(self, x: Pointer, k: Value) -> Value:
        d = self.contest.d
        centre = self.contest.centres + k * d
        return self.precision.sum_of_squares(lambda a, n: centre.load(a, n) - x.load(a, n), d)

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


def nearest_centres(precision: Precision, buffer: StagedArray, rows: Span, given: Contest) -> Value:
    """Write the labels and costs of a run of rows."""
    scratch = Scratch(buffer)
    search = _Search(precision, scratch, given)
    with when(scratch.suffices):
        for start in loop(rows.first, rows.stop, search.capacity):
            count = minimum(rows.stop - start, search.capacity)
            for i in loop(0, count):
                search.read(i, start + i, minimum(start + i + 2, rows.stop - 1))
            for column in loop(0, given.halves.size, precision.panel):
                for at in loop(0, search.screen(column, count)):
                    search.settle(at, column, given.rows + start)
            for i in loop(0, count):
                search.measure(given.rows[start + i])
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
