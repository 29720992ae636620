"""Starting mixtures for EM. None depends on the units of the columns."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from gpucluster.backend.records import Array, Centres, Moments
from gpucluster.backend.states import Mixtures
from gpucluster.data import ResidentRows, Rows
from gpucluster.solvers.covariance import CovarianceRule
from gpucluster.solvers.em import from_partition
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import lloyd
from gpucluster.solvers.starts.seeding import (
    first_slots,
    kmeans_plus_plus,
    random_rows,
    seeding_sample,
)

N_BISECTIONS = 16

Seeder: TypeAlias = Callable[[Rows, np.ndarray, np.random.Generator], Centres]
Starter: TypeAlias = Callable[[Rows, np.ndarray, CovarianceRule, np.random.Generator], Mixtures]
"""Gives model p ``sizes[p]`` components."""


class UnitFreeRows:
    """Rows divided by their columns' units, whose partitions give mixtures in the user's units."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows.rescaled(rows.units)
        self.units = rows.units

    def mixtures(self, centres: Centres, rule: CovarianceRule) -> Mixtures:
        """Fit one component to the rows nearest each centre, given in the divided units."""
        backend, units, scatter = self.rows.backend, self.units, rule.kind.scatter

        def times(array: Array, factors: np.ndarray) -> Array:
            return backend.by_column("multiply", array, backend.upload(factors))

        moments = self.rows.assign(centres, scatter).moments
        second = times(moments.second, np.outer(units, units) if scatter == "full" else units**2)
        moments = Moments(moments.counts, times(moments.first, units), second)
        centres = replace(centres, points=times(centres.points, units))
        return backend.maximise(centres, moments, rule.smoothing)


def single_component(rows: Rows, rule: CovarianceRule) -> Mixtures:
    return from_partition(rows, Centres(rows.summary.mean[None, None], np.ones((1, 1), bool)), rule)


def partitioned_by(seeder: Seeder) -> Starter:
    def start(
        rows: Rows, sizes: np.ndarray, rule: CovarianceRule, rng: np.random.Generator
    ) -> Mixtures:
        sample = UnitFreeRows(seeding_sample(rows, int(sizes.max()), rng))
        return sample.mixtures(seeder(sample.rows, sizes, rng), rule)

    return start


def kmeans(
    rows: Rows,
    sizes: np.ndarray,
    rng: np.random.Generator,
    n_runs: int = 1,
    masks: Array | None = None,
) -> Centres:
    """Give each model the best of `n_runs` k-means solutions, on the rows of its mask."""
    seeds = kmeans_plus_plus(rows, sizes.repeat(n_runs), rng)
    seeds = replace(seeds, masks=None if masks is None else masks.repeat(n_runs, axis=0))
    centres = lloyd(rows, seeds, Schedule(100, tol=1e-4)).state
    if n_runs == 1:
        return centres
    inertias = rows.assign(centres).squares.sum(axis=1).reshape(len(sizes), n_runs)
    return centres[rows.xp.arange(len(sizes)) * n_runs + inertias.argmin(axis=1)]


def bisected(sample: ResidentRows, rule: CovarianceRule, rng: np.random.Generator) -> Mixtures:
    """Return two components from k-means on sphered rows. The `rule` has full covariances.

    On the rows as they are, k-means cuts across the longest axis, and EM never finds two groups
    that lie side by side. Sphered rows have no longest axis, and a real gap is their best cut.
    """
    backend, d = sample.backend, sample.n_features
    whole = single_component(sample, rule)
    gaussian = backend.factor(whole)
    whitener = backend.download(gaussian.whiteners)[0, 0]
    chunk = sample.chunk.filled(gaussian).transformed(whitener)
    sphered = ResidentRows(chunk, backend.download(chunk.offset).astype(sample.dtype))
    mean = np.einsum("d,de->e", sample.summary.mean, whitener)
    sphered.summary = replace(sample.summary, mean=mean, variance=np.ones(d))
    sphered.units = np.ones(d)
    centres = kmeans(sphered, np.array([2]), rng, N_BISECTIONS).map(backend.download)
    means = np.einsum("pkd,de->pke", centres.points, np.linalg.inv(whitener))
    covariance, step = backend.download(whole.covariances)[0, 0], (means[0, 1] - means[0, 0]) / 2
    # What lies between the means is taken out, as far as leaves a tenth of the variance.
    reach = max(1, ((step @ whitener) ** 2).sum() / 0.9)
    within = covariance - np.outer(step, step) / reach
    return Mixtures(np.full((1, 2), 0.5), means, np.broadcast_to(within, (1, 2, d, d)).copy())


def random_assignment(
    rows: Rows,
    sizes: np.ndarray,
    rule: CovarianceRule,
    rng: np.random.Generator,
    masks: Array | None = None,
) -> Mixtures:
    """Deal the rows of each model's mask out at random, and fit one component to each hand."""
    xp, n_models, n_slots = rows.xp, len(sizes), int(sizes.max())
    sample = seeding_sample(rows, n_slots, rng) if masks is None else rows
    deck = rng.permuted(np.tile(np.arange(sample.n_rows, dtype=np.int32), (n_models, 1)), axis=1)
    hands = rows.backend.upload(deck % sizes[:, None])[:, None] == xp.arange(n_slots)[:, None]
    if masks is not None:
        hands &= masks[:, None]
    # Each hand is a model of its own, with one centre and a mask.
    points = xp.zeros((n_models * n_slots, 1, 1)) + rows.backend.upload(rows.summary.mean)
    alone = Centres(points, xp.ones((len(points), 1), bool), hands.reshape(len(points), -1))
    moments = sample.assign(alone, rule.kind.scatter).moments
    moments = moments.map(lambda array: array.reshape(n_models, n_slots, *array.shape[2:]))
    centres = Centres(points.reshape(n_models, n_slots, -1), first_slots(rows, sizes), masks)
    return rows.backend.maximise(centres, moments, rule.smoothing)


STARTERS: dict[str, Starter] = {
    "kmeans": partitioned_by(kmeans),
    "k-means++": partitioned_by(kmeans_plus_plus),
    "random_from_data": partitioned_by(random_rows),
    "random": random_assignment,
}
