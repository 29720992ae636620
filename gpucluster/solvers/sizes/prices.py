"""Lloyd's algorithm with a price on each centre, which steers the clusters' sizes.

A row goes to the centre with the least |x - c|^2 + price. That is the plain squared distance
between (x, 0) and (c, sqrt(price)), so the usual assign pass serves, on rows with one more column.
The prices are the limits' Lagrange multipliers: positive at the upper limit, negative at the lower.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from gpucluster.backend.records import Array, AssignSums, Centres, Moments, Population
from gpucluster.backend.states import Descent
from gpucluster.backend.updates import TINY
from gpucluster.data import Chunk, Rows
from gpucluster.data.rows import PerRow
from gpucluster.solvers.iteration import Run, Schedule, iterate, repeated
from gpucluster.solvers.lloyd import moving

FASTER, SLOWER, LEAST_RATE = 1.2, 0.5, 1e-3
"""A price's rate grows while it keeps its direction, and shrinks when it turns, as in Rprop."""
PATIENCE = 5
"""The moves of the centres after which a cost that stands or wavers is taken to have settled."""


class Effort(NamedTuple):
    """How far prices are adjusted."""

    most_passes: int
    error: float  # the share of the rows that may still have to change cluster


ROUGH = Effort(16, 0.02)
"""Before a move. Centres that follow worse prices overshoot, as far as to swallow whole groups."""
FINE = Effort(40, 0.001)
"""Before an exact assignment, which costs much more for each row that it moves."""


class Limits(NamedTuple):
    """The fewest and the most rows that a cluster may have."""

    least: int
    most: int

    @classmethod
    def of(cls, min_size: int | None, max_size: int | None, n_rows: int, n_clusters: int) -> Self:
        """Return the tightest limits that these imply, or refuse them if they cannot be met."""
        least, most = int(min_size or 1), int(max_size or n_rows)
        if least > most and max_size:
            raise ValueError(f"min_size={least} is above max_size={most}. Lower it, or swap them.")
        if least * n_clusters > n_rows:
            raise ValueError(
                f"{n_clusters:,} clusters of min_size={least} need {least * n_clusters:,} rows, "
                f"but X has {n_rows:,}. Lower min_size to {n_rows // n_clusters}, or ask for fewer "
                "clusters."
            )
        if most * n_clusters < n_rows:
            raise ValueError(
                f"{n_clusters:,} clusters of max_size={most} hold {most * n_clusters:,} rows, but "
                f"X has {n_rows:,}. Raise max_size to {-(-n_rows // n_clusters)}, or ask for at "
                f"least {-(-n_rows // most):,} clusters."
            )
        others = n_clusters - 1
        return cls(max(least, n_rows - others * most), min(most, n_rows - others * least))


@dataclass(frozen=True, eq=False)
class Priced(Population):
    points: Array  # (P, K, d)
    prices: Array  # (P, K)
    rates: Array  # (P, K)
    changes: Array  # (P, K): of the prices, in the last step
    sums: Any  # of the last step, without the prices
    costs: Array  # (P,): the Lagrangian: at the right prices, the least sum of squares

    @classmethod
    def free(cls, xp: Any, points: Array) -> Self:
        zeros = xp.zeros(points.shape[:2])
        return cls(points, zeros, zeros + 1, zeros, None, xp.zeros(len(points)))


def lifted_rows(chunk: Chunk) -> Chunk:
    """Return the rows with a last column of zeros."""
    xp, X = chunk.backend.xp, chunk.block.X
    if chunk.sparse:
        X = replace(X, n_columns=X.n_columns + 1)
    else:
        X = xp.concatenate([X, xp.zeros((len(X), 1), X.dtype)], axis=1)
    offset = xp.concatenate([chunk.offset, xp.zeros(1)])
    return replace(chunk, block=replace(chunk.block, X=X), offset=offset)


def lifted_centres(xp: Any, points: Array, prices: Array) -> Centres:
    """Return the centres with their prices as a last column, for `lifted_rows`."""
    heights = xp.sqrt(prices - prices.min(axis=1, keepdims=True))
    return Centres(
        xp.concatenate([points, heights[..., None]], axis=2), xp.ones(prices.shape, bool)
    )


def cheapest(points: np.ndarray, prices: np.ndarray) -> PerRow:
    """Return the function that labels rows by one model's ``(K, d)`` centres and their prices."""
    centres = lifted_centres(np, points[None], prices[None])
    return lambda tile: lifted_rows(tile).assign_rows(centres).labels[0]


class Pricing:
    """Adjusts the prices of fixed centres, by projected ascent on the Lagrangian."""

    def __init__(self, rows: Rows, limits: Limits) -> None:
        self.rows, self.limits = rows, limits
        self._assign = repeated(rows.mapped(lifted_rows, np.pad(rows.offset, (0, 1))), "assign")

    def settle(self, models: Priced, effort: Effort) -> Priced:
        step = partial(self._step, effort.error)
        return iterate(self.rows.backend, models, step, Schedule(effort.most_passes)).state

    def _step(self, error: float, before: Priced) -> tuple[Priced, Array]:
        xp, weight = self.rows.xp, self.rows.summary.weight
        prices, (_, K, d) = before.prices, before.points.shape
        lifted = lifted_centres(xp, before.points, prices)
        sums = self._assign(lifted)
        counts, first = sums.moments.counts.copy(), sums.moments.first[..., :d].copy()
        squares = xp.maximum(sums.squares - counts * lifted.points[..., d] ** 2, 0)
        total = squares.sum(axis=1)
        over, under = counts - self.limits.most, counts - self.limits.least
        costs = total + (prices * xp.where(prices > 0, over, under)).sum(axis=1)

        spread = xp.maximum(total / weight, TINY**0.5)[:, None]
        # At a rate of 1, about the rise in price that drives one row out of a round cluster.
        pace = before.rates * spread * (K / weight / d**0.5)
        wanted = xp.maximum(prices + pace * over, 0) + xp.minimum(prices + pace * under, 0) - prices
        # A price of about D^2 holds a border D away. No step moves it by over half a deviation.
        reach = xp.sqrt(spread / d) * xp.sqrt(spread + abs(prices))
        cut = reach / xp.maximum(abs(wanted), reach)
        turn = xp.sign(wanted) * xp.sign(before.changes)
        rates = before.rates * cut * xp.where(turn > 0, FASTER, xp.where(turn < 0, SLOWER, 1))
        after = Priced(
            before.points,
            prices + wanted * cut,
            xp.maximum(rates, LEAST_RATE),
            wanted,
            AssignSums(Moments(counts, first), squares),
            costs,
        )
        return after, (abs(wanted) / pace).sum(axis=1) <= K / 2 + error * weight


@dataclass(frozen=True, eq=False)
class _Course(Population):
    models: Priced
    drift: Array  # (P,): the last change in the cost
    idle: Array  # (P,): by how many the moves that kept to no trend outnumber those that did


def priced_lloyd(pricing: Pricing, points: Array, schedule: Schedule) -> Run[Priced]:
    """Move the centres whenever the prices have settled, until the cost shows no trend.

    It rises while the prices build up, and then falls.
    """
    rows, xp, tol = pricing.rows, pricing.rows.xp, schedule.tol or 0
    rule = moving(rows, schedule.stopping(float(rows.summary.variance.mean())))

    def step(before: _Course) -> tuple[_Course, Array]:
        models = pricing.settle(before.models, ROUGH)
        centres = Centres(models.points, xp.ones(models.prices.shape, bool))
        moved = rows.backend.move(Descent(centres), models.sums, rule)
        drift = models.costs - before.models.costs
        trend = (abs(drift) > tol * models.costs) & ((drift > 0) == (before.drift > 0))
        idle = xp.maximum(before.idle + xp.where(trend, -1, 1), 0)
        done = moved.converged | (idle >= PATIENCE)
        return _Course(replace(models, points=moved.centres.points), drift, idle), done

    zeros = xp.zeros(len(points))
    first = _Course(Priced.free(xp, rows.backend.upload(points)), zeros, zeros)
    run = iterate(rows.backend, first, step, schedule)
    return Run(run.state.models, run.n_iter, run.converged)
