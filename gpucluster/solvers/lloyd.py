"""Lloyd's k-means algorithm."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpucluster.backend.records import Array, Centres, Moments, Population
from gpucluster.data import Chunk, Rows
from gpucluster.solvers.iteration import Run, Schedule, iterate
from gpucluster.solvers.sphere import projected

TINY = float(np.finfo(np.float64).tiny)  # stands in for a count of zero, under a sum of zero


def mean_shifts(xp: Any, moments: Moments) -> Array:
    """Return the ``(P, K, d)`` steps from the centres to their rows' means; zero if it has none."""
    return moments.first / xp.maximum(moments.counts, TINY)[..., None]


def lloyd(rows: Rows, centres: Centres, schedule: Schedule, *, reseed: bool = True) -> Run[Centres]:
    """Move every centre to the mean of its rows until the models settle.

    A model is done when its centres' squared moves add up to at most ``schedule.tol`` times the
    columns' mean variance, or when none moves by more than rounding: its labels then repeat.
    With `reseed` an empty cluster takes over the worst-fitted row; without, it stays put.
    """
    xp, rounding = rows.xp, rounding_moves(rows)
    small = (schedule.tol or 0) * float(rows.summary.variance.mean())
    near = max(small, centres.points.shape[1] * _most_rounding(rows))

    def step(centres: Centres) -> tuple[Centres, Array | None]:
        sums = rows.assign(centres)
        if rows.reading.spherical:
            sums = projected(xp, centres, sums)
        counts = sums.moments.counts
        if reseed and xp.count_nonzero(counts) < xp.count_nonzero(centres.active):
            shifts = _reseeding_shifts(rows, centres, sums.moments)
        else:
            shifts = mean_shifts(xp, sums.moments)
        if schedule.tol is None:
            return centres.moved(shifts), None
        total_moves = xp.einsum("pkd,pkd->p", shifts, shifts)
        if near == small:
            return centres.moved(shifts), total_moves <= small
        if not xp.count_nonzero(total_moves <= near):  # spares most steps the finer test
            return centres.moved(shifts), None
        noise = rounding(centres.points, sums.squares / xp.maximum(counts, TINY))
        settled = (_squared_lengths(xp, shifts) <= noise).all(axis=1)
        return centres.moved(shifts), settled | (total_moves <= small)

    return iterate(rows.backend, centres.map(rows.backend.upload), step, schedule)


def rounding_moves(rows: Rows) -> Callable[[Array, Array], Array]:
    """Return a bound on the squared moves that rounding alone causes.

    It is a function of the ``(P, K, d)`` centres and their rows' mean squared distances.
    """
    xp, eps = rows.xp, float(np.finfo(rows.dtype).eps)
    offset = rows.backend.upload(rows.offset)

    def bound(points: Array, spreads: Array) -> Array:
        magnitudes = _squared_lengths(xp, points - offset) + spreads
        return (2 * eps) ** 2 * magnitudes + 2.0**-104 * _squared_lengths(xp, points)

    return bound


def _most_rounding(rows: Rows) -> float:
    """Return a value that `rounding_moves` exceeds for no centre among the rows."""
    summary, eps = rows.summary, float(np.finfo(rows.dtype).eps)
    reach = abs(summary.mean - rows.offset) + np.sqrt(summary.variance * summary.n_observations)
    return float(20 * eps**2 * reach @ reach + 2.0**-103 * summary.mean @ summary.mean)


def _squared_lengths(xp: Any, vectors: Array) -> Array:
    return xp.einsum("pkd,pkd->pk", vectors, vectors)


@dataclass(frozen=True, eq=False)
class WorstRows(Population):
    """For each model, M rows that lie far from their centres."""

    costs: Array  # (P, M)
    labels: Array  # (P, M)
    weights: Array  # (P, M)
    points: Array  # (P, M, d)

    def worst(self, xp: Any, count: int) -> Self:
        models = xp.arange(len(self))[:, None]
        order = xp.argsort(-self.costs, axis=1)[:, :count]
        return self.map(lambda array: array[models, order])


def worst_rows(rows: Rows, centres: Centres, count: int) -> WorstRows:
    """Return each model's `count` rows that are farthest from their centres, farthest first."""

    def of_tile(tile: Chunk) -> WorstRows:
        xp, scores = tile.backend.xp, tile.assign_rows(centres)
        costs = scores.costs * (tile.weights > 0)
        if centres.masks is not None:
            costs *= tile.backend.upload(centres.masks[:, tile.span])
        far = xp.argpartition(-costs, min(count, len(tile)) - 1, axis=1)[:, :count]
        at = xp.arange(len(costs))[:, None], far
        return WorstRows(costs[at], scores.labels[at], tile.weights[far], tile.take(far))

    first, *rest = rows.reduce(lambda chunk: [of_tile(tile) for tile in chunk.tiles(len(centres))])
    joined = first.map(lambda *arrays: rows.xp.concatenate(arrays, axis=1), *rest)
    return joined.worst(rows.xp, count)


def _reseeding_shifts(rows: Rows, centres: Centres, moments: Moments) -> Array:
    """Return the centres' steps after each empty cluster has taken a far row from another."""
    xp = rows.xp
    empty = centres.active & (moments.counts == 0)
    far = worst_rows(rows, centres, int(empty.sum(axis=1).max()))
    rank = xp.cumsum(empty, axis=1) - 1
    # (P, K, M): the weight that cluster k gains or loses with far row m. A row that sits on its
    # centre stays: there are then fewer distinct rows than clusters.
    takes = empty[..., None] & (rank[..., None] == xp.arange(far.costs.shape[1]))
    takes &= far.costs[:, None] > 0
    owns = far.labels[:, None] == xp.arange(empty.shape[1])[:, None]
    gains = (takes.astype(np.float64) - (owns & takes.any(axis=1)[:, None])) * far.weights[:, None]
    counts = moments.counts + gains.sum(axis=2)
    first = moments.first + gains @ far.points - gains.sum(axis=2)[..., None] * centres.points
    kept = counts > 1e-6 * moments.counts  # more than rounding leaves of a cluster's only row
    return mean_shifts(xp, Moments(counts, first * kept[..., None]))
