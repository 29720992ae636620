"""The price of trimming a row, estimated from the data."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from gpucluster.backend.formulas import inverse_cdf
from gpucluster.backend.records import Array, Centres
from gpucluster.data import ResidentRows
from gpucluster.solvers.fuzzy import fuzzy_cmeans
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import lloyd
from gpucluster.solvers.robust.trimming import Penalty, Quota, concentrate
from gpucluster.solvers.starts.seeding import kmeans_plus_plus, random_rows

N_PILOTS = 8
N_STEPS, TOL = 50, 1e-5
N_TIGHTENINGS = 10
N_GUESSES = 3
N_DEVIATIONS, N_REWEIGHTINGS = 3.0, 5


def mean_price(rows: ResidentRows, n_clusters: int, m: float, rng: np.random.Generator) -> float:
    """Return the mean cost of a row under fuzzy c-means on all of them."""
    seeds = kmeans_plus_plus(rows, np.full(N_PILOTS, n_clusters), rng)
    centres = fuzzy_cmeans(rows, lloyd(rows, seeds, Schedule(1)).state, m, Schedule(N_STEPS, TOL))
    sums = rows.fuzzy(centres.state, m)
    return max(float((sums.objective / sums.weight).min()), _least_price(rows))


def robust_limits(xp: Any, squares: Array, weights: Array, n_features: int) -> Array:
    """Bound ``(P, n)`` squared distances in Gaussian clusters, whatever a minority of them are.

    The cube root of a sum of squares is nearly normal (Wilson and Hilferty). The limit lies
    `N_DEVIATIONS` robust standard deviations above the median, both of the rows below it.
    """
    models, halves = xp.arange(len(squares))[:, None], xp.full((len(squares), 1), 0.5)

    def medians(values: Array, mass: Array) -> Array:
        order = xp.argsort(values, axis=1)
        return values[models, order[models, inverse_cdf(xp, mass[models, order], halves)]]

    roots, limits = squares.astype(np.float64) ** (1 / 3), halves + np.inf
    for _ in range(N_REWEIGHTINGS):
        mass = weights * (roots <= limits)
        middles = medians(roots, mass)
        deviations = medians(abs(roots - middles), mass) / float(ndtri(0.75))
        # No Gaussian cluster spreads its distances less than a spherical one; ties can seem to.
        spherical = middles * (2 / (9 * n_features)) ** 0.5
        limits = middles + N_DEVIATIONS * xp.maximum(deviations, spherical)
    return limits[:, 0] ** 3


class RobustPrice:
    """A price that spares the rows of Gaussian clusters."""

    def __init__(self, rows: ResidentRows, m: float) -> None:
        self.rows, self.m, self.weights = rows, m, rows.chunk.weights
        # A row that lies one step of the recording grid from its centre is no outlier.
        self.least = 2 * float((rows.steps**2).max()) + _least_price(rows)

    def at(self, centres: Centres) -> Array:
        """Return, for one model, the price that trims as many rows as lie beyond the limit.

        Fuzzy costs themselves make a poor scale: between clusters they level off.
        """
        rows, xp = self.rows, self.rows.xp
        squares = rows.chunk.assign_rows(centres).costs
        limit = self._limits(squares)
        beyond = float((self.weights * (squares[0] >= limit)).sum(dtype=np.float64))
        quota = Quota.of(rows, beyond / rows.summary.row_weight)
        costs = rows.chunk.fuzzy_rows(centres, self.m).costs
        return xp.minimum(quota.split(xp, costs, self.weights).cutoffs, limit)

    def tightened(self, centres: Centres) -> tuple[Centres, float]:
        """Refit one model and its price in turn."""
        schedule = Schedule(N_STEPS, TOL)
        centres = concentrate(self.rows, centres, self.m, self.at, schedule, N_TIGHTENINGS)
        assert centres.cutoffs is not None
        return centres, float(centres.cutoffs[0])

    def guess(self, n_clusters: int, rng: np.random.Generator) -> float:
        """Return the price at the best of a few quick fits."""
        rows, sizes = self.rows, np.full(N_PILOTS, n_clusters)
        price = float(
            self._limits(rows.chunk.assign_rows(random_rows(rows, sizes, rng)).costs).min()
        )
        for _ in range(N_GUESSES):
            # Too high a price draws centres into the noise, and so confirms itself.
            penalty = Penalty(price / 2)
            seeds = kmeans_plus_plus(rows, sizes, rng, penalty.price)
            seeds = replace(seeds, cutoffs=np.full(N_PILOTS, penalty.price))
            pilots = fuzzy_cmeans(rows, seeds, self.m, Schedule(N_STEPS, 10 * TOL)).state
            costs = rows.chunk.fuzzy_rows(pilots, self.m).costs
            best = int(penalty.split(rows.xp, costs, self.weights).losses.argmin())
            price = float(self.at(pilots[best : best + 1])[0])
        return price

    def _limits(self, squares: Array) -> Array:
        limits = robust_limits(self.rows.xp, squares, self.weights, self.rows.n_features)
        return self.rows.xp.maximum(limits, self.least)


def _least_price(rows: ResidentRows) -> float:
    """Return more than a row on its centre can cost, once the centre has been rounded."""
    info = np.finfo(rows.dtype)
    magnitude = float((rows.offset.astype(np.float64) ** 2 + rows.units**2).sum())
    return max(float(info.eps) ** 2 * magnitude, 1e4 * float(info.tiny))
