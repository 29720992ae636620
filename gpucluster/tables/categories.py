"""Choose the columns of a file to use as categories, and read their cells as stored levels."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from gpucluster.data.mixed.frames import cells_of
from gpucluster.data.mixed.levels import FEW_LEVELS, Seen, levels_of, survey, why_no_category
from gpucluster.data.mixed.schema import Column
from gpucluster.tables.messages import Mistake, count, listing, say
from gpucluster.tables.roles import reason_in_name
from gpucluster.tables.table import Table

ANSWERS = ("none", "nil", "-")
"""These mark a missing number, but may be levels: "-" is one beside "+"."""


class Wishes(NamedTuple):
    """What the user typed of the kinds of columns."""

    mode: str = "explain"
    categorical: Sequence[str] = ()
    periods: Sequence[tuple[str, float]] = ()


class Choice(NamedTuple):
    categories: dict[str, Column]
    reasons: dict[str, str]  # for each column that is left out
    note: str | None = None  # what was chosen, and how to choose otherwise


def choose_categories(
    table: Table, n_rows: int, reasons: dict[str, str], named: Sequence[str], mode: str
) -> Choice:
    """Take the columns `named` as categories, and those left out as text if the `mode` says so.

    "auto" takes them where all categories are at least half of the usable columns.
    """
    numbers = [name for name in table.columns if name not in reasons and name not in named]
    texts = [name for name in reasons if _may_have_levels(table, name, reasons[name])]
    if mode == "explain" or (mode == "auto" and not table.vectors.keys().isdisjoint(numbers)):
        texts = []
    fewer = (
        "Categories are under half of the usable columns, so they only explain the clusters. "
        "--categories use clusters on them too."
    )
    if mode == "auto" and len(texts) + len(named) < len(numbers) and texts:
        return choose_categories(table, n_rows, reasons, named, "explain")._replace(note=fewer)

    categories, refused = {}, {}
    for name, seen in _survey(table, [*named, *texts]).items():
        values = [value for value in seen.values if value != "-" or "+" in seen.values]
        column = Column(name, "category", levels_of(values))
        fault = why_no_category(column.levels, seen.n_cells) if values else "no value"
        if fault and name in named:
            raise Mistake(f"Column {name!r} holds {fault}, and no category. Leave it out.")
        if name not in named:
            fault = fault or _doubt(column, seen.n_cells, n_rows, reasons[name])
        if fault:
            refused[name] = fault
        else:
            categories[name] = column
    note = None
    if mode == "auto" and categories.keys() - named:
        note = (
            "Categories are at least half of the usable columns, so they shape the clusters. "
            "--categories explain leaves them out."
        )
        if len(categories) < len(numbers):
            return Choice({name: categories[name] for name in named}, reasons, fewer)
    if categories or not numbers:
        reasons = {name: why for name, why in (reasons | refused).items() if name not in categories}
    return Choice(categories, reasons, note)


def stored_blocks(
    table: Table, names: Sequence[str], categories: Mapping[str, Column]
) -> Iterator[np.ndarray]:
    """Yield these columns batch by batch, as a model with such categories stores them."""
    unseen: Counter[str] = Counter()
    spans = dict(zip(names, table.spans(names), strict=True))
    texts = table.batches("Collecting", list(categories))
    for numbers, batch in zip(table.numbers(names, "Collecting"), texts, strict=True):
        block = numbers.values.astype(np.float64)
        for name, column in categories.items():
            cells = _as_text(table, batch.cells[name], column.levels)
            values, codes = cells_of(cells.to_frame(), 0)
            block[:, spans[name].start] = stored = column.stored_values(values)[codes]
            unseen[name] += int((np.isnan(stored) & (codes >= 0)).sum())
        yield block
    if unseen := +unseen:
        where = listing([f"{name} ({count(n, 'row')})" for name, n in unseen.items()])
        say(f"Levels that the fit did not see count as missing: {where}.")


def _may_have_levels(table: Table, name: str, reason: str) -> bool:
    is_flag = reason == "not numbers" and table.head[name].dtype == pl.Boolean
    return is_flag or reason.startswith("text")


def _doubt(column: Column, n_cells: int, n_rows: int, reason: str) -> str | None:
    """Return why not to use a possible category unasked."""
    n_levels = len(column.levels)
    if reason.startswith("text among") and n_levels > FEW_LEVELS:
        return reason
    if n_levels < 2 or 2 * n_cells < n_rows:
        return "constant" if n_levels < 2 else "mostly missing"
    return "text" if 2 * n_levels > n_cells else reason_in_name(str(column.name))


def _survey(table: Table, names: list[str]) -> dict[str, Seen]:
    found = dict.fromkeys(names, Seen({}, 0))
    for batch in table.batches("Counting levels", names) if names else ():
        cells = pl.DataFrame([_as_text(table, batch.cells[name], ANSWERS) for name in names])
        for name, more in zip(names, survey(cells, list(range(len(names)))), strict=True):
            found[name] += more
    return found


def _as_text(table: Table, cells: pl.Series, levels: Iterable[Any]) -> pl.Series:
    """Return cells as text, with a null for each mark of no value that is not among `levels`."""
    if cells.dtype.is_nested() or cells.name in table.vectors:
        raise Mistake(f"Column {cells.name!r} holds lists, and no category. Leave it out.")
    text = cells.cast(pl.String).str.strip_chars().str.replace(r"^(-?\d+)[.,]0$", "$1")  # 7.0 is 7
    declared = {word.strip().lower() for word in table.hints.na}
    marks = table.hints.missing - {str(level).lower() for level in levels} | declared
    missing = text.str.to_lowercase().is_in(marks)
    return text.set(missing.fill_null(False), None)
