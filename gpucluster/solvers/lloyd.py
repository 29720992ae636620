"""Lloyd's k-means algorithm."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpucluster.backend.records import Array, AssignSums, Centres, FuzzySums, Moments, Population
from gpucluster.backend.states import PHASE, RUNNING, SPENT, STALLED, Descent, Moving, Stopping
from gpucluster.data import Chunk, Rows
from gpucluster.solvers.iteration import Run, Schedule, descend, repeated


def lloyd(rows: Rows, centres: Centres, schedule: Schedule, *, reseed: bool = True) -> Run[Centres]:
    """Move every centre to the mean of its rows until the models settle.

    A model is done when its centres' squared moves add up to at most ``schedule.tol`` times the
    columns' mean variance, or when none moves by more than rounding: its labels then repeat.
    With `reseed` an empty cluster takes over the worst-fitted row; without, it stays put.
    """
    stopping = schedule.stopping(float(rows.summary.variance.mean()))
    rule = moving(rows, stopping, stall=reseed)
    return move_centres(rows, centres, repeated(rows, "assign"), rule, schedule)


def moving(rows: Rows, stopping: Stopping, *, stall: bool = False) -> Moving:
    """Return the rule by which centres move among these rows."""
    offset, eps = rows.backend.upload(rows.offset.astype(np.float64)), np.finfo(rows.dtype).eps
    return Moving(stopping, offset, float(eps), stall, rows.reading.spherical)


def move_centres(
    rows: Rows,
    centres: Centres,
    measure: Callable[[Centres], AssignSums | FuzzySums],
    rule: Moving,
    schedule: Schedule,
) -> Run[Centres]:
    """Alternate the pass `measure` and the backend's move, and reseed the models that stall."""
    backend, start = rows.backend, centres.map(rows.backend.upload)

    def step(before: Descent) -> Descent:
        return backend.move(before, measure(before.centres), rule)

    def reseed(stalled: Descent) -> Descent:
        """Take the step of the stalled models alone."""
        status = backend.download(stalled.status).copy()
        resumed = status[:, PHASE] == STALLED
        status[:, PHASE] = np.where(resumed, RUNNING, SPENT)
        centres = replace(stalled.centres, active=stalled.slots)
        sums = measure(centres)
        sums = replace(sums, moments=_reseeded(rows, centres, sums.moments))
        before = Descent(centres, stalled.slots, backend.upload(status))
        after = backend.move(before, sums, replace(rule, stall=False))
        return Descent(
            centres.at(after.centres.points, after.centres.active | stalled.centres.active),
            stalled.slots,
            rows.xp.where(backend.upload(resumed)[:, None], after.status, stalled.status),
        )

    shape, rescue = (start.active.shape[1], None), reseed if rule.stall else None
    run = descend(rows, Descent(start, start.active), step, schedule, shape, rescue)
    return Run(start.at(run.state.centres.points, start.active), run.n_iter, run.converged)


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
        if tile.backend.on_device:  # where a sort is precompiled, and a partition is not
            far = xp.argsort(-costs, axis=1)[:, :count]
        else:
            far = np.argpartition(-costs, min(count, len(tile)) - 1, axis=1)[:, :count]
        at = xp.arange(len(costs))[:, None], far
        return WorstRows(costs[at], scores.labels[at], tile.weights[far], tile.take(far))

    first, *rest = rows.reduce(lambda chunk: [of_tile(tile) for tile in chunk.tiles(len(centres))])
    joined = first.map(lambda *arrays: rows.xp.concatenate(arrays, axis=1), *rest)
    return joined.worst(rows.xp, count)


def _reseeded(rows: Rows, centres: Centres, moments: Moments) -> Moments:
    """Return the moments after each empty cluster has taken a far row from another."""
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
    return Moments(counts, first * kept[..., None])
