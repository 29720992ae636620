"""Take out of the rows what ties would add to the evidence for groups.

A repeated row is one piece of evidence, whether it is repeated by copies or by its weight.
Tied values within a column are spread out, as `spreading` says.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpucluster.autocluster.graph import FAR, LEAST_ROWS, N_LISTED, nearest_rows
from gpucluster.autocluster.repeats import Distinct, distinct_rows
from gpucluster.autocluster.spreading import Spread
from gpucluster.backend.records import Array, Block
from gpucluster.data import ResidentRows

N_NEIGHBOURS = 8


class Untied(NamedTuple):
    """The same rows twice."""

    real: ResidentRows
    spread: ResidentRows  # without ties within a column; `real` itself if it has none


def untied(
    sample: ResidentRows,
    scales: np.ndarray,
    size: int,
    rng: np.random.Generator,
    *,
    sampled: bool,
    always: bool = False,
) -> Untied:
    """Return up to about `size` rows with the same groups and no repeats.

    `scales` divide the columns for distances. If the rows are `sampled`, a heavy one stands for
    others like it, not for copies of itself. `always` is as in `Spread.of`.
    """
    backend, chunk = sample.backend, sample.chunk
    distinct = distinct_rows(chunk, scales)
    spread = Spread.of(chunk, scales, always=always)
    grid = spread is not None and (spread.up > 0).mean() > 0.5
    weights, copies, far = _evidence(sample, distinct, scales, sampled=sampled, grid=grid)
    copies = np.ceil(copies * min(1, size / copies.sum())).astype(int)
    positions = distinct.positions.repeat(copies)
    weights = (weights / copies).repeat(copies)
    if not spread and len(positions) == len(chunk) and sample.summary.weight == len(chunk):
        return Untied(sample, sample)

    chunk, before, total = chunk.subset(positions), sample.summary, float(weights.sum())
    summary = replace(
        before,
        weight=total,
        n_observations=total / before.row_weight,
        n_effective=min(before.n_effective, 1 / ((weights / total) ** 2).sum()),
    )

    def rows_at(X: Array) -> ResidentRows:
        block = Block(X, backend.upload(weights.astype(X.dtype)))
        rows = ResidentRows(replace(chunk, block=block), sample.offset)
        rows.units, rows.summary = sample.units, summary
        return rows

    real = rows_at(chunk.block.X)
    if spread and (spread := Spread.of(chunk, scales, always=True)):  # as the copies expect
        return Untied(
            real, rows_at(spread.applied(backend, chunk.block.X, ~far.repeat(copies), rng))
        )
    return Untied(real, real)


def _evidence(
    sample: ResidentRows, distinct: Distinct, scales: np.ndarray, *, sampled: bool, grid: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each distinct row's weight, its number of copies, and whether it is far from all.

    A row weighs no more than two of its neighbours do, so density survives and spikes go. Its
    copies stay where they say something: next to another row on a `grid`, where they measure the
    density, and far from every other row, where they tell a group from a stray.
    """
    backend, n = sample.backend, len(distinct.positions)
    weights, copies, far = distinct.weights.copy(), np.ones(n), np.zeros(n, bool)
    repeats = distinct.counts if sampled else distinct.weights / sample.summary.row_weight
    (asked,) = np.nonzero(repeats > 1)
    if n == 1 or not len(asked):
        return weights, copies, far

    X = sample.chunk.subset(distinct.positions).rescaled(scales).block.X
    k = min(N_NEIGHBOURS, n - 1)
    near = nearest_rows(backend, X, k, asked)
    on_grid = grid and near.squares[:, 0] <= 1.01 * ((sample.steps / scales) ** 2).sum()
    listed, places = np.unique(near.positions, return_inverse=True)
    reach = int(np.clip(n // 4, k, N_LISTED))  # as the graph measures what is far
    radii = nearest_rows(backend, X, reach, listed).squares[:, -1] * (n > N_NEIGHBOURS)
    # A row that has to list far strangers is alone out there, or one of a few.
    apart = (near.squares > FAR**2 * radii[places.reshape(-1, k)]).any(axis=1)
    far[asked] = apart & (repeats[asked] >= LEAST_ROWS) & np.logical_not(on_grid)
    caps = np.sort(distinct.weights[near.positions], axis=1)[:, -min(2, k)]
    weights[asked] = np.where(far[asked], weights[asked], np.minimum(weights[asked], caps))
    kept = np.maximum(np.round(repeats * weights / distinct.weights), 1)
    copies[asked] = np.where(on_grid, kept[asked], 1)
    copies[far] = np.minimum(kept[far], 4 * LEAST_ROWS)
    return weights, copies, far
