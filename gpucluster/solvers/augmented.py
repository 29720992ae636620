"""Augmented k-means (Howe): only the rows that a regression places firmly move a centre."""

import math
import operator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from gpucluster.backend.records import Array, Centres, Moments, Population
from gpucluster.backend.updates import mean_shifts
from gpucluster.data import Chunk, Rows
from gpucluster.solvers.iteration import Run, Schedule, iterate
from gpucluster.solvers.lloyd import lloyd
from gpucluster.solvers.logistic import Link, log_probabilities, logistic_regression

LONGEST_CYCLE = 64
REGRESSION_STEPS, REGRESSION_TOL = 100, 1e-6


@dataclass(frozen=True)
class Firmness:
    """A row is firm when its two largest probabilities differ by a factor above `ratio`."""

    link: Link
    ratio: float

    def of_rows(self, tile: Chunk, coefficients: Array) -> Array:
        """Return which rows are firm under each model's regression, as ``(P, n)``."""
        xp, log_p = tile.backend.xp, log_probabilities(tile, self.link, coefficients)
        rivals = log_p >= log_p.max(axis=1, keepdims=True) - math.log(self.ratio)
        return rivals.sum(axis=1, dtype=xp.int32) == 1


@dataclass(frozen=True, eq=False)
class Augmented(Population):
    centres: Centres
    coefficients: Array  # (P, K, d + 1): the regression of their labels
    inertias: Array  # (P, LONGEST_CYCLE): their sum of squares, then those of earlier steps
    firm_counts: Array  # (P, K): the weight of their firm rows
    following: Centres  # where the next step starts


def augmented_kmeans(
    rows: Rows, starts: Centres, firmness: Firmness, schedule: Schedule
) -> Run[Augmented]:
    """Step until the sum of squares repeats, to within the share ``schedule.tol``.

    It need not fall, and runs can cycle; they then stop at the cycle's lowest state.
    """
    xp, tol = rows.xp, max(schedule.tol or 0, 8 * float(np.finfo(rows.dtype).eps))
    newton = Schedule(REGRESSION_STEPS, REGRESSION_TOL)

    def step(before: Augmented) -> tuple[Augmented, Array]:
        centres = before.following
        fit = logistic_regression(rows, centres, firmness.link, before.coefficients, newton).state
        firm = rows.reduce(partial(_firm_moments, firmness, centres, fit.coefficients))
        points = centres.points + mean_shifts(xp, firm)
        sums = rows.assign(centres)
        # With no rows at all, as opposed to no firm ones, a cluster is reseeded as in k-means.
        has_empty = (sums.moments.counts == 0).any(axis=1)
        if has_empty.any():
            reseeded = lloyd(rows, centres, Schedule(1)).state.points
            points = xp.where(has_empty[:, None, None], reseeded, points)
        inertia = sums.squares.sum(axis=1, keepdims=True)
        inertias = xp.concatenate([inertia, before.inertias[:, :-1]], axis=1)
        following = replace(centres, points=points)
        after = Augmented(centres, fit.coefficients, inertias, firm.counts, following)
        return after, at_foot_of_cycle(xp, inertias, tol)

    n_models, n_clusters, n_features = starts.points.shape
    flat = np.zeros((n_models, n_clusters, n_features + 1))
    unknown = np.full((n_models, LONGEST_CYCLE), np.inf)
    first = Augmented(starts, flat, unknown, np.zeros((n_models, n_clusters)), starts)
    return iterate(rows.backend, first.map(rows.backend.upload), step, schedule)


def at_foot_of_cycle(xp: Any, values: Array, tol: float) -> Array:
    """Say of each row whether its first value occurs again before any lower one does."""
    latest, earlier = values[:, :1], values[:, 1:]
    lower_since = xp.cumsum(earlier < latest * (1 - tol), axis=1) > 0
    return ((earlier <= latest * (1 + tol)) & ~lower_since).any(axis=1)


def _firm_moments(
    firmness: Firmness, centres: Centres, coefficients: Array, chunk: Chunk
) -> Moments:
    def of_tile(tile: Chunk) -> Moments:
        masked = replace(centres, masks=firmness.of_rows(tile, coefficients))
        return replace(tile, start=0).assign(masked).moments

    return reduce(operator.add, map(of_tile, chunk.tiles(coefficients.size)))
