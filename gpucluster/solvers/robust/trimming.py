"""Which rows a robust fit leaves out: those that cost at least a cutoff."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Self

import numpy as np

from gpucluster.backend.records import Array, Centres, Population
from gpucluster.data import Chunk, Rows
from gpucluster.data.rows import PerRow
from gpucluster.solvers.fuzzy import fuzzy_cmeans
from gpucluster.solvers.iteration import Schedule, iterate

DIGIT_BITS = 16
CUTOFF_TOL = 1e-3
QUOTA_MARGIN = 1e-3  # in rows, for the rounding in a sum of weights


@dataclass(frozen=True, eq=False)
class Split(Population):
    cutoffs: Array  # (P,)
    losses: Array  # (P,): the kept rows' costs, plus any penalty for the others


class Trimming(ABC):
    """A rule for the best rows to keep."""

    price: float
    """What trimming a row of weight 1 adds to the loss."""

    @abstractmethod
    def split(self, xp: Any, costs: Array, weights: Array) -> Split:
        """Divide rows with ``(P, n)`` costs and ``(n,)`` weights into kept and trimmed."""


@dataclass(frozen=True)
class Penalty(Trimming):
    """Trimming a row has a fixed price, so it pays for any row that costs more."""

    price: float

    def split(self, xp: Any, costs: Array, weights: Array) -> Split:
        cutoffs = xp.full(len(costs), self.price, np.float64)
        return Split(cutoffs, _capped_totals(xp, costs, weights, cutoffs))


@dataclass(frozen=True)
class Quota(Trimming):
    """The costliest rows go, up to a total weight. Rows of equal cost stay together."""

    weight: float
    price: float = 0.0

    @classmethod
    def of(cls, rows: Rows, count: float) -> Self:
        """Return the quota that trims this many observations."""
        return cls((count + QUOTA_MARGIN) * rows.summary.row_weight if count else 0.0)

    def split(self, xp: Any, costs: Array, weights: Array) -> Split:
        models, order = xp.arange(len(costs)), xp.argsort(-costs, axis=1)
        within = xp.cumsum(weights[order[:, :-1]], axis=1, dtype=np.float64) <= self.weight
        last_kept = costs[models, order[models, within.sum(axis=1)]].astype(np.float64)
        first_trimmed = xp.where(costs > last_kept[:, None], costs, xp.inf).min(axis=1)
        # The row on the boundary counts in part, so that all models keep the same weight.
        losses = _capped_totals(xp, costs, weights, last_kept) - last_kept * self.weight
        return Split(_between(xp, last_kept, first_trimmed, costs.dtype), losses)

    def cutoff(self, rows: Rows, costs_of: PerRow) -> float:
        """Find one model's cutoff on any number of rows, in five passes of bounded memory.

        Positive floats are ordered as their bits are, so the cost of the last kept row can be
        found a digit at a time.
        """
        bits, left = 0, self.weight
        for shift in range(63 - DIGIT_BITS, -DIGIT_BITS, -DIGIT_BITS):
            steps = np.arange((1 << (DIGIT_BITS + min(shift, 0))) + 1, dtype=np.uint64)
            keys = np.uint64(bits) + (steps << np.uint64(max(shift, 0)))
            edges = np.minimum(keys, np.float64(np.inf).view(np.uint64)).view(np.float64)
            above = rows.backend.download(rows.reduce(partial(_weight_above, costs_of, edges)))
            digit = int((above[1:] > left).sum())
            bits, left = int(keys[digit]), left - above[digit + 1]
        last_kept = edges[digit]

        def next_cost(tile: Chunk) -> float:
            xp, costs = tile.backend.xp, costs_of(tile).astype(np.float64)
            return float(xp.where(costs > float(last_kept), costs, xp.inf).min())

        first_trimmed = min(rows.reduce(lambda chunk: list(map(next_cost, chunk.tiles(1)))))
        return float(_between(np, last_kept, first_trimmed, rows.dtype))


def concentrate(
    rows: Rows,
    centres: Centres,
    m: float,
    cutoffs_of: Callable[[Centres], Array],
    schedule: Schedule,
    n_rounds: int,
) -> Centres:
    """Alternate choosing cutoffs and fuzzy c-means on the rows below them, until they settle."""

    def cut(centres: Centres) -> Centres:
        return replace(centres, cutoffs=rows.backend.upload(cutoffs_of(centres)))

    def step(before: Centres) -> tuple[Centres, Array]:
        after = cut(fuzzy_cmeans(rows, before, m, schedule).state)
        assert before.cutoffs is not None
        return after, abs(after.cutoffs - before.cutoffs) <= CUTOFF_TOL * before.cutoffs

    start = cut(centres.map(rows.backend.upload))
    return iterate(rows.backend, start, step, Schedule(n_rounds)).state


def _capped_totals(xp: Any, costs: Array, weights: Array, caps: Array) -> Array:
    return xp.einsum("pn,n->p", xp.minimum(costs, caps[:, None]), weights.astype(np.float64))


def _between(xp: Any, last_kept: Array, first_trimmed: Array, dtype: np.dtype) -> Array:
    """Return a finite cutoff that lies as far as it can from the rows on either side."""
    middle = (last_kept + first_trimmed) / 2
    return xp.minimum(
        xp.where(middle > last_kept, middle, first_trimmed), float(np.finfo(dtype).max)
    )


def _weight_above(costs_of: PerRow, edges: np.ndarray, chunk: Chunk) -> Array:
    """Sum the weights of the rows that cost at least each edge, and less than the last."""
    xp, bounds = chunk.backend.xp, chunk.backend.upload(edges)

    def of_tile(tile: Chunk) -> Array:
        costs = costs_of(tile).astype(np.float64)
        inside = xp.flatnonzero((costs >= bounds[0]) & (costs < bounds[-1]))
        order = inside[xp.argsort(-costs[inside])]
        totals = xp.concatenate(
            [xp.zeros(1), xp.cumsum(tile.weights[order], axis=0, dtype=np.float64)]
        )
        return totals[xp.searchsorted(-costs[order], -bounds, side="right")]

    return reduce(operator.add, map(of_tile, chunk.tiles(4)))
