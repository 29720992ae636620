"""Starting centres for a population. A model's do not depend on how many models follow it."""

import numpy as np

from gpucluster.backend.formulas import inverse_cdf
from gpucluster.backend.memory import spans
from gpucluster.backend.records import Array, Centres
from gpucluster.data import Chunk, ResidentRows, Rows, importance_sample
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.starts.pools import pooled_seeds, sketched

SEEDING_ROWS = 1 << 15
SEEDING_VALUES = 1 << 23
SEEDING_ROWS_PER_CLUSTER = 16
FEWEST_POOLED, LEAST_POOLED_WORK = 64, 1 << 27
"""From this many centres, and this many multiply-adds in a pass, they are added in batches."""
DEVICE_FACTOR = 16
"""On that work. Batches cost each model hundreds of launches, and fused seeding costs a whole
population two for each centre, so a device takes them only where they save much arithmetic."""


def seeding_sample(rows: Rows, n_clusters: int, rng: np.random.Generator) -> ResidentRows:
    """Return the rows to seed from: all of them, or a sample where that saves work."""
    affordable = (
        SEEDING_ROWS if rows.sparse else min(SEEDING_ROWS, SEEDING_VALUES // rows.n_features)
    )
    size = max(affordable, SEEDING_ROWS_PER_CLUSTER * n_clusters)
    return importance_sample(rows, size, rng, n_clusters)


def first_slots(rows: Rows, sizes: np.ndarray) -> Array:
    """Return the ``(P, K)`` active slots of models with these numbers of clusters."""
    return rows.backend.upload(np.arange(sizes.max()) < sizes[:, None])


def random_rows(rows: Rows, sizes: np.ndarray, rng: np.random.Generator) -> Centres:
    """Give model p ``sizes[p]`` different rows as centres, drawn in proportion to their weight."""
    n_slots = int(sizes.max())
    sample = seeding_sample(rows, n_slots, rng)
    chunk, xp = sample.chunk, rows.xp
    weights = chunk.weights.astype(np.float64)
    positions = []
    # The first arrivals of a race with exponential times are a weighted draw without replacement.
    for models in spans(len(sizes), len(chunk), rows.backend.tile_values()):
        times = rows.backend.upload(rng.exponential(size=(len(sizes[models]), len(chunk))))
        positions.append(xp.argsort(-weights / times, axis=1)[:, :n_slots])
    return Centres(chunk.take(xp.concatenate(positions)), first_slots(rows, sizes))


def kmeans_plus_plus(
    rows: Rows,
    sizes: np.ndarray,
    rng: np.random.Generator,
    cap: float = np.inf,
    clock: Clock | None = None,
) -> Centres:
    """Give model p ``sizes[p]`` centres by greedy k-means++ (Arthur and Vassilvitskii).

    No squared distance counts for more than `cap`, which keeps outliers from drawing the centres.
    Many centres are added in batches: see `pools`.
    Once the `clock` runs out, the centres still missing are drawn all at once.
    """
    n_slots = int(sizes.max())
    chunk = seeding_sample(rows, n_slots, rng).chunk
    xp, clock = rows.xp, clock or Clock()
    if _pays_to_pool(chunk, n_slots):
        narrow = sketched(chunk, rows.summary.variance, rng)
        seeds = (pooled_seeds(narrow, int(size), rng, cap, clock) for size in sizes)
        points = [chunk.take(own[xp.arange(n_slots) % len(own)])[None] for own in seeds]
    else:
        levels = rng.random((len(sizes), n_slots, 2 + int(np.log(n_slots))))
        held = levels.shape[2] * max(len(chunk), rows.n_features)
        batches = spans(len(sizes), held, rows.backend.tile_values())
        points = [_spread_out(chunk, levels[models], cap, clock) for models in batches]
    return Centres(xp.concatenate(points) if points[1:] else points[0], first_slots(rows, sizes))


def _pays_to_pool(chunk: Chunk, n_slots: int) -> bool:
    fused_on_device = chunk.backend.on_device and not (chunk.sparse or chunk.has_missing)
    least = LEAST_POOLED_WORK * (DEVICE_FACTOR if fused_on_device else 1)
    return n_slots >= FEWEST_POOLED and len(chunk) * n_slots * (chunk.row_values + 16) >= least


def _spread_out(chunk: Chunk, levels: np.ndarray, cap: float, clock: Clock) -> Array:
    """Add centres in turn: the best of a few rows drawn by their squared distance to the rest."""
    xp, levels = chunk.backend.xp, chunk.backend.upload(levels)
    if not (chunk.sparse or chunk.has_missing or clock.expired):
        fused = chunk.backend.greedy_seeds(chunk.block, chunk.offset, levels, cap)
        if fused is not None:
            return fused
    weights, weighted = chunk.weights, chunk.block.weights is not None
    n_models, n_slots, n_trials = levels.shape
    models = xp.arange(n_models)
    points = xp.empty((n_models, n_slots, chunk.block.X.shape[1]))
    points[:, 0] = chunk.take(inverse_cdf(xp, weights[None], levels[None, :, 0, 0])[0])
    nearest = xp.minimum(chunk.squared_distances(points[:, 0]), cap)
    for slot in range(1, n_slots):
        mass = nearest * weights if weighted else nearest
        if clock.expired:
            points[:, slot:] = chunk.take(inverse_cdf(xp, mass, levels[:, slot:, 0]))
            break
        trials = chunk.take(inverse_cdf(xp, mass, levels[:, slot]))
        costs = chunk.squared_distances(trials.reshape(n_models * n_trials, -1))
        costs = costs.reshape(n_models, n_trials, -1)
        xp.minimum(costs, nearest[:, None], out=costs)
        totals = xp.einsum("ptn,n->pt", costs, weights) if weighted else xp.einsum("ptn->pt", costs)
        best = totals.argmin(axis=1)
        points[:, slot], nearest = trials[models, best], costs[models, best]
    return points
