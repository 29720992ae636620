"""Make a table's schema from its dtypes, its values, and what the user says of its columns."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from gpucluster.data.intake import as_table
from gpucluster.data.mixed.frames import Typed, as_given, types_of
from gpucluster.data.mixed.levels import Seen, levels_of, survey, why_no_category
from gpucluster.data.mixed.schema import Column, Schema, as_number
from gpucluster.data.sparse import is_sparse

DENSE_ADVICE = "Categories and periods need dense rows. Pass X.toarray(), or a frame."


def column_names(X: Any) -> list[Any]:
    """Return the names of a table's columns if all are distinct text, or else their positions."""
    names = list(X.columns) if hasattr(X, "dtypes") else []
    named = all(isinstance(name, str) for name in names) and len(set(names)) == X.shape[1]
    return names if named else list(range(X.shape[1]))


def infer_schema(
    X: Any, categorical: Any, periods: Mapping[Any, float] | None, *, codes: bool
) -> Schema | None:
    """Return the schema of X, or None if all its columns are plain numbers.

    `categorical` and `periods` are the estimators' parameters. With `codes`, booleans, and whole
    numbers held as text or as categoricals, are categories without being named.
    """
    given, by_dtype = as_given(X), isinstance(categorical, str)
    if not periods and (categorical is None or (by_dtype and given is None)):
        return None
    table = as_table(X) if given is None else given
    names = column_names(X if given is None and hasattr(X, "to_cupy") else table)
    types: list[Typed] = ["number"] * len(names) if given is None else types_of(given)
    named = {} if by_dtype or categorical is None else _named(categorical, names)
    cycles = {
        _position(key, names, "periods"): _period(key, p) for key, p in (periods or {}).items()
    }
    if both := sorted(named.keys() & cycles.keys()):
        raise ValueError(
            f"Column {names[both[0]]!r} is in both categorical_features and periods. Choose one."
        )
    if (named or cycles) and is_sparse(getattr(table, "_meta", table)):
        raise TypeError(DENSE_ADVICE)

    codes = codes and not _is_mask(categorical)
    doubtful = {"text", "category", "ordered"} | ({"boolean"} if codes else set())
    unnamed = [j for j, typed in enumerate(types) if typed in doubtful and categorical is not None]
    asked = sorted({*unnamed, *named} - cycles.keys() - {j for j in named if named[j] is not None})
    columns = [Column(name) for name in names]
    for j, seen in zip(asked, survey(table, asked), strict=True):
        if j in named or _is_category(types[j], seen, codes):
            columns[j] = _category(names[j], _levels(given, j, types[j], seen), types[j], seen)
    for j, levels in named.items():
        if levels is not None:
            columns[j] = _declared(names[j], levels, types[j])
    for j, period in cycles.items():
        columns[j] = Column(names[j], "periodic", period=period)
    if all(column.kind == "number" for column in columns):
        return None
    if others := [c.name for c, t in zip(columns, types, strict=True) if t == "other"]:
        raise ValueError(
            f"Column {others[0]!r} holds neither numbers nor categories. Leave it out, or convert "
            "it: a time may become a number, such as its hour with periods={'hour': 24}."
        )
    return Schema(tuple(columns))


def _is_category(typed: Typed, seen: Seen, codes: bool) -> bool:
    numbers = list(map(as_number, seen.values))
    if None in numbers:
        return True
    if not codes or typed != "text":
        return codes
    spelt = all(isinstance(value, str | bool) for value in seen.values)
    return bool(numbers) and spelt and all(float(n or 0).is_integer() for n in numbers)


def _levels(given: Any, position: int, typed: Typed, seen: Seen) -> np.ndarray:
    if given is None:  # an array's cells are stored as they are
        return np.sort(list(seen.values))
    if typed != "ordered":
        return levels_of(seen.values)
    known = [value for value in given.dtypes.iloc[position].categories if value in seen.values]
    return levels_of([*known, *seen.values], in_order=True)  # a Dask frame may know none


def _category(name: str | int, levels: np.ndarray, typed: Typed, seen: Seen) -> Column:
    if reason := why_no_category(levels, seen.n_cells):
        raise ValueError(
            f"Column {name!r} holds {reason}, and no category: it has {len(levels):,} different "
            f"values in {seen.n_cells:,} cells. Leave it out, or if they are levels, list them as "
            f"categorical_features={{{name!r}: levels}}."
        )
    return Column(name, "ordered" if typed == "ordered" else "category", levels)


def _declared(name: str | int, given: Any, typed: Typed) -> Column:
    values = list(given) if np.ndim(given) == 1 else []
    levels = levels_of(values, in_order=True)
    if not 0 < len(levels) == len(values):
        raise ValueError(
            f"categorical_features gives column {name!r} levels that are empty, repeated or not "
            "in a list. List each once, or pass None to find them in X."
        )
    return Column(name, "ordered" if typed == "ordered" else "category", levels)


def _is_mask(categorical: Any) -> bool:
    return np.ndim(categorical) == 1 and np.asarray(categorical).dtype == bool


def _named(categorical: Any, names: list[Any]) -> dict[int, Any]:
    """Return the positions of the columns that the user named, each with any levels given."""
    if _is_mask(categorical):
        if len(categorical) != len(names):
            raise ValueError(
                f"categorical_features is a mask of {len(categorical)} entries, but X has "
                f"{len(names)} columns. Pass one for each, or pass names or positions."
            )
        categorical = np.flatnonzero(categorical)
    levels = categorical if isinstance(categorical, Mapping) else dict.fromkeys(categorical)
    return {_position(key, names, "categorical_features"): own for key, own in levels.items()}


def _position(key: Any, names: list[Any], parameter: str) -> int:
    if isinstance(key, Integral) and -len(names) <= int(key) < len(names):
        return int(key) % len(names)
    if isinstance(key, str) and key in names:
        return names.index(key)
    some = f" or the names {names[:20]}" if isinstance(names[0], str) else ": X has no names"
    raise ValueError(
        f"{parameter} has {key!r}, which is no column of X. Use positions from 0 to "
        f"{len(names) - 1}{some}."
    )


def _period(key: Any, period: Any) -> float:
    if not (isinstance(period, Real) and 0 < float(period) < np.inf):
        raise ValueError(
            f"periods gives column {key!r} the period {period!r}. Pass a positive number, such as "
            "24 for hours or 360 for degrees."
        )
    return float(period)
