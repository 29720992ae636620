"""Estimators whose result is a set of centres that share the rows."""

from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from gpucluster.backend.formulas import memberships
from gpucluster.backend.records import Array, FuzzySums
from gpucluster.data import Chunk
from gpucluster.estimators.bases.centre_model import CentreModel
from gpucluster.estimators.bases.estimator import warn

COINCIDENT = 1e-2  # as a share of the rows' distance from their centres


class FuzzyModel(CentreModel):
    """A row's membership of a cluster falls with its distance, as distance^(-2 / (m - 1))."""

    m: float
    _m: float  # as fitted, whatever `set_params` has done since

    def predict_proba(self, X: Any) -> Array:
        """Return each row's memberships, with shape (n_samples, n_clusters). They add up to 1."""
        with self._open(X) as rows:
            points, m = self._centres().points[0], self._m

            def of_tile(tile: Chunk) -> Array:
                return memberships(tile.backend.xp, tile.squared_distances(points)[None], m)[0][0].T

            return rows.collect(of_tile, len(points))

    def _warn_if_centres_coincide(self, sums: FuzzySums) -> None:
        """Warn of the collapse that a large `m` brings about in wide data."""
        spread = np.sqrt(float(sums.objective[0]) / (float(sums.moments.counts.sum()) or np.inf))
        if (pdist(self.cluster_centers_) < COINCIDENT * spread).any():
            warn(
                f"Some centres coincide at m={self.m:g}. Bring m nearer to 1, or lower n_clusters."
            )
