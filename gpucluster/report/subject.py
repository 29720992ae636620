"""Take a model or a pipeline, and find the rows of numbers that it labels in what a user gives."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from gpucluster.backend.device_input import is_device_array, to_host
from gpucluster.data import TableView, as_table, is_lazy, read_rows
from gpucluster.data.mixed.frames import as_given, stored_table
from gpucluster.data.mixed.schema import Schema
from gpucluster.data.sparse import is_sparse
from gpucluster.data.summary import probe_positions
from gpucluster.estimators.bases.mixed_table import schema_of
from gpucluster.persistence.scaling import final_step


class Source(NamedTuple):
    """The user's column that one of a pipeline's columns was made from."""

    column: str
    whole: bool  # it is that column in other units, and not one level of it


@dataclass(frozen=True, eq=False)
class Subject:
    """A model, and rows of numbers that it labels, which may be a frame with other columns."""

    model: Any
    X: Any
    names: list[str] | None  # None if the columns have none
    aside: dict[str, Any]  # what the first steps of a pipeline turned into those numbers
    sources: dict[int, Source]  # by the position of each column that stands for one of those

    @classmethod
    def of(cls, model: Any, X: Any) -> Self:
        if isinstance(model, Pipeline):
            model = Pipeline([(str(i), step) for i, step in enumerate(_steps(model))])
        if not hasattr(final_step(model), "_labeller"):
            kind = type(final_step(model))
            raise TypeError(
                f"The model is a {kind.__name__} of {kind.__module__.partition('.')[0]}. Pass a "
                "fitted estimator of gpucluster, or a pipeline that ends in one, and then X."
            )
        check_is_fitted(final_step(model))
        names, schema = _fitted_names(model), schema_of(final_step(model))
        aside: dict[str, Any] = {}
        sources: dict[int, Source] = {}
        if names is not None and _is_frame(X) and not set(names) <= set(X.columns):
            raise ValueError(f"X has the columns {list(X.columns)}. Pass the model's: {names}.")
        while (
            isinstance(model, Pipeline) and len(model) > 1 and (schema or not _is_numeric(X, names))
        ):
            step, before, names = model[:1], names, None
            with suppress(AttributeError):  # the step, or one inside it, names no columns
                names = list(step.get_feature_names_out())
            if not aside:
                sources = _sources(step[0], names) if names else {}
            elif names != before:
                sources = {}
            aside = aside or ({} if schema else as_columns(X))
            X, model = step.transform(X), model[1:]
        if schema:  # its columns are described as it got them
            names, sources = _fitted_names(final_step(model)) or names, {}
        if names is None and _is_frame(X):
            return cls(model, as_rows(X, schema), list(map(str, X.columns)), aside, sources)
        return cls(model, X if _is_frame(X) else as_rows(X, schema), names, aside, sources)

    @cached_property
    def table(self) -> Any:
        """The rows of numbers alone."""
        return numbers_of(self.X, self.names, self.schema)

    @cached_property
    def schema(self) -> Schema | None:
        return schema_of(final_step(self.model))

    @property
    def titles(self) -> list[str]:
        """What to call the columns of `table`."""
        names = self.names or [f"column {j + 1}" for j in range(self.table.shape[1])]
        return titled(names, self.schema)


def titled(names: list[str], schema: Schema | None) -> list[str]:
    """Put the name of each block of dummies in place of that of its first column."""
    blocks = {j: c for j, c in (schema.categories if schema else {}).items() if c.n_dummies}
    stems = {j: column.name for j, column in blocks.items() if isinstance(column.name, str)}
    return [stems.get(j, name) for j, name in enumerate(names)] if stems else names


def as_rows(X: Any, schema: Schema | None = None) -> Any:
    """Return a table of numbers in a form that can be cut into runs of rows, where it lives."""
    if schema and (given := as_given(X)) is not None and given.shape[1] == len(schema.columns):
        X = stored_table(given, schema)
    if is_sparse(X):
        return X.tocsr()  # which a pipeline's scaler takes too
    return as_table(X.astype(float).filled(np.nan) if np.ma.is_masked(X) else X)


def numbers_of(X: Any, names: list[str] | None, schema: Schema | None) -> Any:
    return as_rows(X[names], schema) if _is_frame(X) else X


def others_of(X: Any, names: list[str] | None) -> dict[str, Any]:
    """Return the columns of a frame that the model does not take."""
    taken = set(names or ())
    others = [name for name in X.columns if name not in taken] if _is_frame(X) else []
    if repeated := [name for name, n in Counter(others).items() if n > 1]:
        raise ValueError(f"Several columns share the names {repeated}. Rename or drop them.")
    return {name: X[name] for name in others}


def as_columns(given: Any) -> dict[str, Any]:
    """Return the columns of a frame or a mapping, or a lone column under its name or "text"."""
    if _is_frame(given):
        return others_of(given, None)
    if isinstance(given, Mapping):
        return dict(given)
    return {getattr(given, "name", None) or "text": given}


def take(table: Any, rows: slice | np.ndarray) -> Any:
    """Return some rows of a table from `as_rows`, by a slice or ascending positions."""
    return read_rows(table, rows) if isinstance(table, np.ndarray) else table[rows]


def sample(table: Any, size: int) -> tuple[Any, int]:
    """Return up to `size` rows on the host, and how many there are in all."""
    if is_lazy(table):
        from gpucluster.data.dask.blocks import with_sizes

        table = with_sizes(table)
    rows = take(table, probe_positions(table.shape[0], size))
    rows = rows.compute() if is_lazy(rows) else rows
    if is_sparse(rows):
        return (rows.get() if is_device_array(rows.data) else rows), table.shape[0]
    return to_host(rows), table.shape[0]


def _is_frame(X: Any) -> bool:
    return hasattr(X, "columns") and not isinstance(X, TableView)


def _steps(model: Any) -> Iterator[Any]:
    """Yield the steps that do something, those of a pipeline within the pipeline too."""
    if isinstance(model, Pipeline):
        for _, step in model.steps:
            yield from _steps(step)
    elif model not in (None, "passthrough"):
        yield model


def _sources(step: Any, names: list[str]) -> dict[int, Source]:
    """Return the outputs of a step that each stand for one input, by position.

    scikit-learn names them ``column`` or ``column_level``, after ``part__`` if the step has parts.
    """
    parts = [("", step, slice(None))]
    if hasattr(step, "output_indices_"):
        parts = [(f"{name}__", t, step.output_indices_[name]) for name, t, _ in step.transformers_]
    found = {}
    for prefix, transformer, outputs in parts:
        inputs = set(_fitted_names(transformer) or ())
        for j in range(len(names))[outputs]:
            stem = name = names[j].removeprefix(prefix)
            while stem and stem not in inputs:
                stem = stem.rpartition("_")[0]
            if stem:
                found[j] = Source(stem, whole=stem == name)
    return found


def _fitted_names(model: Any) -> list[str] | None:
    names = getattr(model, "feature_names_in_", None)
    return None if names is None else list(names)


def _is_numeric(X: Any, names: list[str] | None) -> bool:
    if _is_frame(X):
        dtypes = (X if names is None else X[names]).dtypes
        return all(
            t.is_numeric() or t == pl.Boolean if isinstance(t, pl.DataType) else t.kind in "biuf"
            for t in dtypes
        )
    if is_sparse(X) or is_device_array(X):
        return True
    first = X if hasattr(X, "dtype") else np.asarray(X[:1])
    return getattr(first.dtype, "kind", "f") not in "OSUT" and len(first.shape) == 2
