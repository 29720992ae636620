"""The four covariance types, and the floors and shrinkage of their estimates.

In a population every component has its own entry, shared or not: ``(P, K, d, d)`` for full and
tied, ``(P, K, d)`` for diag and spherical. `compact` and `expand` convert one model's entries
to and from scikit-learn's shapes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from gpucluster.backend.records import Array, Scatter
from gpucluster.backend.states import Smoothing
from gpucluster.data import Rows
from gpucluster.data.resolution import RELATIVE_FLOOR


@dataclass(frozen=True)
class CovarianceType:
    name: str
    scatter: Scatter
    shared: bool = False  # one covariance for all components
    isotropic: bool = False  # one variance for all features

    def n_parameters(self, n_components: Any, n_features: int) -> Any:
        """Count a mixture's free parameters: weights, means and covariances."""
        d = n_features
        each = d * (d + 1) // 2 if self.scatter == "full" else 1 if self.isotropic else d
        return n_components * (d + 1) - 1 + each * (1 if self.shared else n_components)

    def shape(self, n_components: int, n_features: int) -> tuple[int, ...]:
        """Return the shape of one model's entries."""
        return (n_components, n_features, n_features)[: 3 if self.scatter == "full" else 2]

    def compact(self, entries: np.ndarray) -> np.ndarray:
        return entries[0] if self.shared else entries[:, 0] if self.isotropic else entries

    def expand(self, compact: np.ndarray, n_components: int, n_features: int) -> np.ndarray:
        entries = compact[:, None] if self.isotropic else compact
        return np.broadcast_to(entries, self.shape(n_components, n_features)).astype(np.float64)


FULL = CovarianceType("full", "full")
COVARIANCE_TYPES = {
    kind.name: kind
    for kind in (
        FULL,
        CovarianceType("tied", "full", shared=True),
        CovarianceType("diag", "diagonal"),
        CovarianceType("spherical", "diagonal", isotropic=True),
    )
}


@dataclass(frozen=True, eq=False)
class CovarianceRule:
    """How the M-step turns moments into covariances."""

    kind: CovarianceType
    floor: Array  # (d,) added to every variance
    rounding: float  # the relative error of the moments
    shrinkage: float = 0.0  # the weight of imaginary rows that have the pooled covariance

    @classmethod
    def for_rows(
        cls, rows: Rows, kind: CovarianceType, reg_covar: Array | None = None, shrinkage: float = 0
    ) -> Self:
        """Floor variances at `reg_covar`, or by default relative to each column's scale.

        `shrinkage` is counted in rows.
        """
        info = np.finfo(rows.dtype)
        floor = RELATIVE_FLOOR * rows.units**2 if reg_covar is None else reg_covar
        floor = np.maximum(floor, np.full(rows.n_features, 1e4 * float(info.tiny)))
        weight = shrinkage * rows.summary.row_weight
        # Independent errors in the entries of a d x d matrix move its eigenvalues sqrt(d) as far.
        rounding = 8 * float(info.eps) * (rows.n_features**0.5 if kind.scatter == "full" else 1)
        return cls(kind, rows.backend.upload(floor), rounding, weight)

    @cached_property
    def smoothing(self) -> Smoothing:
        """The rule as a backend reads it."""
        kind = self.kind
        return Smoothing(self.floor, self.rounding, self.shrinkage, kind.shared, kind.isotropic)
