"""Estimators whose result is a set of centres."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags

from gpucluster.backend.records import Array, AssignSums, Centres
from gpucluster.data import Rows
from gpucluster.data.reading import working_dtype
from gpucluster.data.rows import PerRow
from gpucluster.estimators.bases.estimator import Clusterer, warn_if_empty
from gpucluster.estimators.bases.parameters import finite_array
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

    def _keep(self, rows: Rows, centres: Centres, *, label: bool = False) -> AssignSums:
        """Store the first model as the result, and return its sums over `rows`, on the host.

        With `label`, the same pass sets `labels_`.
        """
        model = Centres(centres.points[:1], centres.active[:1]).map(rows.backend.download)
        self._set_centres(rows, model.points[model.active])
        self.n_clusters_ = len(self.cluster_centers_)
        if label:
            sums, self.labels_ = rows.assign_and_label(self._centres())
        else:
            sums = rows.assign(self._centres())
        sums = sums.map(rows.backend.download)
        warn_if_empty(sums.moments.counts[0])
        return sums

    def _set_centres(self, rows: Rows, points: np.ndarray) -> None:
        if rows.reading.spherical:
            points = directions(np, points, np.eye(1, rows.n_features))
        self.cluster_centers_ = points.astype(rows.dtype)

    def _centres(self) -> Centres:
        """Return the result as a population of one, on the host."""
        stored = self._locations()
        points = finite_array("cluster_centers_", stored, stored.shape)
        if self._reading(as_fitted=hasattr(self, "_offset")).spherical:
            points = _at_unit_length(points, working_dtype(stored.dtype))
        return Centres(points[None], np.ones((1, len(points)), bool))

    def _labeller(self) -> PerRow:
        centres = self._centres()
        return lambda tile: tile.assign_rows(centres).labels[0]


def _at_unit_length(points: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Scale centres that were set by hand. Those that a fit left in `dtype` keep every bit."""
    lengths = np.sqrt(np.einsum("kd,kd->k", points, points))
    if not lengths.all():
        raise ValueError(
            f"Centre {lengths.argmin()} of cluster_centers_ is all zeros, so it has no direction "
            'for metric="cosine". Remove it, or use metric="euclidean".'
        )
    scaled = abs(lengths - 1) > 16 * np.finfo(dtype).eps
    points[scaled] /= lengths[scaled, None]
    return points
