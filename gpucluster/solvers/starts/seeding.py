"""Starting centres for a population. A model's do not depend on how many models follow it."""

import numpy as np

from gpucluster.backend.formulas import in_ranges, inverse_cdf
from gpucluster.backend.memory import spans
from gpucluster.backend.records import Array, Centres
from gpucluster.data import Chunk, ResidentRows, Rows, importance_sample
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.starts.pools import pooled_seeds, sketched

SEEDING_ROWS = 1 << 15
SEEDING_VALUES = 1 << 23
"""The most that seeds are drawn from, unless that leaves each cluster under its fewest rows."""
FEWEST_PER_CLUSTER, AMPLE_PER_CLUSTER, FEWEST_ROWS = 16, 64, 2048
SAMPLING_WORK = 1 << 24
"""Rows that a pass gets through in fewer multiply-adds are seeded sooner than they are sampled."""
FEWEST_POOLED, LEAST_POOLED_WORK = 64, 1 << 27
"""From this many centres, and this many multiply-adds in a pass, they are added in batches."""
DEVICE_FACTOR = 16
"""On that work. Batches cost each model hundreds of launches, and fused seeding costs a whole
population two for each centre, so a device takes them only where they save much arithmetic."""


def seeding_sample(rows: Rows, n_clusters: int, rng: np.random.Generator) -> ResidentRows:
    """Return the rows to seed from: all of them, or a sample where that saves work."""
    affordable = size = SEEDING_ROWS  # two sparse rows say little of each other, so many are needed
    if not rows.sparse:
        affordable = min(SEEDING_ROWS, SEEDING_VALUES // rows.n_features)
        size = min(affordable, max(FEWEST_ROWS, AMPLE_PER_CLUSTER * n_clusters))
    work = rows.n_rows * n_clusters * (rows.n_features + 16)
    if rows.n_rows <= affordable and (rows.n_rows <= 2 * size or work < SAMPLING_WORK):
        size = rows.n_rows
    size = max(size, FEWEST_PER_CLUSTER * n_clusters)
    return importance_sample(rows, size, rng, n_clusters, own_units=False)


def first_slots(rows: Rows, sizes: np.ndarray) -> Array:
    """Return the ``(P, K)`` active slots of models with these numbers of clusters."""
    return rows.backend.upload(np.arange(sizes.max()) < sizes[:, None])


def random_rows(rows: Rows, sizes: np.ndarray, rng: np.random.Generator) -> Centres:
    """Give model p ``sizes[p]`` different rows as centres, drawn in proportion to their weight."""
    n_slots = int(sizes.max())
    sample = seeding_sample(rows, n_slots, rng)
    chunk, xp = sample.chunk, rows.xp
    weights = xp.broadcast_to(chunk.weights, (len(sizes), len(chunk)))
    batches = spans(len(sizes), len(chunk), rows.backend.tile_values())
    positions = [_race(chunk, weights[models], n_slots, rng) for models in batches]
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
        levels = _levels(len(sizes), n_slots, rng)
        held = levels.shape[2] * max(len(chunk), rows.n_features)
        batches = spans(len(sizes), held, rows.backend.tile_values())
        points = [_spread_out(chunk, levels[models], cap, clock) for models in batches]
    return Centres(xp.concatenate(points) if points[1:] else points[0], first_slots(rows, sizes))


def seeds_in_ranges(
    chunk: Chunk, ranges: Array, n_clusters: int, spread: bool, rng: np.random.Generator
) -> Array:
    """Return ``(P, K, d)`` centres, each model's from its own range of rows.

    They are `spread` by greedy k-means++, or else random rows.
    """
    size = max(SEEDING_ROWS // 2, AMPLE_PER_CLUSTER * n_clusters)
    if chunk.block.weights is None and chunk.backend.line_length(chunk.block, ranges) >= 2 * size:
        chunk, ranges = _thinned(chunk, chunk.backend.download(ranges), size, rng)
    if spread:
        return _spread_out(chunk, _levels(len(ranges), n_clusters, rng), np.inf, Clock(), ranges)
    rows, weights = _own_rows(chunk, ranges)
    return chunk.take(
        chunk.backend.xp.take_along_axis(rows, _race(chunk, weights, n_clusters, rng), 1)
    )


def _thinned(
    chunk: Chunk, ranges: np.ndarray, size: int, rng: np.random.Generator
) -> tuple[Chunk, Array]:
    """Return one row from each of up to `size` equal parts of each range, and their new ranges."""
    lengths = ranges[:, 1] - ranges[:, 0]
    counts = np.minimum(lengths, size)
    stops, owners = counts.cumsum(), np.arange(len(ranges)).repeat(counts)
    places = np.arange(stops[-1]) - (stops - counts)[owners] + rng.random(stops[-1])
    rows = ranges[owners, 0] + (places * (lengths / counts)[owners]).astype(np.int64)
    thinned = chunk.subset(np.minimum(rows, ranges[owners, 1] - 1))
    return thinned, chunk.backend.upload(np.column_stack([stops - counts, stops]))


def _own_rows(chunk: Chunk, ranges: Array) -> tuple[Array, Array]:
    """Return the ``(P, n)`` positions and weights of each model's rows. Padding weighs nothing."""
    span = slice(0, chunk.backend.line_length(chunk.block, ranges))
    rows, seen = in_ranges(chunk.backend.xp, ranges, span)
    return rows, chunk.weights[rows] * seen


def _race(chunk: Chunk, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw `count` different places from each line of `weights`, in proportion to them.

    They are the first arrivals of a race with exponential times.
    """
    times = chunk.backend.upload(rng.exponential(size=weights.shape))
    return chunk.backend.xp.argsort(-weights / times, axis=1)[:, :count]


def _levels(n_models: int, n_slots: int, rng: np.random.Generator) -> np.ndarray:
    """Return a random number for each trial of greedy k-means++."""
    return rng.random((n_models, n_slots, 2 + int(np.log(n_slots))))


def _pays_to_pool(chunk: Chunk, n_slots: int) -> bool:
    fused_on_device = chunk.backend.on_device and not (chunk.sparse or chunk.has_missing)
    least = LEAST_POOLED_WORK * (DEVICE_FACTOR if fused_on_device else 1)
    return n_slots >= FEWEST_POOLED and len(chunk) * n_slots * (chunk.row_values + 16) >= least


def _spread_out(
    chunk: Chunk, levels: np.ndarray, cap: float, clock: Clock, ranges: Array | None = None
) -> Array:
    """Add centres in turn: the best of a few rows drawn by their squared distance to the rest."""
    xp, levels = chunk.backend.xp, chunk.backend.upload(levels)
    if not (chunk.sparse or chunk.has_missing or clock.expired):
        fused = chunk.backend.greedy_seeds(chunk.block, chunk.offset, levels, cap, ranges)
        if fused is not None:
            return fused
    (n_models, n_slots, _), d = levels.shape, chunk.block.X.shape[1]
    weights = chunk.weights[None] if ranges is None else _own_rows(chunk, ranges)[1]
    models = xp.arange(n_models)

    def draw(mass: Array, levels: Array) -> Array:
        places = inverse_cdf(xp, mass, levels)
        if ranges is not None:
            places = xp.minimum(ranges[:, :1] + places, ranges[:, 1:] - 1)
        return chunk.take(places)

    def distances(trials: Array) -> Array:
        alone = trials.reshape(-1, 1, d)
        own = None if ranges is None else xp.repeat(ranges, trials.shape[1], axis=0)
        costs = chunk.assign_rows(Centres(alone, np.ones((len(alone), 1), bool), ranges=own)).costs
        return costs.reshape(*trials.shape[:2], -1)

    points = xp.empty((n_models, n_slots, d))
    points[:, :1] = draw(weights, levels[:, 0, :1])
    nearest = xp.minimum(distances(points[:, :1])[:, 0], cap)
    for slot in range(1, n_slots):
        if clock.expired:
            points[:, slot:] = draw(nearest * weights, levels[:, slot:, 0])
            break
        trials = draw(nearest * weights, levels[:, slot])
        costs = distances(trials)
        xp.minimum(costs, nearest[:, None], out=costs)
        best = xp.einsum("ptn,pn->pt", costs, weights).argmin(axis=1)
        points[:, slot], nearest = trials[models, best], costs[models, best]
    return points
