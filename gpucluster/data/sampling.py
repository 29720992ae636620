"""A bounded, weighted sample that stands in for all rows.

Row i is drawn with chance min(1, bulk_i + (remoteness_i / threshold)^2), and its weight is divided
by that chance, so that sums over the sample estimate those over all rows without bias.

- The bulk term spends half of the draws by weight, and a quarter evenly on the rows that have any.
- Remoteness is the squared distance to the nearest of a few pilot rows, times the root of the
  weight. The threshold is wherever the sample is full, as in priority sampling (Duffield, Lund
  and Thorup). So the remotest rows are all kept, and a wild one takes no more than its own place.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpucluster.backend.formulas import inverse_cdf
from gpucluster.backend.records import Array, Block, Centres, Record
from gpucluster.data.chunk import Chunk
from gpucluster.data.local import ResidentRows
from gpucluster.data.rows import Rows

PILOT_ROUNDS = 6
MOST_PILOTS_A_ROUND = 8
ROWS_PER_PILOT = 128  # of the sample
RARE_ROWS = 8
"""So few rows of the probe may be chance, and say nothing of how many like them there are."""
SPARSE_ROWS = 32
"""A pilot whose rows would have fewer bulk draws is dropped, so that they count as remote."""


@dataclass(frozen=True, eq=False)
class Candidates(Record):
    """Rows that may be drawn: each is if its priority is above the final threshold."""

    positions: Array
    priorities: Array  # infinite if the bulk term alone draws it
    bulk: Array
    remoteness: Array


@dataclass(frozen=True, eq=False)
class Lottery:
    """What decides each row's draw. It does not depend on how the rows are chunked."""

    units: np.ndarray
    pilots: Centres  # in those units
    least_threshold: Array
    per_weight: float
    per_row: float
    n_certain: int  # rows at the start that are drawn whatever their weight
    key: int

    def candidates(self, tile: Chunk) -> Candidates:
        xp, weights = tile.backend.xp, tile.block.weights
        positions = xp.arange(tile.span.start, tile.span.stop)
        remoteness = _remoteness(tile.rescaled(self.units), self.pilots)
        if weights is None:
            bulk = xp.full(len(tile), self.per_weight + self.per_row)
        else:
            bulk = weights.astype(np.float64) * self.per_weight + (weights > 0) * self.per_row
        bulk[: max(0, self.n_certain - tile.start)] = 1
        shortfalls = _uniforms(positions, self.key) - bulk
        roots = xp.sqrt(xp.maximum(shortfalls, 0))
        least = tile.backend.upload(self.least_threshold)
        (kept,) = ((shortfalls <= 0) | (remoteness > least * roots)).nonzero()
        roots, remoteness = roots[kept], remoteness[kept]
        priorities = xp.where(roots > 0, remoteness / xp.where(roots > 0, roots, 1), xp.inf)
        return Candidates(positions[kept], priorities, bulk[kept], remoteness)


def importance_sample(
    rows: Rows, size: int, rng: np.random.Generator, least: int = 1
) -> ResidentRows:
    """Draw up to `size` rows, but no fewer than `least`, which raises `size` if need be."""
    size = max(size, 8 * least)
    if rows.n_rows <= size:
        return rows if isinstance(rows, ResidentRows) else _gather(rows, np.arange(rows.n_rows))
    xp, lottery = rows.xp, _plan(rows, size, least, rng)
    first, *rest = rows.reduce(lambda c: list(map(lottery.candidates, c.tiles(c.row_values))))
    drawn = first.map(lambda *parts: xp.concatenate(parts), *rest)
    threshold = lottery.least_threshold
    if len(drawn.positions) > size:
        order = xp.argsort(-drawn.priorities)
        threshold, best = drawn.priorities[order[size]], xp.sort(order[:size])
        drawn = drawn.map(lambda array: array[best])
    ratios = xp.minimum(drawn.remoteness, threshold) / xp.maximum(threshold, np.finfo(float).tiny)
    ratios = xp.where(drawn.remoteness > threshold, 1, ratios)
    return _gather(rows, drawn.positions, xp.minimum(drawn.bulk + ratios**2, 1))


def _gather(rows: Rows, positions: Array, chances: Array | None = None) -> ResidentRows:
    """Bring rows here, weighted for the `chances` that they were drawn with."""
    block, summary = rows.visit(positions, lambda chunk: chunk.block), rows.summary
    if chances is not None:
        weights = (1 if block.weights is None else block.weights) / chances
        noise = float(((weights / summary.weight) ** 2 * (1 - chances)).sum())
        summary = replace(summary, n_effective=1 / (1 / summary.n_effective + noise))
        block = Block(block.X, weights.astype(rows.dtype))
    offset = rows.backend.upload(rows.offset.astype(np.float64))
    sample = ResidentRows(
        Chunk(rows.backend, block, offset, has_missing=rows.has_missing), rows.offset
    )
    sample.summary, sample.units, sample.reading = summary, rows.units, rows.reading
    return sample


def _plan(rows: Rows, size: int, least: int, rng: np.random.Generator) -> Lottery:
    units, share = rows.units, size / rows.n_rows
    per_round = int(np.clip(size // (ROWS_PER_PILOT * PILOT_ROUNDS), 1, MOST_PILOTS_A_ROUND))
    levels = rng.random((PILOT_ROUNDS, 1, per_round))

    def survey(probe: Chunk) -> tuple[Centres, Array]:
        probe = probe.rescaled(units)
        pilots = _pilots(probe, levels, max(RARE_ROWS, SPARSE_ROWS * len(probe) / size))
        # Twice the places that the bulk leaves, so that the sample nearly always fills up.
        n_wanted = len(probe) * share / 2
        return pilots, _threshold(probe.backend.xp, _remoteness(probe, pilots), n_wanted)

    n_weighted = rows.census.n_weighted
    return Lottery(
        units,
        *rows.probe(survey),
        per_weight=size / 2 / rows.summary.weight,
        per_row=1.0 if n_weighted <= size - least else size / 4 / n_weighted,
        n_certain=least if n_weighted < least else 0,
        key=int(rng.integers(1 << 62)),
    )


def _pilots(probe: Chunk, levels: np.ndarray, least_rows: float) -> Centres:
    """Spread pilots over the probe as k-means++ would, a few at a time. Keep the well attended."""
    xp = probe.backend.xp
    counted = (probe.weights > 0)[None]
    mass, points = counted.astype(np.float64), xp.empty((1, 0, probe.block.X.shape[1]))
    for some in probe.backend.upload(levels):
        points = xp.concatenate([points, probe.take(inverse_cdf(xp, mass, some))], axis=1)
        scores = probe.assign_rows(Centres(points, xp.ones(points.shape[:2], bool)))
        mass = scores.costs * counted
    counts = ((scores.labels == xp.arange(points.shape[1])[:, None]) & counted).sum(axis=1)
    return Centres(points, (counts >= xp.minimum(counts.max(), least_rows))[None])


def _remoteness(chunk: Chunk, pilots: Centres) -> Array:
    costs, weights = chunk.assign_rows(pilots).costs[0].astype(np.float64), chunk.block.weights
    return costs if weights is None else costs * chunk.backend.xp.sqrt(weights)


def _threshold(xp: Any, remoteness: Array, n_wanted: float) -> Array:
    """Solve sum min(1, (remoteness / t)^2) = `n_wanted` for t, without the rarest rows.

    If the j remotest are certain, t^2 is the others' sum of squares over `n_wanted` - j. Every
    other j gives a larger value.
    """
    ascending = xp.sort(remoteness)[:-RARE_ROWS]
    unit = xp.maximum(ascending[-1], np.finfo(float).tiny)
    n_choices = min(int(np.ceil(n_wanted)), len(ascending))
    others = xp.cumsum((ascending / unit) ** 2, axis=0)[::-1][:n_choices]
    return unit * xp.sqrt((others / (n_wanted - xp.arange(n_choices))).min())


def _uniforms(positions: Array, key: int) -> Array:
    """Return a number in (0, 1] for each position.

    Steps of the golden ratio cover the interval more evenly than independent draws.
    """
    turns = (positions.astype(np.uint64) + np.uint64(key)) * np.uint64(0x9E3779B97F4A7C15)
    return ((turns >> np.uint64(11)).astype(np.int64) + 1) * 2.0**-53
