"""Estimators whose result is a set of centres."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags

from gpucluster.backend.records import Array, AssignSums, Centres
from gpucluster.data import Rows
from gpucluster.data.rows import PerRow
from gpucluster.estimators.bases.estimator import Clusterer, warn_if_empty
from gpucluster.solvers.sphere import directions


class CentreModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Clusterer):
    """A row belongs to its nearest centre."""

    def transform(self, X: Any) -> Array:
        """Return each row's distance to each centre, with shape (n_samples, n_clusters)."""
        with self._open(X) as rows:
            points = self._centres().points[0]
            return rows.collect(lambda tile: tile.squared_distances(points).T ** 0.5, len(points))

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Fit, and return each row's distance to each centre."""
        return self.fit(X, sample_weight=sample_weight).transform(X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the sum of squared distances from the rows to their nearest centres."""
        with self._open(X, sample_weight) as rows:
            return -float(rows.assign(self._centres()).squares.sum())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "cluster_centers_")

    @property
    def _n_features_out(self) -> int:
        return len(self.cluster_centers_)

    @contextmanager
    def _open(self, X: Any, sample_weight: Any = None, **purpose: bool) -> Iterator[Rows]:
        with super()._open(X, sample_weight, **purpose) as rows:
            fitted = self.__sklearn_is_fitted__()
            rows.prepare_for(len(self._locations()) if fitted else getattr(self, "n_clusters", 0))
            yield rows

    def _keep(self, rows: Rows, centres: Centres) -> AssignSums:
        """Store the first model as the result, and return its sums over `rows`, on the host."""
        model = Centres(centres.points[:1], centres.active[:1]).map(rows.backend.download)
        self._set_centres(rows, model.points[model.active])
        self.n_clusters_ = len(self.cluster_centers_)
        sums = rows.assign(self._centres()).map(rows.backend.download)
        warn_if_empty(sums.moments.counts[0])
        return sums

    def _set_centres(self, rows: Rows, points: np.ndarray) -> None:
        if rows.reading.spherical:
            points = directions(np, points, np.eye(1, rows.n_features))
        self.cluster_centers_ = points.astype(rows.dtype)

    def _centres(self) -> Centres:
        """Return the result as a population of one, on the host."""
        points = self._locations().astype(np.float64)[None]
        return Centres(points, np.ones(points.shape[:2], bool))

    def _labeller(self) -> PerRow:
        centres = self._centres()
        return lambda tile: tile.assign_rows(centres).labels[0]
