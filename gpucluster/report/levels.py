"""What is counted in a model's categories and periodic columns, where a mean says nothing."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from gpucluster.backend import Backend
from gpucluster.backend.latent import in_own_units
from gpucluster.backend.records import Array
from gpucluster.data.mixed.schema import Column, Schema
from gpucluster.report.sums import Sums


@dataclass(frozen=True, eq=False)
class Counts:
    """One category."""

    column: Column
    table: np.ndarray  # (k, L) the rows of each cluster with each level

    def __add__(self, other: Self) -> Self:
        return type(self)(self.column, self.table + other.table)

    @property
    def names(self) -> list[str]:
        return level_names(self.column)

    def sums(self, level: int) -> Sums:
        """Return the sums of a column that is 1 at this level, and 0 at the others."""
        counts, totals = self.table.sum(axis=1, keepdims=True), self.table[:, [level]]
        n = totals.sum(axis=0)
        return Sums(counts, totals, n - n**2 / max(1, counts.sum()))


@dataclass(frozen=True, eq=False)
class Angles:
    """One periodic column."""

    period: float
    waves: Sums  # of the cosine and the sine
    signed: bool  # whether its values are written about 0, as longitudes are

    def __add__(self, other: Self) -> Self:
        return type(self)(self.period, self.waves + other.waves, self.signed or other.signed)

    def direction(self, totals: np.ndarray) -> np.ndarray:
        """Return the mean direction for ``(..., 2)`` totals, or NaN if they are of no row."""
        angles = np.arctan2(totals[..., 1], totals[..., 0])
        values = in_own_units(angles, self.period)
        values = values - self.period * (self.signed & (angles < 0))
        return np.where(totals.any(axis=-1), values, np.nan)

    def effect(self, means: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Return the distance between mean points in the circle, in standard deviations.

        It is positive where `means` come later than the `reference`.
        """
        deviation = np.sqrt(self.waves.squares.sum() / max(1, self.waves.counts[:, 0].sum()))
        later = reference[..., 0] * means[..., 1] >= reference[..., 1] * means[..., 0]
        distance = np.linalg.norm(means - reference, axis=-1)
        return np.where(later, 1, -1) * distance / (deviation if deviation > 1e-11 else np.inf)


@dataclass(frozen=True, eq=False)
class Levels:
    """Those of all such columns, by position. They add over runs of rows."""

    counts: dict[int, Counts] = field(default_factory=dict)
    angles: dict[int, Angles] = field(default_factory=dict)

    @classmethod
    def of(cls, backend: Backend, schema: Schema, coded: Array, labels: Array, k: int) -> Self:
        xp, found = backend.xp, cls()
        for j, column in schema.categories.items():
            n_levels, known = len(column.levels), (labels >= 0) & ~xp.isnan(coded[:, j])
            slots = xp.where(known, labels.astype(np.int64) * n_levels + coded[:, j] + 1, 0)
            counts = xp.bincount(slots.astype(np.int64), minlength=k * n_levels + 1)
            found.counts[j] = Counts(column, backend.download(counts)[1:].reshape(k, n_levels))
        for j, column in enumerate(schema.columns):
            if column.period:
                angles = coded[:, j] * (2 * np.pi / column.period)
                waves = Sums.of(backend, xp.stack([xp.cos(angles), xp.sin(angles)], 1), labels, k)
                found.angles[j] = Angles(column.period, waves, bool((angles < 0).any()))
        return found

    def __add__(self, other: Self) -> Self:
        if not (self.counts or self.angles):
            return other
        return type(self)(
            self.counts | {j: self.counts[j] + more for j, more in other.counts.items()},
            self.angles | {j: self.angles[j] + more for j, more in other.angles.items()},
        )


def level_names(column: Column) -> list[str]:
    levels = column.levels.tolist()
    return [f"{level:.15g}" if isinstance(level, float) else str(level) for level in levels]
