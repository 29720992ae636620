"""Greedy k-means++ for rows that fit in a processor's cache: one call seeds whole models."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpucluster.backend.records import Block
from gpucluster.backend.simd.cholesky import Span
from gpucluster.backend.simd.compiler import StagedArray
from gpucluster.backend.simd.frame import Scratch, round_up
from gpucluster.backend.simd.lanes import totals, transpose
from gpucluster.backend.simd.panels import Precision
from gpucluster.backend.simd.schedule import run_spans
from gpucluster.backend.simd.staging import (
    FLOAT64,
    INT64,
    Pointer,
    Value,
    Variable,
    blocks,
    loop,
    loop_while,
    minimum,
    when,
    where,
)

MOST_VALUES = 1 << 22
"""More values for a model are better shared out among the threads, a pass for each centre."""


class Draws(NamedTuple):
    """Arrays are flat."""

    longest: Any  # of the ranges
    d: Any
    n_slots: Any
    n_trials: Any
    cap: Any
    X: Any  # (n, d)
    weights: Any  # (n,) as X, or empty
    ranges: Any  # (P, 2) int64
    levels: Any  # (P, n_slots, n_trials) float64, in [0, 1)
    chosen: Any  # (P, n_slots) int64 out


def greedy_seeds(
    block: Block, levels: np.ndarray, cap: float, ranges: np.ndarray, n_threads: int | None
) -> np.ndarray:
    """Return the ``(P, K)`` positions of the rows that become centres."""
    X, (P, K, n_trials) = block.X, levels.shape
    weights = X[:0, 0] if block.weights is None else block.weights
    longest, chosen = int(np.diff(ranges).max()), np.empty((P, K), np.int64)
    arrays = (array.ravel() for array in (X, weights, ranges, levels, chosen))
    draws = Draws(longest, X.shape[1], K, n_trials, float(cap), *arrays)
    work = 2 * levels.size * longest * (X.shape[1] + 2)
    run_spans(seed_models, Precision(X.dtype.name), draws, P, work, n_threads)
    return chosen


class _Seeder:
    """Holds one range of rows in blocks of columns. Rows of weight zero fill up the last block."""

    def __init__(self, precision: Precision, scratch: Scratch, given: Draws) -> None:
        self.precision, self.given, self.block = precision, given, precision.panel
        self.real, self.room = given.X.kind, round_up(given.longest, self.block)
        self.start, self.count, self.n_blocks = Variable(-1), Variable(0), Variable(0)
        self.columns = scratch.take(self.real, self.room * given.d)  # (blocks, d, block)
        self.weights, self.nearest = (scratch.take(self.real, self.room) for _ in range(2))
        self.costs = scratch.take(self.real, self.room * given.n_trials)
        self.running = scratch.take(FLOAT64, self.room // self.block + 1)  # the mass before a block
        self.trials = scratch.take(INT64, given.n_trials)
        self.sums = scratch.take(self.real, given.n_trials * precision.lanes)

    def starts(self) -> Any:
        return loop(0, self.n_blocks * self.block, self.block)

    def row(self, i: Value) -> Pointer:
        return self.given.X + (self.start + minimum(i, self.count - 1)) * self.given.d

    def read(self, start: Value, count: Value) -> None:
        given, lanes = self.given, self.precision.lanes
        self.start.set(start)
        self.count.set(count)
        self.n_blocks.set(round_up(count, self.block) // self.block)
        whole = given.d // lanes * lanes
        for first in self.starts():
            self.weights[first], columns = self.precision.full(1), self.columns + first * given.d
            for i in loop(0, self.block, lanes, unroll=False):
                rows = [self.row(first + i + lane) for lane in range(lanes)]
                for a in loop(0, whole, lanes):
                    for j, column in enumerate(transpose([row.load(a, lanes) for row in rows])):
                        columns[(a + j) * self.block + i] = column
                for a in loop(whole, given.d):
                    for lane, row in enumerate(rows):
                        columns[a * self.block + i + lane] = row[a]
        with when(given.weights.size > 0):
            self.weights.copy_from(given.weights + start, count)
        (self.weights + count).clear(self.n_blocks * self.block - count)

    def fill(self, value: Any) -> None:
        for start in self.starts():
            self.nearest[start] = self.precision.full(value)

    def keep(self, costs: Pointer) -> None:
        """Make these the rows' costs, and accumulate their masses."""
        load, passed = self.precision.load, Variable(Value(FLOAT64(0)))
        self.running[0] = passed
        for start in self.starts():
            self.nearest[start] = cost = load(costs, start)
            passed.add(totals([cost * load(self.weights, start)])[0].astype(FLOAT64))
            self.running[start // self.block + 1] = passed

    def draw(self, level: Value) -> Value:
        """Return the last row with mass that starts at or before a share `level` of all of it."""
        level, row = level * self.running[self.n_blocks], Variable(self.count - 1)
        low, high = Variable(0), Variable(self.n_blocks)
        for _ in loop_while(lambda: high - low > 1):
            middle = (low + high) // 2
            before = self.running[middle] <= level
            low.set(where(before, middle, low))
            high.set(where(before, high, middle))
        passed = Variable(self.running[low])
        for i in loop(low * self.block, (low + 1) * self.block):
            mass = self.nearest[i] * self.weights[i]
            row.set(where((mass > 0) & (passed <= level), i, row))
            passed.add(mass.astype(FLOAT64))
        return row

    def best_of(self, n_trials: Value) -> Value:
        """Write each row's cost if a trial became a centre, and return the cheapest trial."""
        precision, d, lanes = self.precision, self.given.d, self.precision.lanes
        self.sums.clear(n_trials * lanes)
        for start in self.starts():
            for first, size in blocks(0, n_trials, range(precision.height // 2, 0, -1)):
                points = [self.given.X + self.trials[first + j] * d for j in range(size)]
                squares = [Variable(precision.full(0)) for _ in points]
                for a in loop(0, d):
                    column = precision.load(self.columns, start * d + a * self.block)
                    for point, square in zip(points, squares, strict=True):
                        square.add(z := point[a] - column, z)
                for j, square in enumerate(squares):
                    cost = minimum(square, precision.load(self.nearest, start))
                    self.costs[(first + j) * self.room + start] = cost
                    one, *others = (cost * precision.load(self.weights, start)).split()
                    self.sums.add((first + j) * lanes, sum(others, one))
        best, least = Variable(0), Variable(Value(self.real(math.inf)))
        for trial in loop(0, n_trials):
            total = totals([self.sums.load(trial * lanes, lanes)])[0]
            best.set(where(total < least, trial, best))
            least.set(minimum(total, least))
        return best


def seed_models(precision: Precision, buffer: StagedArray, models: Span, given: Draws) -> Value:
    scratch = Scratch(buffer)
    seeder = _Seeder(precision, scratch, given)
    with when(scratch.suffices):
        for model in loop(models.first, models.stop):
            start = given.ranges[2 * model]
            count = given.ranges[2 * model + 1] - start
            with when((start.equals(seeder.start) & count.equals(seeder.count)).equals(0)):
                seeder.read(start, count)
            seeder.fill(1)  # the first centre is one draw, by weight alone
            seeder.keep(seeder.nearest)
            for slot in loop(0, given.n_slots):
                place, n_trials = model * given.n_slots + slot, where(slot > 0, given.n_trials, 1)
                for trial in loop(0, n_trials):
                    level = given.levels[place * given.n_trials + trial]
                    seeder.trials[trial] = start + seeder.draw(level)
                with when(slot.equals(0)):
                    seeder.fill(given.cap.astype(seeder.real))
                best = seeder.best_of(n_trials)
                given.chosen[place] = seeder.trials[best]
                seeder.keep(seeder.costs + best * seeder.room)
    return scratch.needed
