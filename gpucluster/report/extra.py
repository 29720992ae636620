"""Columns that a model never saw, from any library, as amounts and as names."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import polars as pl

from gpucluster.backend.device_input import to_host


@dataclass(frozen=True, eq=False)
class Extra:
    """Columns that were not clustered on. Whole numbers may be amounts or names, so are both."""

    numbers: dict[str, np.ndarray] = field(default_factory=dict)
    texts: dict[str, pl.Series] = field(default_factory=dict)

    @classmethod
    def of(cls, columns: Mapping[Any, Any], n_rows: int) -> Self:
        extra = cls()
        for name, given in columns.items():
            cells = _as_series(given)
            if len(cells) != n_rows:
                raise ValueError(
                    f"Column {name!r} of extra has {len(cells):,} values, but X has {n_rows:,} "
                    "rows. Pass one value for each row."
                )
            if cells.dtype.is_numeric():
                extra.numbers[str(name)] = cells.cast(pl.Float64).to_numpy()
            if is_nameable(cells.dtype):
                extra.texts[str(name)] = cells.cast(pl.String)
        return extra

    def __getitem__(self, rows: slice | np.ndarray) -> "Extra":
        numbers = {name: values[rows] for name, values in self.numbers.items()}
        return Extra(numbers, {name: cells[rows] for name, cells in self.texts.items()})

    def __or__(self, other: "Extra") -> "Extra":
        return Extra(self.numbers | other.numbers, self.texts | other.texts)


def is_nameable(dtype: pl.DataType) -> bool:
    """Say whether cells of this type can name a kind of row."""
    named = (pl.String, pl.Categorical, pl.Enum, pl.Boolean)
    return dtype in named or dtype.is_integer()


def _as_series(cells: Any) -> pl.Series:
    """Convert a column of any library, without needing Arrow."""
    if isinstance(cells, pl.Series):
        return cells
    if hasattr(cells, "to_pandas"):  # a column on a device
        cells = cells.to_pandas()
    if hasattr(cells, "isna") and not (isinstance(cells.dtype, np.dtype) and cells.dtype != object):
        categorical = cells.dtype.name == "category"
        cells = (cells.astype("string") if categorical else cells).to_numpy(object, na_value=None)
    elif not isinstance(cells, list | tuple):
        cells = to_host(cells)
        if cells.dtype.kind in "biuf":
            return pl.Series(cells)
        if cells.dtype.kind in "mM":  # times, which are neither amounts nor names
            return pl.Series([None] * len(cells))
    values = [None if value != value else value for value in _scalars(cells)]
    if all(isinstance(value, int | float | None) for value in values):
        return pl.Series(values, strict=False)
    return pl.Series([None if value is None else str(value) for value in values], dtype=pl.String)


def _scalars(cells: Any) -> list[Any]:
    """Return plain values, and None for a cell that holds many, which explains nothing."""
    plain = (cell.item() if isinstance(cell, np.number | np.bool_) else cell for cell in cells)
    return [None if isinstance(cell, np.ndarray | list | dict) else cell for cell in plain]
