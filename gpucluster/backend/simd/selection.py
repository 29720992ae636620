"""Pick each query's likeliest neighbours from its scores for all rows, and measure them exactly."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpucluster.backend.neighbours import TensorScreen
from gpucluster.backend.simd.compiler import StagedArray, compiled, launch
from gpucluster.backend.simd.lanes import lane_bits
from gpucluster.backend.simd.panels import Precision
from gpucluster.backend.simd.staging import (
    INT64,
    Pointer,
    Value,
    Variable,
    count_bits,
    loop,
    loop_while,
    minimum,
    when,
    where,
)


class Targets(NamedTuple):
    d: Any
    X: Any  # (n, d), flat


class Picks(NamedTuple):
    """Arrays are flat, and by default have the dtype of the rows."""

    queries: Any  # (m,) int64
    scores: Any  # (m, n filled up to whole vectors, with infinity)
    positions: Any  # (m, count) int64 out: those of the lowest finite scores, or else 0
    squares: Any  # (m, count) out: their squared distances
    worst: Any  # (m,) out: the highest of those scores


class SimdScreen(TensorScreen):
    def _picked(self, queries: np.ndarray, scores: np.ndarray, count: int) -> tuple[Any, ...]:
        """Return the last three arrays of `Picks`."""
        X, m = self.X, len(queries)
        out = np.empty((m, count), np.int64), np.empty((m, count), X.dtype), np.empty(m, X.dtype)
        picks = Picks(*(array.ravel() for array in (queries.astype(np.int64), scores, *out)))
        table = Targets(X.shape[1], X.ravel())
        launch(compiled(select_rows, Precision(X.dtype.name), picks, table), table, picks)
        return out


def select_rows(precision: Precision, _: StagedArray, picks: Picks, table: Targets) -> Value:
    m, lanes, rest = picks.queries.size, precision.lanes, Variable(0)
    n, count = picks.scores.size // m, picks.positions.size // m
    for i in loop(0, m):
        scores, rows = picks.scores + i * n, picks.positions + i * count
        heap = picks.squares + i * count  # of scores at first, with the highest on top
        for place in loop(0, count):
            heap[place], rows[place] = math.inf, 0
        for start in loop(0, n, lanes):
            rest.set(lane_bits(scores.load(start, lanes) < heap[0]))
            for _lane in loop_while(lambda: rest > 0):
                row = start + count_bits((rest & (0 - rest)) - 1)
                with when(scores[row] < heap[0]):
                    _replace_top(heap, rows, count, scores[row], row)
                rest.set(rest & (rest - 1))
        picks.worst[i], x = heap[0], table.X + picks.queries[i] * table.d
        for place in loop(0, count):
            heap[place] = _square(precision, x, table.X + rows[place] * table.d, table.d)
    return Value(INT64(0))


def _replace_top(heap: Pointer, rows: Pointer, count: Value, score: Value, row: Value) -> None:
    place, child = Variable(0), Variable(0)

    def must_sink() -> Value:
        left, right = (minimum(2 * place + side, count - 1) for side in (1, 2))
        child.set(where(heap[right] > heap[left], right, left))
        return (2 * place + 1 < count) & (heap[child] > score)

    for _ in loop_while(must_sink):
        heap[place], rows[place] = heap[child], rows[child]
        place.set(child)
    heap[place], rows[place] = score, row


def _square(precision: Precision, x: Pointer, y: Pointer, d: Value) -> Value:
    return precision.sum_of_squares(lambda a, n: x.load(a, n) - y.load(a, n), d)
