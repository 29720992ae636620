"""Cells that hold a whole vector: as a list, or as the text that a program prints for one."""

import re
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import polars as pl

from gpucluster.tables.notation import is_number

LOOKED_AT = 200

_PLAIN = r"[-+]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|nan|NaN|inf)"
_PLAIN += "|null|NULL|None|NA|N/A"
_SCALAR_TYPE = r"np\.[a-z]+[0-9]+"
_ENTRY = rf"(?:{_PLAIN}|{_SCALAR_TYPE}\((?:{_PLAIN})\))"
_ENTRIES = rf"{_ENTRY}(?:(?:\s*,\s*{_ENTRY})++|(?:\s+{_ENTRY})++)"  # Python keeps no way back
_CALL, _KEYWORDS = r"(?:array|tensor)\(", r",\s*[a-z_]+=[^()\[\]]*\)"
VECTOR = rf"(?:{_CALL})?[\[({{]{{1,2}}\s*{_ENTRIES}\s*[\])}}]{{1,2}}(?:{_KEYWORDS})?"
"""``[1, 2]``, ``[1 2]``, ``(1, 2)``, ``{1,2}`` or ``array([1, 2])``, for Python and Polars."""
ABBREVIATED = r"\[[-+.,\de\s]{1,200}\s\.\.\.[-+.,\de\s]{1,200}\]"  # as NumPy prints a long one
PRINTED = re.compile(f"{VECTOR}|{ABBREVIATED}")
ENTRY_NAME = re.compile(r"(.*)\[\d+\]", re.DOTALL)


def is_vector(cell: str) -> bool:
    # An accountant's (1,234) is one negative number.
    return PRINTED.fullmatch(cell) is not None and not is_number(cell)


def usual_length(cells: pl.Series) -> int | None:
    """Return the commonest length of a column's vectors, or None if it does not hold vectors."""
    if cells.dtype != pl.String and not cells.dtype.is_nested():
        return None
    first = cells.drop_nulls().head(LOOKED_AT)
    first = as_text(first) if first.dtype == pl.List(pl.String) else first
    if first.dtype == pl.String:
        closed = [cell for cell in first.to_list() if cell.rstrip().endswith(("]", ")", "}"))]
        if not any(is_vector(cell.strip()) for cell in closed[:5]):
            return None
        first = pl.Series(closed)
    elif not holds_numbers(first.dtype):
        return None
    lengths = as_lists(first).list.len().drop_nulls().to_numpy()
    return int(np.bincount(lengths[lengths > 0]).argmax()) if lengths.any() else None


def holds_numbers(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.List | pl.Array) and dtype.inner.is_numeric()


def as_lists(cells: pl.Series) -> pl.Series:
    """Return a list for each cell that is a vector, and a null for any other."""
    if holds_numbers(cells.dtype):
        return _as_list(cells)
    cells = cells if cells.dtype == pl.String else as_text(cells)  # numbers in quotes
    text = pl.when(pl.first().str.contains(rf"^\s*(?:{VECTOR}|\[\s*\])\s*$")).then(pl.first())
    bare = text.str.replace_all(f"{_CALL}|{_SCALAR_TYPE}|{_KEYWORDS}", "")
    entries = bare.str.extract_all(r"[^\s,\[\](){}]+").cast(pl.List(pl.Float64), strict=False)
    return cells.to_frame().select(entries).to_series()


def read_vectors(cells: pl.Series, out: np.ndarray) -> pl.Series:
    """Fill `out` with the vectors of its width. Return which cells hold something else."""
    lists = as_lists(cells)
    lengths = lists.list.len()
    fits = (lengths == out.shape[1]).fill_null(False)
    entries = lists.filter(fits).explode()
    entries = entries if entries.dtype == pl.Float32 else entries.cast(pl.Float64)
    if fits.all():
        out[:] = entries.to_numpy().reshape(out.shape)
    else:
        out[:] = np.nan
        if fits.any():
            out[fits.to_numpy()] = entries.to_numpy().reshape(-1, out.shape[1])
    return cells.is_not_null() & ~fits & (lengths != 0).fill_null(True)


def as_text(cells: pl.Series) -> pl.Series:
    """Write lists of numbers as JSON does, in the fewest digits that read back the same."""
    entries = _as_list(cells).list.eval(pl.element().cast(pl.String).fill_null("null"))
    return ("[" + entries.list.join(", ") + "]").alias(cells.name)


def _as_list(cells: pl.Series) -> pl.Series:
    return cells.arr.to_list() if cells.dtype == pl.Array else cells


def entry_names(column: str, length: int) -> list[str]:
    return [f"{column}[{j}]" for j in range(length)]


def columns_of_entries(entries: Sequence[str]) -> list[str]:
    """Undo `entry_names` wherever it was applied."""
    names: list[str] = []
    for column, run in groupby(entries, lambda name: (m := ENTRY_NAME.fullmatch(name)) and m[1]):
        own = list(run)
        names += [column] if column and own == entry_names(column, len(own)) else own
    return names
