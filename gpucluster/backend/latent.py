"""The pass and the update of latent class models, in array operations for NumPy and CuPy.

Within a class, columns are independent: numbers are Gaussian, periodic columns von Mises, and
levels categorical. All three are exponential families, so with a row's sufficient statistics

    T(x) = [1 | for each number: 1, z, z^2 | each angle: 1, cos, sin | each level: x == level]

in which a missing value has zeros, log(weight * density) is the product of T(x) with a class's
natural parameters. The E-step of a population is one matrix product, and its totals another.
Shapes use F for the length of T(x), m for numbers, q for periodic columns and L for all levels.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpucluster.backend.records import Array, Population, Sums
from gpucluster.backend.states import LEAST_WEIGHT

LEAST_PRIOR = 1e-6  # in rows: it keeps every estimate finite
ROUNDING = 1e-12  # of a second moment: a smaller variance would be lost in the product
N_NODES, N_NEWTON_STEPS = 32, 4


class Parts(NamedTuple):
    """Views of the last axis of an array that is laid out as T(x) is."""

    n_rows: Array  # (..., 1)
    n_numbers: Array  # (..., m)
    first: Array
    second: Array
    n_angles: Array  # (..., q)
    cosines: Array
    sines: Array
    levels: Array  # (..., L)


@dataclass(frozen=True, eq=False)
class Layout:
    """Which columns of coded rows belong to each family. It stays on the host."""

    numbers: np.ndarray  # (m,) positions
    periodic: np.ndarray  # (q,)
    periods: np.ndarray  # (q,)
    categories: np.ndarray  # (c,)
    n_levels: np.ndarray  # (c,)

    @cached_property
    def starts(self) -> np.ndarray:
        """The place of each category's first level among all levels."""
        return np.cumsum(self.n_levels) - self.n_levels

    @cached_property
    def n_measured(self) -> int:
        """How many statistics come before the levels."""
        return 1 + 3 * len(self.numbers) + 3 * len(self.periodic)

    @cached_property
    def width(self) -> int:
        return self.n_measured + int(self.n_levels.sum())

    def by_category(self, levels: Array) -> list[Array]:
        """Cut an array whose last axis has all levels into a view for each category."""
        ends = zip(self.starts.tolist(), (self.starts + self.n_levels).tolist(), strict=True)
        return [levels[..., start:stop] for start, stop in ends]

    def parts(self, array: Array) -> Parts:
        edges = np.cumsum([0, 1, *[len(self.numbers)] * 3, *[len(self.periodic)] * 3]).tolist()
        return Parts(*(array[..., a:b] for a, b in zip(edges, [*edges[1:], None], strict=True)))


@dataclass(frozen=True, eq=False)
class Classes(Population):
    """Latent class models."""

    weights: Array  # (P, K); 0 marks an unused slot
    means: Array  # (P, K, m)
    variances: Array  # (P, K, m)
    directions: Array  # (P, K, q) in radians
    concentrations: Array  # (P, K, q)
    probabilities: Array  # (P, K, L); 0 marks a level that counts as missing


@dataclass(frozen=True, eq=False)
class LatentSums(Sums):
    """Each row is shared out by its responsibilities r. Numbers are about the rows' offset."""

    log_likelihood: Array  # (P,): sum w log density
    entropy: Array  # (P,): -sum w r log r
    totals: Array  # (P, K, F): sum w r T(x); zeros in an unused slot


@dataclass(frozen=True, eq=False)
class Prior:
    """How the M-step turns totals into classes. Each class is given some imaginary rows."""

    layout: Layout
    weight: float  # of those rows
    origin: Array  # (m,) the offset of the numbers
    spreads: Array  # (m + q,) their variances, of numbers and then of angles
    floors: Array  # (m + q,) added to every variance
    frequencies: Array  # (L,) their levels, which are those of the whole table
    level_weights: Array  # (L,) their weight for each level: `weight`, or far more to pool it
    ends: Array  # (2, L) where the levels of each level's column start and stop


def maximise_classes(xp: Any, totals: Array, prior: Prior) -> Classes:
    """Take the M-step. A slot is unused if its totals are zero."""
    sums, m = prior.layout.parts(totals), len(prior.layout.numbers)
    counts = sums.n_rows[..., 0]
    weights = xp.maximum(counts / counts.sum(axis=1, keepdims=True), LEAST_WEIGHT) * (counts > 0)

    def variances(scatter: Array, n: Array, own: slice) -> Array:
        scatter = xp.maximum(scatter, 0) + prior.weight * prior.spreads[own]
        return scatter / (n + prior.weight) + prior.floors[own]

    shifts = sums.first / xp.where(sums.n_numbers > 0, sums.n_numbers, 1)
    spreads = variances(sums.second - shifts * sums.first, sums.n_numbers, slice(m))
    # For a small angle a from the mean direction, 2 (1 - cos a) is a^2.
    chords = 2 * (sums.n_angles - xp.hypot(sums.cosines, sums.sines))
    dispersions = variances(chords, sums.n_angles, slice(m, None)) / 2 + ROUNDING

    levels = sums.levels + prior.level_weights * prior.frequencies
    running = xp.cumsum(xp.concatenate([0 * sums.n_rows, sums.levels], axis=2), axis=2)
    observed = running[..., prior.ends[1]] - running[..., prior.ends[0]]
    return Classes(
        weights,
        prior.origin + shifts,
        xp.maximum(spreads, ROUNDING * shifts**2),
        xp.arctan2(sums.sines, sums.cosines),
        _concentrations(xp, xp.minimum(dispersions, 1)),
        levels / (observed + prior.level_weights),
    )


def natural_parameters(xp: Any, classes: Classes, layout: Layout, origin: Array) -> Array:
    """Return the ``(P, K, F)`` factors of T(x), for numbers that are centred on `origin`."""
    means, precisions, kappa = classes.means - origin, 1 / classes.variances, classes.concentrations
    log_periods = xp.log(xp.asarray(layout.periods))
    parts = Parts(
        n_rows=xp.log(xp.where(classes.weights > 0, classes.weights, 1))[..., None],
        n_numbers=(xp.log(precisions / (2 * math.pi)) - means * precisions * means) / 2,
        first=means * precisions,
        second=-precisions / 2,
        n_angles=-kappa - xp.log(von_mises_moments(xp, kappa)[0]) - log_periods,
        cosines=kappa * xp.cos(classes.directions),
        sines=kappa * xp.sin(classes.directions),
        levels=xp.log(xp.where(classes.probabilities > 0, classes.probabilities, 1)),
    )
    return xp.concatenate(list(parts), axis=2)


def in_own_units(angles: Array, periods: Array) -> Array:
    """Return radians as values from 0 up to the period. The first remainder may round up to 1."""
    return angles / (2 * math.pi) % 1 % 1 * periods


def von_mises_moments(xp: Any, kappa: Array) -> tuple[Array, Array, Array]:
    """Return exp(-kappa) I0(kappa), and the mean and the variance of 1 - cos.

    The midpoint rule is exact to rounding here, over the angles that have any density.
    """
    if not kappa.size:
        return kappa, kappa, kappa
    reach = 2 * xp.arcsin(xp.sqrt(20 / xp.maximum(kappa, 20)))
    gaps = 2 * xp.sin(reach[..., None] * ((xp.arange(N_NODES) + 0.5) / (2 * N_NODES))) ** 2
    density = xp.exp(-kappa[..., None] * gaps)
    mass = density.sum(axis=-1)
    mean = (density * gaps).sum(axis=-1) / mass
    variance = (density * gaps**2).sum(axis=-1) / mass - mean**2
    return mass * reach / (N_NODES * math.pi), mean, variance


def _concentrations(xp: Any, dispersions: Array) -> Array:
    """Solve mean(1 - cos) = `dispersions` by Newton's method, from Banerjee et al.'s estimate."""
    length = 1 - dispersions
    kappa = length * (2 - length**2) / (dispersions * (1 + length))
    for _ in range(N_NEWTON_STEPS if kappa.size else 0):
        _, mean, variance = von_mises_moments(xp, kappa)
        kappa = xp.maximum(kappa + (mean - dispersions) / variance, 0)
    return kappa
