"""Where rows lie for a model: the coordinates in which "typical" and "nearest" are measured."""

import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from sklearn.metrics import euclidean_distances
from sklearn.pipeline import Pipeline

from gpucluster.backend import Backend, select_backend
from gpucluster.backend.device_input import is_device_array
from gpucluster.backend.memory import spans
from gpucluster.backend.records import Array
from gpucluster.data.mixed.schema import Schema
from gpucluster.data.sparse import as_sparse, is_sparse, stored_values
from gpucluster.data.validation import RowError
from gpucluster.estimators.bases.mixed_table import schema_of
from gpucluster.persistence.scaling import final_step, shift_and_scale, unscale
from gpucluster.persistence.state import SCALERS
from gpucluster.report.subject import as_rows, sample

PROBE_VALUES = 1 << 20


def home_of(X: Any) -> Backend:
    """Return the backend whose arrays X is made of."""
    values = stored_values(X)
    return select_backend("cupy", values) if is_device_array(values) else select_backend("numpy")


@dataclass(frozen=True, eq=False)
class Space:
    """The rows as the final estimator gets them, with each column divided by its unit.

    A model of plain distances has units of 1. One that learns each column's scale has the
    columns' standard deviations. A mixed table has twice those, and two levels are 1 apart.
    """

    model: Any
    units: np.ndarray

    @classmethod
    def of(cls, model: Any, table: Any) -> Self:
        estimator = final_step(model)
        plain = cls(model, np.ones(estimator.n_features_in_))
        learns = hasattr(estimator, "covariances_") or hasattr(estimator, "component_labels_")
        if (
            not (learns or hasattr(estimator, "variances_") or plain.schema)
            or plain.spherical
            or is_sparse(table)
            or not table.shape[0]
        ):
            return plain
        probe = plain.inner(sample(table, max(256, PROBE_VALUES // table.shape[1]))[0])
        if is_sparse(probe):
            return plain
        deviations = np.ma.masked_invalid(probe).astype(np.float64).std(axis=0).filled(0)
        return cls(model, np.where(deviations > 0, deviations, 1) * (2 if plain.schema else 1))

    @property
    def estimator(self) -> Any:
        return final_step(self.model)

    @cached_property
    def schema(self) -> Schema | None:
        return schema_of(self.estimator)

    @property
    def spherical(self) -> bool:
        return getattr(self.estimator, "metric", None) == "cosine"

    @property
    def centres(self) -> np.ndarray:
        """In the estimator's units, and not copied: those of wide sparse rows are large."""
        centres = np.asarray(self.estimator.cluster_centers_)
        if self.schema:
            return self.schema.coded(np, centres)
        if not self.spherical:
            return centres
        lengths = np.sqrt(np.einsum("kd,kd->k", centres, centres))[:, None]  # if set by hand
        return centres if np.allclose(lengths, 1, atol=1e-3) else centres / _nonzero(np, lengths)

    @property
    def only_scales(self) -> bool:
        """Whether all that a pipeline does first is to shift and scale each column."""
        steps = self.model.steps[:-1] if isinstance(self.model, Pipeline) else []
        return all(isinstance(step, tuple(SCALERS.values())) for _, step in steps)

    def inner(self, X: Any) -> Any:
        """Return a block of rows as the final estimator takes them."""
        if not isinstance(self.model, Pipeline) or len(self.model) == 1:
            return X
        if self.only_scales and is_device_array(X):  # scikit-learn's scalers take none
            undo = partial(unscale, self.model)
            shift, scale = home_of(X).upload(shift_and_scale(undo, X.shape[1]))
            return (X - shift) / scale
        names, pandas = getattr(self.model, "feature_names_in_", None), sys.modules.get("pandas")
        if names is not None and pandas and not self.only_scales:  # a step may pick columns by name
            X = pandas.DataFrame(X, columns=names)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "X does not have valid feature names")
            return as_rows(self.model[:-1].transform(X))

    def label(self, inner: Any, positions: Sequence[int] | np.ndarray) -> Array:
        """Label rows. One that is refused is named by its entry in `positions`."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "X does not have valid feature names")
            try:
                return self.estimator.predict(inner)
            except RowError as error:
                raise error.renumbered(int(positions[error.row])) from None

    def distances(self, backend: Backend, inner: Any, labels: Array) -> Array:
        """Return, for each row, its missing values and its squared distance from its centre.

        The rows of a mixed table are coded.
        """
        xp, own = backend.xp, self.centres
        centres, units = backend.upload(own), backend.upload(self.units)
        if is_sparse(inner):  # whose units are 1
            X = as_sparse(inner)
            X, rows = X.holding(X.data.astype(np.float64)), X.owners()
            if self.spherical:
                X = X.holding(X.data / _nonzero(xp, xp.sqrt(X.squared_lengths))[rows])
            products = X.holding(X.data * centres[labels[rows], X.indices]).row_sums()
            lengths = backend.upload(np.einsum("kd,kd->k", own, own, dtype=np.float64))
            squares = X.squared_lengths - 2 * products + lengths[labels]
            return xp.stack([xp.zeros(len(X)), squares], axis=1)
        missing, values = xp.isnan(inner), inner / units
        if self.spherical:
            lengths = xp.sqrt(xp.where(missing, 0, values * values).sum(axis=1))
            values /= _nonzero(xp, lengths)[:, None]
        values -= (centres / units)[labels]
        values = xp.where(missing, 0, self._as_gaps(xp, values))
        squares = xp.einsum("nd,nd->n", values, values)
        return xp.stack([missing.sum(axis=1).astype(np.float64), squares], axis=1)

    def nearest(self) -> list[int | None]:
        """Return the cluster whose centre is nearest to each one's."""
        if len(centres := self.centres) == 1:
            return [None]
        if self.schema:
            gaps = (self._as_gaps(np, (centres - own) / self.units) for own in centres)
            apart = np.array([np.nansum(own**2, axis=1) for own in gaps])
            return (apart + np.diag(np.full(len(apart), np.inf))).argmin(axis=1).tolist()
        (k, d), mean = centres.shape, centres.mean(axis=0, dtype=np.float64)
        parts = ((centres[:, s] - mean[s]) / self.units[s] for s in spans(d, k, PROBE_VALUES))
        if k * k > PROBE_VALUES:
            return (
                select_backend("cpu").nearest_rows(np.hstack([*parts]), 1).positions[:, 0].tolist()
            )
        squares = sum(euclidean_distances(part, squared=True) for part in parts)
        return (squares + np.diag(np.full(k, np.inf))).argmin(axis=1).tolist()

    def _as_gaps(self, xp: Any, differences: Array) -> Array:
        """Mend the differences between levels and between angles, in place."""
        for j, column in enumerate(self.schema.columns if self.schema else ()):
            if column.kind == "category":
                differences[:, j] = differences[:, j] != 0
            elif column.period:
                differences[:, j] = xp.sin(
                    differences[:, j] * (np.pi * self.units[j] / column.period)
                )
        return differences


def _nonzero(xp: Any, lengths: Array) -> Array:
    return xp.where(lengths > 0, lengths, 1)
