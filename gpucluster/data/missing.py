"""Missing cells: how they are marked, and the refusal of a column that has no others."""

import sys
from typing import Any

import numpy as np

from gpucluster.backend.missing.sums import cell_counts
from gpucluster.data.reading import working_dtype
from gpucluster.data.rows import Rows


def marked_by_nan(X: Any) -> Any:
    """Return X with NaN for its masked cells, and for ``pd.NA`` among Python objects."""
    if np.ma.is_masked(X):
        return X.astype(working_dtype(X.dtype)).filled(np.nan)
    if isinstance(X, list | tuple):
        X = np.asarray([*map(marked_by_nan, X)] if any(map(np.ma.is_masked, X)) else X)
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return X
    if isinstance(X, pandas.DataFrame):
        return X.to_numpy(object, na_value=np.nan) if any(X.dtypes == "object") else X
    if isinstance(X, np.ndarray) and X.dtype == object:
        return np.where(pandas.isna(X), np.nan, X)
    return X


def require_values(rows: Rows, names: Any = None) -> None:
    """Refuse rows with a column in which no cell of any weight is observed."""
    if not rows.has_missing:
        return
    (empty,) = np.nonzero(rows.backend.download(cell_counts(rows.census.sums))[0, 0] == 0)
    if len(empty):
        named = [str(column) if names is None else repr(names[column]) for column in empty[:10]]
        listed = ", ".join(named) + (f" and {len(empty) - 10} more" if len(empty) > 10 else "")
        columns, them = ("columns", "them") if len(empty) > 1 else ("column", "it")
        raise ValueError(
            f"X has no value in {columns} {listed}: every cell is missing, or in a row of no "
            f"weight. Leave {them} out."
        )
