"""Estimators that take categories and periodic columns beside numbers."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from gpucluster.backend.records import Array, Centres
from gpucluster.data import Rows, as_table, header, is_lazy
from gpucluster.data.missing import require_values
from gpucluster.data.mixed.dummies import with_dummies
from gpucluster.data.mixed.encoding import Encoding, encoded
from gpucluster.data.mixed.frames import as_given, stored_table
from gpucluster.data.mixed.inference import DENSE_ADVICE, column_names, infer_schema
from gpucluster.data.mixed.schema import CodedReading, Schema
from gpucluster.data.reading import Reading
from gpucluster.data.sparse import is_sparse
from gpucluster.estimators.bases.centre_model import CentreModel
from gpucluster.estimators.bases.estimator import Estimator
from gpucluster.estimators.bases.parameters import finite_array, one_of

MIXED_TABLE: dict[str, list[Any]] = {
    "categorical_features": [one_of("from_dtype"), "array-like", Mapping, None],
    "periods": [Mapping, None],
}
"""The constraints on the two parameters."""


class MixedTableModel(Estimator):
    """A fit keeps the table's schema in `columns_`, and all rows reach the passes coded.

    Where every column is a plain number, `columns_` is None and nothing changes.
    """

    _codes_are_categories = True
    """Whether booleans, and whole numbers held as text or categoricals, need not be named."""
    _finds_dummies = False
    categorical_features: Any
    periods: Mapping[Any, float] | None

    @property
    def _schema(self) -> Schema | None:
        return schema_of(self)

    def _table(self, X: Any, *, fitting: bool) -> Array:
        schema = self._inferred(X) if fitting else self._schema
        given = as_given(X) if schema else None
        if schema and given is not None:
            names = getattr(self, "feature_names_in_", range(len(schema.columns)))
            if not fitting and column_names(given) != list(names):  # before any cell is misread
                validate_data(self, header(given, given), reset=False, skip_check_array=True)
            table = as_table(stored_table(given, schema))
        else:
            table = as_table(X)
        sparse = is_sparse(table._meta if is_lazy(table) else table)
        if schema and sparse:
            raise TypeError(DENSE_ADVICE)
        if fitting:
            seeks = self._finds_dummies and self.categorical_features is not None
            if seeks and not (sparse or super()._reading().spherical):
                names = column_names(X if hasattr(X, "columns") else table)
                found = with_dummies(table, schema or Schema.of_numbers(names))
                schema = found if found.categories else schema
            self.columns_ = schema.state() if schema else None
        return table

    def _inferred(self, X: Any) -> Schema | None:
        codes = self._codes_are_categories
        schema = infer_schema(X, self.categorical_features, self.periods, codes=codes)
        if schema and super()._reading().spherical:
            name = next(column.name for column in schema.columns if column.kind != "number")
            raise ValueError(
                f'metric="cosine" takes plain numbers alone, and column {name!r} is not. Pass the '
                'numeric columns, or use metric="euclidean".'
            )
        return schema

    def _name_columns(self, names: list[str]) -> None:
        """Name the columns of a model that was fitted on an array."""
        for column, name in zip(self.columns_ or (), names, strict=False):
            column["name"] = name

    def _reading(self, *, as_fitted: bool = False) -> Reading:
        plain, schema = super()._reading(as_fitted=as_fitted), self._schema
        if schema is None:
            return plain
        return CodedReading(schema=schema, missing_numbers=plain.missing == "use")


class EncodedCentreModel(MixedTableModel, CentreModel):
    """The centres of a mixed table are sought among its encoded rows.

    `cluster_centers_` shows them in the table's own columns, as stored rows.
    """

    _codes_are_categories = False

    @contextmanager
    def _open(self, X: Any, sample_weight: Any = None, **purpose: bool) -> Iterator[Rows]:
        with super()._open(X, sample_weight, **purpose) as rows:
            if purpose.get("fitting"):
                self.__dict__.pop("_encoded_centres", None)
                self.__dict__.pop("_encoding", None)
                if schema := self._schema:
                    require_values(rows, getattr(self, "feature_names_in_", None))
                    self._encoding = vars(Encoding.of(rows, schema))
            mixed = hasattr(self, "_encoding")
            yield encoded(rows, Encoding(**self._encoding)) if mixed else rows

    def _centres(self) -> Centres:
        if not hasattr(self, "_encoding"):
            return super()._centres()
        return Centres(self._encoded_centres[None], np.ones((1, len(self._encoded_centres)), bool))

    def _set_centres(self, rows: Rows, points: np.ndarray) -> None:
        if schema := self._schema:
            encoding = Encoding(**self._encoding)
            self._offset, self._encoded_centres = encoding.origin, points.astype(np.float64)
            points = schema.stored(np, encoding.restored(points))
        super()._set_centres(rows, points)

    def _encoded_init(self, init: Any, n_clusters: int) -> Any:
        """Return starting centres, which are given as rows of the table, as the passes see them."""
        if (schema := self._schema) is None or isinstance(init, str) or callable(init):
            return init
        given, shape = as_given(init), (n_clusters, len(schema.columns))
        if given is not None and given.shape == shape:
            init = stored_table(given, schema)
        coded = schema.coded(np, finite_array("init", init, shape))
        return Encoding(**self._encoding).points(np, coded)


def schema_of(estimator: Any) -> Schema | None:
    """Return the schema of a fitted estimator, unless all its columns are plain numbers."""
    state = getattr(estimator, "columns_", None)
    return Schema.from_state(state) if state else None
