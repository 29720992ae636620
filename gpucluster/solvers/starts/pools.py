"""k-means++ for many centres, in rounds that each keep the better half of a pool of drawn rows.

As in k-means|| (Bahmani and others), a round draws many rows at once by their squared distance to
the centres so far. One pass credits each with its gain: by how much it would lower the error of the
rows that are nearest to it. A draw that lies close to a better one would add little to it, so its
gain is scaled by their squared distance, as a share of its own to the centres.

All rounds together cost about three passes with a thousand centres, and more with fewer.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpucluster.backend.formulas import inverse_cdf
from gpucluster.backend.memory import spans
from gpucluster.backend.records import Array, Block, Centres, RowScores
from gpucluster.data import Chunk
from gpucluster.solvers.clock import Clock

POOL_FACTOR, SMALLEST_POOLS = 2, (96, 192)
"""A pool has this many draws for each centre to add, and for each of all the centres within these
bounds. The last rounds need that many to reach the few groups which still lack a centre."""
LAST_ROUND, LARGEST_ROUND = 12, 256
GROWTH = 3
SKETCH_WIDTH = 128


def sketched(chunk: Chunk, variances: np.ndarray, rng: np.random.Generator) -> Chunk:
    """Add wide rows' columns, with random signs, into a few that keep distances on average.

    This is a count sketch in which the columns of most variance share no place with each other.
    """
    xp, upload, X = chunk.backend.xp, chunk.backend.upload, chunk.block.X
    if chunk.sparse or chunk.has_missing or X.shape[1] < 2 * SKETCH_WIDTH:
        return chunk
    order = upload(np.argsort(-variances, kind="stable"))
    signs = upload(rng.choice(np.array([-1, 1], X.dtype), X.shape[1]))
    narrow = xp.zeros((len(X), SKETCH_WIDTH), X.dtype)
    for rows in spans(len(X), X.shape[1], chunk.backend.tile_values()):
        signed = X[rows].take(order, axis=1) * signs
        for columns in spans(X.shape[1], 1, SKETCH_WIDTH):
            narrow[rows, : columns.stop - columns.start] += signed[:, columns]
    return Chunk(chunk.backend, Block(narrow, chunk.block.weights), xp.zeros(SKETCH_WIDTH))


def pooled_seeds(
    chunk: Chunk, size: int, rng: np.random.Generator, cap: float, clock: Clock
) -> Array:
    """Return the positions of `size` rows that serve as one model's centres."""
    xp, weights = chunk.backend.xp, chunk.weights

    def draw(mass: Array, count: int) -> Array:
        return inverse_cdf(xp, mass[None], chunk.backend.upload(rng.random((1, count))))[0]

    chosen, smallest = [draw(weights, 1)], int(np.clip(POOL_FACTOR * size, *SMALLEST_POOLS))
    nearest = xp.minimum(_nearest(chunk, chunk.take(chosen[0])).costs, cap)
    for count in _rounds(size):
        if clock.expired:
            chosen.append(draw(nearest * weights, size - sum(map(len, chosen))))
            break
        pool = draw(nearest * weights, max(POOL_FACTOR * count, smallest))
        points = chunk.take(pool)
        offers = _nearest(chunk, points)
        gains = _totals(
            xp, offers.labels, xp.maximum(nearest - offers.costs, 0) * weights, len(pool)
        )
        apart = chunk.subset(pool).squared_distances(points)
        to_better = xp.where(gains[:, None] > gains, apart, nearest[pool]).min(axis=0)
        novelty = to_better / xp.maximum(nearest[pool], np.finfo(nearest.dtype).tiny)
        ranking = xp.argsort(-gains * novelty)
        chosen.append(pool[ranking[:count]])
        # Only a row whose best offer was good, and is now withdrawn, has to be measured again.
        kept = (xp.argsort(ranking) < count)[offers.labels]
        again = xp.flatnonzero(~kept & (offers.costs < nearest))
        nearest = xp.where(kept, xp.minimum(nearest, offers.costs), nearest)
        if len(again):
            costs = _nearest(chunk.subset(again), points[ranking[:count]]).costs
            nearest[again] = xp.minimum(nearest[again], costs)
    return xp.concatenate(chosen)


def _rounds(size: int) -> Iterator[int]:
    """Yield how many centres each round adds to the first.

    The last rounds are small, so that a few groups which still lack a centre are not passed over.
    """
    n_chosen = 1
    while left := size - n_chosen:
        count = min(GROWTH * n_chosen, LARGEST_ROUND, left if left <= LAST_ROUND else left // 2)
        n_chosen += count
        yield count


def _nearest(chunk: Chunk, points: Array) -> RowScores:
    return chunk.assign_rows(Centres(points[None], np.ones((1, len(points)), bool)))[0]


def _totals(xp: Any, labels: Array, values: Array, n_labels: int) -> Array:
    """Add the values by label. A device's ``bincount`` would add them in no fixed order."""
    order = xp.argsort(labels)
    running = xp.concatenate([xp.zeros(1), xp.cumsum(values[order], axis=0, dtype=np.float64)])
    return xp.diff(running[xp.searchsorted(labels[order], xp.arange(n_labels + 1))])
