"""The assign pass's sums over observed values, and the moments of whole rows that they imply."""

from dataclasses import dataclass, replace
from typing import Any, Self

from gpucluster.backend.records import Array, AssignSums, Moments
from gpucluster.backend.updates import TINY


@dataclass(frozen=True, eq=False)
class ObservedSums(AssignSums):
    """Sums in which a missing value has z = 0. They add to those over complete rows."""

    present: Array = None  # (P, K, d): sum r over the rows that have the value

    def __add__(self, other: AssignSums) -> Self:
        alike = type(self)(other.moments, other.squares, other.distances, cell_counts(other))
        return super().__add__(alike)

    __radd__ = __add__


def cell_counts(sums: AssignSums) -> Array:
    """Return the weight behind each coordinate of each cluster: ``(P, K, d)``, or ``(P, K, 1)``."""
    return sums.present if isinstance(sums, ObservedSums) else sums.moments.counts[..., None]


def completed(xp: Any, sums: ObservedSums, points: Array) -> ObservedSums:
    """Return the sums about `points` as if missing values were like their cluster's observed ones.

    Each takes their mean, or the column's if the cluster has none. Its variance is the
    column's within all clusters, so that one observed value does not start a component as a spike.
    """
    moments, present = sums.moments, sums.present
    counts, totals = moments.counts[..., None], present.sum(axis=1, keepdims=True)

    def pooled(values: Array) -> Array:
        return values.sum(axis=1, keepdims=True) / xp.maximum(totals, TINY)

    to_column_means = (pooled(moments.first + present * points) - points) * (totals > 0)
    shifts = xp.where(present > 0, moments.first / xp.maximum(present, TINY), to_column_means)
    second = moments.second
    if second is not None:
        squares = second if second.ndim == 3 else second.diagonal(axis1=-2, axis2=-1)
        scatter = xp.maximum(squares - present * shifts**2, 0)
        scatter += xp.maximum(counts - present, 0) * pooled(scatter)
        if second.ndim == 3:
            second = scatter + counts * shifts**2
        else:
            second = _correlations(xp, moments) * _outer(xp.sqrt(scatter))
            second += counts[..., None] * _outer(shifts)
    return replace(sums, moments=Moments(moments.counts, counts * shifts, second))


def _correlations(xp: Any, moments: Moments) -> Array:
    """Return those of the rows filled with the centre, which are never indefinite."""
    roots = moments.first / xp.sqrt(xp.maximum(moments.counts, TINY))[..., None]
    scatter = moments.second - _outer(roots)
    variances = scatter.diagonal(axis1=-2, axis2=-1)
    varying = variances > 1e-3 * roots**2  # by more than the subtraction's rounding
    scales = varying / xp.sqrt(xp.where(varying, variances, 1))
    return xp.where(xp.eye(roots.shape[-1]) > 0, 1, scatter * _outer(scales))


def _outer(vectors: Array) -> Array:
    return vectors[..., None] * vectors[..., None, :]
