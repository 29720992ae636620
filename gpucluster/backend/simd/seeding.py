"""Greedy k-means++ for rows that fit in a core's cache: one call seeds whole models."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpucluster.backend.records import Block
from gpucluster.backend.simd.cholesky import Span
from gpucluster.backend.simd.compiler import StagedArray
from gpucluster.backend.simd.frame import BLOCK_VECTORS, ROW_MULTIPLE, Scratch, round_up
from gpucluster.backend.simd.lanes import totals
from gpucluster.backend.simd.panels import Precision
from gpucluster.backend.simd.schedule import run_spans
from gpucluster.backend.simd.staging import (
    FLOAT64,
    Pointer,
    Value,
    Variable,
    filled,
    loop,
    loop_while,
    minimum,
    when,
    where,
)

MOST_VALUES = 1 << 18
"""Larger blocks are better shared out among the threads by rows, a pass for each centre."""


class Draws(NamedTuple):
    """Arrays are flat. Rows of weight zero fill up the last block."""

    n_rows: Any
    n_slots: Any
    n_trials: Any
    cap: Any
    columns: Any  # (d, padded rows)
    weights: Any  # (padded rows,) as the columns
    levels: Any  # (P, n_slots, n_trials) float64, in [0, 1)
    chosen: Any  # (P, n_slots) int64 out


def greedy_seeds(block: Block, levels: np.ndarray, cap: float, n_threads: int | None) -> np.ndarray:
    """Return the ``(P, K)`` positions of the rows that become centres."""
    (n, d), dtype, (P, K, n_trials) = block.X.shape, block.X.dtype, levels.shape
    padded, chosen = np.zeros((d + 1, round_up(n, ROW_MULTIPLE)), dtype), np.empty((P, K), np.int64)
    padded[:d, :n], padded[d, :n] = block.X.T, 1 if block.weights is None else block.weights
    arrays = padded[:d].ravel(), padded[d], levels.ravel(), chosen.ravel()
    draws, work = Draws(n, K, n_trials, float(cap), *arrays), 2 * levels.size * n * (d + 2)
    run_spans(seed_models, Precision(dtype.name), draws, P, work, n_threads)
    return chosen


class _Seeder:
    def __init__(self, precision: Precision, scratch: Scratch, given: Draws) -> None:
        self.given, self.lanes, self.block = given, precision.lanes, precision.panel
        self.real, self.n = given.weights.kind, given.weights.size
        self.nearest = scratch.take(self.real, self.n)
        self.costs = scratch.take(self.real, self.n * given.n_trials)
        self.running = scratch.take(FLOAT64, self.n // self.block + 1)  # the mass before each block

    def full(self, value: Any) -> Value:
        return filled(self.real, value, self.lanes, BLOCK_VECTORS)

    def load(self, source: Pointer, start: Value) -> Value:
        return source.load(start, self.lanes, BLOCK_VECTORS)

    def accumulate(self) -> None:
        self.running[0] = 0.0
        for start in loop(0, self.n, self.block):
            mass = totals([self.load(self.nearest, start) * self.load(self.given.weights, start)])
            index = start // self.block
            self.running[index + 1] = self.running[index] + mass[0].astype(FLOAT64)

    def draw(self, level: Value) -> Value:
        """Return the last row with mass that starts at or before a share `level` of all of it."""
        n_blocks, index, row = self.n // self.block, Variable(0), Variable(self.given.n_rows - 1)
        level = level * self.running[n_blocks]
        for _ in loop_while(lambda: (index < n_blocks - 1) & (self.running[index + 1] <= level)):
            index.add(1)
        passed = Variable(self.running[index])
        for i in loop(index * self.block, (index + 1) * self.block):
            mass = self.nearest[i] * self.given.weights[i]
            row.set(where((mass > 0) & (passed <= level), i, row))
            passed.add(mass.astype(FLOAT64))
        return row

    def try_row(self, row: Value, costs: Pointer) -> Value:
        """Write each row's cost if `row` became a centre, and return their weighted sum."""
        columns, total = self.given.columns, Variable(self.full(0))
        for start in loop(0, self.n, self.block):
            square = Variable(self.full(0))
            for column in loop(0, columns.size, self.n):
                z = columns[column + row] - self.load(columns, column + start)
                square.add(z, z)
            costs[start] = cost = minimum(square, self.load(self.nearest, start))
            total.add(cost, self.load(self.given.weights, start))
        return totals([total])[0]

    def fill(self, value: Any) -> None:
        for start in loop(0, self.n, self.block):
            self.nearest[start] = self.full(value)


def seed_models(precision: Precision, buffer: StagedArray, models: Span, given: Draws) -> Value:
    scratch = Scratch(buffer)
    seeder = _Seeder(precision, scratch, given)
    with when(scratch.suffices):
        for model in loop(models.first, models.stop):
            seeder.fill(1)  # the first centre is one draw, by weight alone
            for slot in loop(0, given.n_slots):
                place, best = model * given.n_slots + slot, Variable(0)
                least = Variable(Value(seeder.real(math.inf)))
                seeder.accumulate()
                for trial in loop(0, where(slot > 0, given.n_trials, 1)):
                    row = seeder.draw(given.levels[place * given.n_trials + trial])
                    with when(slot.equals(0)):
                        seeder.fill(given.cap.astype(seeder.real))
                    total = seeder.try_row(row, seeder.costs + trial * seeder.n)
                    with when(trial.equals(0) | (total < least)):
                        least.set(total)
                        best.set(trial)
                        given.chosen[place] = row
                seeder.nearest.copy_from(seeder.costs + best * seeder.n, seeder.n)
    return scratch.needed
