"""A bounded, weighted sample that stands in for all rows.

Row i is drawn with chance min(1, bulk_i + (remoteness_i / threshold)^2), and its weight is divided
by that chance, so that sums over the sample estimate those over all rows without bias.

- The bulk term spends half of the draws by weight, and a quarter evenly on the rows that have any.
- Remoteness is the squared distance to the nearest of a few pilot rows, times the root of the
  weight. The threshold is wherever the sample is full, as in priority sampling (Duffield, Lund
  and Thorup). So the remotest rows are all kept, and an outlier takes no more than its own place.

The backend measures the rows and lists the candidates. The rest is arithmetic on a bounded number
of distances, which the host does, since a device would compile each of its operations.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpucluster.backend.formulas import inverse_cdf
from gpucluster.backend.lottery import Candidates, Odds, remoteness
from gpucluster.backend.records import Block, Centres
from gpucluster.data.chunk import Chunk
from gpucluster.data.local import ResidentRows
from gpucluster.data.rows import Rows
from gpucluster.data.summary import PROBE_ROWS, probe_positions

PILOT_ROUNDS = 6
MOST_PILOTS_A_ROUND = 8
ROWS_PER_PILOT = 128  # of the sample
RARE_ROWS = 8
"""So few rows of the probe may be chance, and say nothing of how many like them there are."""
SPARSE_ROWS = 32
"""A pilot whose rows would have fewer bulk draws is dropped, so that they count as remote."""


class Pilots(NamedTuple):
    """The means of a model, in place of pilot rows: the rows that it explains badly are remote."""

    scales: np.ndarray  # that divide the columns
    centres: Centres  # one model, among the divided rows


def importance_sample(
    rows: Rows,
    size: int,
    rng: np.random.Generator,
    least: int = 1,
    *,
    own_units: bool = True,
    pilots: Pilots | None = None,
) -> ResidentRows:
    """Draw up to `size` rows, but no fewer than `least`, which raises `size` if need be.

    Columns count in their `own_units`, or else as they are. That suits k-means, and costs far less.
    """
    size = max(size, 8 * least)
    if rows.n_rows <= size and isinstance(rows, ResidentRows):
        return rows
    units = rows.units if own_units else None
    if rows.n_rows <= size:
        return _gather(rows, units, np.arange(rows.n_rows))
    scales, given = pilots or (units, None)
    centres, odds = _plan(rows, scales, given, size, least, rng)

    def candidates(tile: Chunk) -> Candidates:
        costs = _in_units(tile, scales).assign_rows(centres).costs[0]
        return tile.backend.candidates(costs, tile.block.weights, tile.start, odds)

    def of_chunk(chunk: Chunk) -> list[Candidates]:
        return list(map(candidates, chunk.tiles(4 + (chunk.row_values if own_units else 4))))

    parts = rows.reduce(of_chunk)
    first, *rest = (part.map(rows.backend.download) for part in parts)
    drawn = first.map(lambda *arrays: np.concatenate(arrays), *rest)
    threshold = odds.least_threshold
    if len(drawn.positions) > size:
        order = np.argpartition(-drawn.priorities, size)
        threshold, best = drawn.priorities[order[size]], np.sort(order[:size])
        drawn = drawn.map(lambda array: array[best])
    ratios = np.minimum(drawn.remoteness, threshold) / max(threshold, np.finfo(float).tiny)
    ratios = np.where(drawn.remoteness > threshold, 1, ratios)
    return _gather(rows, units, drawn.positions, np.minimum(drawn.bulk + ratios**2, 1))


def _in_units(chunk: Chunk, units: np.ndarray | None) -> Chunk:
    return chunk if units is None else chunk.rescaled(units)


def _gather(
    rows: Rows, units: np.ndarray | None, positions: np.ndarray, chances: np.ndarray | None = None
) -> ResidentRows:
    """Bring rows here, weighted for the `chances` that they were drawn with."""
    block, summary = rows.visit(positions, lambda chunk: chunk.block), rows.summary
    if chances is not None:
        weights = (1 if block.weights is None else rows.backend.download(block.weights)) / chances
        noise = float(((weights / summary.weight) ** 2 * (1 - chances)).sum())
        summary = replace(summary, n_effective=1 / (1 / summary.n_effective + noise))
        block = Block(block.X, rows.backend.upload(weights.astype(rows.dtype)))
    offset = rows.backend.upload(rows.offset.astype(np.float64))
    sample = ResidentRows(
        Chunk(rows.backend, block, offset, has_missing=rows.has_missing), rows.offset
    )
    sample.summary, sample.reading = summary, rows.reading
    if units is not None:
        sample.units = units
    return sample


def _plan(
    rows: Rows,
    units: np.ndarray | None,
    known: Centres | None,
    size: int,
    least: int,
    rng: np.random.Generator,
) -> tuple[Centres, Odds]:
    """Return the pilots, in the columns' units, and the odds."""
    fraction = size / rows.n_rows
    per_round = int(np.clip(size // (ROWS_PER_PILOT * PILOT_ROUNDS), 1, MOST_PILOTS_A_ROUND))
    n_rounds, n_probed = PILOT_ROUNDS, PROBE_ROWS
    if units is None:  # more pilots than clusters would cost more than a step on all rows
        n_rounds, per_round = PILOT_ROUNDS // 2, min(2 * per_round, max(2, least // 3))
        n_probed = int(np.clip(size // 2, PROBE_ROWS // 4, PROBE_ROWS))
    levels = rng.random((n_rounds, 1, per_round))

    def survey(probe: Chunk) -> tuple[Centres, float]:
        probe, given = _in_units(probe, units), probe.block.weights
        weights = np.ones(len(probe)) if given is None else probe.backend.download(given)
        least_rows = max(RARE_ROWS, SPARSE_ROWS * len(probe) / size)
        pilots = known or _pilots(probe, weights > 0, levels, least_rows)
        costs = probe.backend.download(probe.assign_rows(pilots).costs[0])
        # Twice the places that the bulk leaves, so that the sample nearly always fills up.
        return pilots, _threshold(remoteness(costs, weights), len(probe) * fraction / 2)

    pilots, threshold = rows.visit(probe_positions(rows.n_rows, n_probed), survey)
    n_weighted = rows.census.n_weighted
    return pilots, Odds(
        threshold,
        per_weight=size / 2 / rows.summary.weight,
        per_row=1.0 if n_weighted <= size - least else size / 4 / n_weighted,
        n_certain=least if n_weighted < least else 0,
        key=int(rng.integers(1 << 62)),
    )


def _pilots(probe: Chunk, counted: np.ndarray, levels: np.ndarray, least_rows: float) -> Centres:
    """Spread pilots over the probe as k-means++ would, a few at a time. Keep the well attended."""
    backend, mass, positions = probe.backend, counted[None], np.empty((1, 0), np.int64)
    for some in levels:
        positions = np.concatenate([positions, inverse_cdf(np, mass, some)], axis=1)
        pilots = Centres(probe.take(backend.upload(positions)), np.ones(positions.shape, bool))
        scores = probe.assign_rows(pilots)
        mass = backend.download(scores.costs) * counted
    counts = np.bincount(backend.download(scores.labels)[0, counted], minlength=positions.size)
    return Centres(pilots.points, (counts >= min(counts.max(), least_rows))[None])


def _threshold(remoteness: np.ndarray, n_wanted: float) -> float:
    """Solve sum min(1, (remoteness / t)^2) = `n_wanted` for t, without the rarest rows.

    If the j remotest are certain, t^2 is the others' sum of squares over `n_wanted` - j. Every
    other j gives a larger value.
    """
    ascending = np.sort(remoteness)[:-RARE_ROWS]
    unit = max(ascending[-1], np.finfo(float).tiny)
    n_choices = min(int(np.ceil(n_wanted)), len(ascending))
    others = np.cumsum((ascending / unit) ** 2)[::-1][:n_choices]
    return float(unit * np.sqrt((others / (n_wanted - np.arange(n_choices))).min()))
