"""Expectation-maximisation for latent class models.

A population is carried as its ``(P, K, F)`` totals, from which the M-step makes its classes.
"""

from dataclasses import replace

import numpy as np

from gpucluster.backend.latent import LEAST_PRIOR, Classes, LatentSums, Layout, Prior
from gpucluster.backend.records import Array
from gpucluster.backend.states import LEAST_WEIGHT
from gpucluster.data import Chunk, Rows
from gpucluster.data.mixed.totals import table_totals
from gpucluster.data.resolution import resolution_floor
from gpucluster.solvers.criteria import Evidence
from gpucluster.solvers.iteration import Run, Schedule, iterate

POOLED = 1e9  # times the weight of all rows
FEW_SLOTS = 4
HORIZON = 50  # steps


def prior_for(
    rows: Rows, layout: Layout, smoothing: float = 1.0, floors: np.ndarray | None = None
) -> Prior:
    """Give each class `smoothing` imaginary rows, with the table's levels and local scales.

    `floors` are added to the columns' variances. By default they suit the recorded steps.
    """
    upload, weight = rows.backend.upload, max(smoothing, LEAST_PRIOR) * rows.summary.row_weight
    counts = layout.parts(table_totals(rows, layout)).levels
    ends = np.repeat([layout.starts, layout.starts + layout.n_levels], layout.n_levels, axis=1)
    observed = np.add.reduceat(counts, layout.starts).repeat(layout.n_levels)

    measured, m = np.r_[layout.numbers, layout.periodic], len(layout.numbers)
    factors = np.r_[np.ones(m), 2 * np.pi / layout.periods] ** 2
    spreads, least = np.zeros(0), np.zeros(0)
    if len(measured):
        spreads = rows.units[measured] ** 2 * factors
        spreads[m:] = np.minimum(spreads[m:], 2)  # that of angles all round the circle
        least = (resolution_floor(rows) if floors is None else floors)[measured] * factors
    return Prior(
        layout,
        weight,
        upload(rows.offset[layout.numbers].astype(np.float64)),
        upload(spreads),
        upload(np.maximum(least, 1e8 * np.finfo(np.float64).tiny)),
        upload(counts / observed),
        upload(np.full(len(counts), weight)),
        upload(ends),
    )


def pooling(rows: Rows, prior: Prior, categories: np.ndarray) -> Prior:
    """Return a prior under which all classes have the same levels in the categories of a mask."""
    pooled = categories.repeat(prior.layout.n_levels)
    weights = np.where(pooled, POOLED * rows.summary.weight, prior.weight)
    return replace(prior, level_weights=rows.backend.upload(weights))


def n_parameters(layout: Layout, n_classes: Array, n_levels: np.ndarray) -> Array:
    """Count the free parameters, given the levels that each category really has."""
    each = 2 * (len(layout.numbers) + len(layout.periodic)) + int((n_levels - 1).sum())
    return n_classes * (each + 1) - 1


def evidence(sums: LatentSums, n_free: Array, n_observations: float) -> Evidence:
    """Return what the criteria need, from sums on the host."""
    weight = sums.totals[:, :, 0].sum(axis=1)
    return Evidence(sums.log_likelihood / weight, sums.entropy / weight, n_free, n_observations)


def expect(rows: Rows, layout: Layout, classes: Classes) -> LatentSums:
    return rows.reduce(lambda c: c.backend.latent(c.block, c.offset, layout, classes))


def partition_totals(rows: Rows, layout: Layout, labels: Array, sizes: np.ndarray) -> Array:
    """Return the totals of ``(P, N)`` partitions. A row labelled -1 is left out."""

    def of_chunk(chunk: Chunk) -> Array:
        own = chunk.backend.upload(labels[:, chunk.span])
        return chunk.backend.latent_totals(chunk.block, chunk.offset, layout, own, int(sizes.max()))

    totals, used = rows.reduce(of_chunk), np.arange(sizes.max()) < sizes[:, None]
    totals[:, :, 0] += rows.backend.upload(used * (LEAST_WEIGHT * rows.summary.row_weight))
    return totals


def sizes_of(totals: np.ndarray) -> np.ndarray:
    return (totals[:, :, 0] > 0).sum(axis=1)


def packed(totals: np.ndarray, n_slots: int) -> np.ndarray:
    """Return a copy of totals on the host with `n_slots` slots, the used ones first."""
    order = np.argsort(totals[:, :, 0] <= 0, axis=1, kind="stable")[:, :n_slots]
    moved = np.take_along_axis(totals, order[..., None], axis=1)
    return np.pad(moved, [(0, 0), (0, n_slots - moved.shape[1]), (0, 0)])


def latent_em(rows: Rows, totals: Array, prior: Prior, schedule: Schedule) -> Run[LatentSums]:
    """Run EM until a step changes the mean log-likelihood by less than ``schedule.tol``.

    A model also stops when, at its pace, it would not soon catch up with the best of its size.
    Each model's used slots come first. Its scores are those of its classes before the last step.
    """
    backend, xp, weight = rows.backend, rows.xp, rows.summary.weight
    totals, leaders = backend.upload(totals), xp.full(totals.shape[1] + 1, -xp.inf)

    def step(before: LatentSums) -> tuple[LatentSums, Array | None]:
        after = expect(rows, prior.layout, backend.latent_maximise(before.totals, prior))
        if schedule.tol is None:
            return after, None
        scores, own = after.log_likelihood, sizes_of(after.totals)
        of_size = own[:, None] == xp.arange(len(leaders))
        xp.maximum(leaders, xp.where(of_size, scores[:, None], -xp.inf).max(axis=0), out=leaders)
        gains = abs(scores - before.log_likelihood)
        return after, (gains < schedule.tol * weight) | (scores + HORIZON * gains < leaders[own])

    # An unused slot costs as much as any other, so much smaller models go in a batch of their own.
    sizes = backend.download(sizes_of(totals))
    octaves = np.log2(sizes.max() / np.maximum(sizes, FEW_SLOTS)).astype(int)
    state = LatentSums(xp.full(len(sizes), -xp.inf), xp.zeros(len(sizes)), xp.zeros(totals.shape))
    whole = Run(state, np.zeros(len(sizes), int), np.zeros(len(sizes), bool))
    for octave in np.unique(octaves):
        (models,) = np.nonzero(octaves == octave)
        at, slots = backend.upload(models), slice(int(sizes[models].max()))
        run = iterate(backend, replace(state[at], totals=totals[at, slots]), step, schedule)
        state.log_likelihood[at], state.entropy[at] = run.state.log_likelihood, run.state.entropy
        state.totals[at, slots] = run.state.totals
        whole.n_iter[models], whole.converged[models] = run.n_iter, run.converged
    return whole
