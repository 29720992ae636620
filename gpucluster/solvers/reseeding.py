"""Each empty cluster takes over one of the rows that lie farthest from their centres."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpucluster.backend.formulas import in_ranges
from gpucluster.backend.records import (
    Array,
    AssignSums,
    Centres,
    Moments,
    Population,
    ReseedingSums,
)
from gpucluster.data import Chunk, Rows
from gpucluster.solvers.iteration import plain_chunk


def fused_reseeding(rows: Rows, n_slots: int) -> Callable[[Centres], ReseedingSums] | None:
    """Return a repeated assign pass that reseeds by itself, if the backend has one for the rows."""
    chunk = plain_chunk(rows)
    return rows.backend.reseeding_pass(chunk.block, chunk.offset, n_slots) if chunk else None


def with_reseeding(rows: Rows, centres: Centres, sums: AssignSums) -> AssignSums:
    """Return the sums of an assign pass with what its empty clusters take, if it has any."""
    backend, counts = rows.backend, rows.backend.download(sums.moments.counts)
    if np.count_nonzero(counts) == counts.size:
        return sums
    empty = backend.download(centres.active) & (counts == 0)
    if not len(needy := np.flatnonzero(empty.any(axis=1))):
        return sums
    at, gained = backend.upload(needy), sums.moments.map(rows.xp.zeros_like)
    some = gains(rows, centres[at], empty[needy])
    gained.counts[at], gained.first[at] = some.counts, some.first
    return ReseedingSums(sums.moments, sums.squares, gains=gained)


def gains(rows: Rows, centres: Centres, empty: np.ndarray) -> Moments:
    """Return what each cluster gains when the `empty` ones, in order, take the farthest rows."""
    xp, far = rows.xp, worst_rows(rows, centres, int(empty.sum(axis=1).max()))
    ranks = rows.backend.upload(np.where(empty, np.cumsum(empty, axis=1) - 1, -1))
    # (P, K, M): the weight that cluster k gains or loses with far row m. A row that sits on its
    # centre stays: there are then fewer distinct rows than clusters.
    takes = (ranks[..., None] == xp.arange(far.costs.shape[1])) & (far.costs[:, None] > 0)
    owns = far.labels[:, None] == xp.arange(empty.shape[1])[:, None]
    moved = (takes.astype(np.float64) - (owns & takes.any(axis=1)[:, None])) * far.weights[:, None]
    counts = moved.sum(axis=2)
    return Moments(counts, moved @ far.points - counts[..., None] * centres.points)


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
        weighty = tile.weights > 0
        if centres.ranges is not None:
            own = in_ranges(xp, centres.ranges, slice(0, scores.costs.shape[1]))[0]
            weighty = weighty[own]
        costs = scores.costs * weighty
        if centres.masks is not None:
            costs *= tile.backend.upload(centres.masks[:, tile.span])
        far = tile.backend.largest(costs, count)
        at = xp.arange(len(costs))[:, None], far
        far = far if centres.ranges is None else own[at]
        return WorstRows(costs[at], scores.labels[at], tile.weights[far], tile.take(far))

    def of_chunk(chunk: Chunk) -> list[WorstRows]:
        return list(map(of_tile, chunk.tiles(len(centres)) if centres.ranges is None else [chunk]))

    first, *rest = rows.reduce(of_chunk)
    joined = first.map(lambda *arrays: rows.xp.concatenate(arrays, axis=1), *rest)
    return joined.worst(rows.xp, count)
