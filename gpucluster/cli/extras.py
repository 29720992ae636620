"""Read the columns that were left out, for what they say about the clusters."""

from collections.abc import Iterator
from itertools import repeat

import polars as pl

from gpucluster.report.extra import Extra, is_nameable
from gpucluster.tables.columns import Selection
from gpucluster.tables.roles import CODES, is_whole, reason_to_leave_out
from gpucluster.tables.table import Table

AMOUNTS = (None, "mostly missing")
MUTE = ("constant", "empty", "row numbers", "an earlier result")


def extras(table: Table, selection: Selection) -> Iterator[Extra]:
    """Yield an `Extra` for each batch. The table is read only if it has such columns."""
    amounts, names = [], []
    for name in selection.left_out:
        column, dtype = selection.survey.columns[name], table.head[name].dtype
        reason = reason_to_leave_out(table, column, selection.survey.n_rows)
        reason = CODES if selection.left_out[name] == CODES else reason
        if name in table.vectors or reason in MUTE:
            continue
        if reason in AMOUNTS:
            amounts.append(name)
        if column.n_numbers and not column.words:
            names += [name] * is_whole(column)
        elif is_nameable(dtype) and reason not in (*AMOUNTS, "dates"):
            names.append(name)
    if not amounts and not names:
        yield from repeat(Extra())
    for batch in table.batches("Describing", amounts + names):
        numbers = {name: table.parse(batch.cells[name]).to_numpy() for name in amounts}
        yield Extra(numbers, {name: _as_text(batch.cells[name]) for name in names})


def _as_text(cells: pl.Series) -> pl.Series:
    text = cells.cast(pl.String)
    return text.str.strip_suffix(".0") if cells.dtype.is_float() else text
