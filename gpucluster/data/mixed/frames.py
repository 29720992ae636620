"""Read the cells of pandas and Polars frames and of arrays of text, a column at a time."""

import sys
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from gpucluster.data.dask import is_lazy
from gpucluster.data.mixed.schema import Column, Schema, as_number
from gpucluster.data.reading import working_dtype

Typed: TypeAlias = Literal["number", "boolean", "text", "category", "ordered", "other"]


class Cells(NamedTuple):
    """A column as its distinct values, in their own order if they have one."""

    values: list[Any]
    codes: np.ndarray  # (n,) positions in `values`; -1 for a missing value


def as_given(X: Any) -> Any:
    """Return X as a frame or an array of objects if it may hold more than numbers, or else None."""
    if isinstance(X, list | tuple):
        is_text = np.asarray(X).dtype.kind in "OU"
        X = np.array(X, object) if is_text else None
    if isinstance(X, np.ndarray):
        return X if X.dtype.kind in "OUT" and X.ndim == 2 else None
    frame = getattr(X, "_meta", None) if is_lazy(X) else X
    return X if _is_frame(frame, "pandas") or _is_frame(frame, "polars") else None


def types_of(X: Any) -> list[Typed]:
    """Say what the dtype of each column is for."""
    dtypes = [X.dtype] * X.shape[1] if isinstance(X, np.ndarray) else list(X.dtypes)
    return list(map(_polars_type if _is_frame(X, "polars") else _numpy_type, dtypes))


def cells_of(X: Any, position: int) -> Cells:
    column = _column(X, position)
    if _is_frame(X, "polars"):
        column = column.cast(str) if _polars_type(column.dtype) == "category" else column
        column = column.fill_nan(None) if column.dtype.is_float() else column
        ranks = column.rank("dense").fill_null(0).to_numpy()
        return Cells(column.drop_nulls().unique().sort().to_list(), ranks.astype(np.int64) - 1)
    if isinstance(column, np.ndarray):
        pandas, seen = sys.modules.get("pandas"), dict[Any, int]()
        codes = [
            -1
            if cell is None or (pandas and cell is pandas.NA) or cell != cell
            else seen.setdefault(cell, len(seen))
            for cell in column.tolist()
        ]
        return Cells(list(seen), np.array(codes, np.int64))
    codes, values = column.factorize(sort=column.dtype.name == "category")
    return Cells(values.tolist(), codes)


def stored_table(X: Any, schema: Schema) -> Any:
    """Return a table from `as_given` in its stored form. A Dask frame gives a Dask frame."""
    if is_lazy(X):
        return X.map_partitions(_stored_partition, schema, meta=_stored_partition(X._meta, schema))
    types = types_of(X)
    stored = np.empty(X.shape, _stored_dtype(X, types, schema))
    for j, (typed, column) in enumerate(zip(types, schema.columns, strict=True)):
        if typed in ("number", "boolean") and (column.n_dummies or not column.has_levels):
            stored[:, j] = _numbers(_column(X, j))
        else:
            try:
                values, codes = cells_of(X, j)
            except TypeError:
                raise TypeError(
                    f"Column {column.name!r} holds values such as lists, which are neither numbers "
                    "nor levels. Leave it out."
                ) from None
            stored[:, j] = _stored_values(values, column)[codes]
    return stored


def _stored_partition(frame: Any, schema: Schema) -> Any:
    return type(frame)(stored_table(frame, schema), frame.index, frame.columns)


def _stored_values(values: list[Any], column: Column) -> np.ndarray:
    if column.has_levels and not column.n_dummies:
        return column.stored_values(values)
    numbers = [np.nan if str(value).strip() == "" else as_number(value) for value in values]
    if None in numbers:
        raise ValueError(
            f"Column {column.name!r} is one of numbers, but holds {values[numbers.index(None)]!r}. "
            "Correct that cell, or mark it as missing."
        )
    return np.array([*numbers, np.nan])


def _stored_dtype(X: Any, types: list[Typed], schema: Schema) -> np.dtype:
    """Return float32 if the table has measurements, and that holds all its cells exactly."""
    dtypes, exact = [], True
    for j, (typed, column) in enumerate(zip(types, schema.columns, strict=True)):
        if column.has_levels:
            levels = column.stored_levels
            exact = exact and bool((levels.astype(np.float32) == levels).all())
        elif typed != "boolean":
            dtypes.append(np.asarray(_column(X, j)[:0]).dtype if typed == "number" else np.float64)
    return working_dtype(np.result_type(*set(dtypes)) if dtypes and exact else np.dtype(float))


def _column(X: Any, position: int) -> Any:
    return X.iloc[:, position] if hasattr(X, "iloc") else X[:, position]


def _numbers(column: Any) -> np.ndarray:
    if hasattr(column, "iloc"):
        return column.to_numpy(np.float64, na_value=np.nan)
    return column.cast(float).to_numpy()


def _is_frame(X: Any, library: str) -> bool:
    return isinstance(X, getattr(sys.modules.get(library), "DataFrame", ()))


def _numpy_type(dtype: Any) -> Typed:
    if dtype.name == "category":
        return "ordered" if dtype.ordered else "category"
    if dtype.kind in "iuf":
        return "number"
    return "boolean" if dtype.kind == "b" else "text" if dtype.kind in "OUT" else "other"


def _polars_type(dtype: Any) -> Typed:
    """An enum is a category with no order, as most are declared only to save memory."""
    polars = sys.modules["polars"]
    if dtype.is_numeric() or dtype == polars.Null:
        return "number"
    if dtype in (polars.Categorical, polars.Enum):
        return "category"
    return "boolean" if dtype == polars.Boolean else "text" if dtype == polars.String else "other"
