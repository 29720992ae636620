"""Tell a column of measurements from one of text, dates, IDs, row numbers or classes."""

import re

import numpy as np
import polars as pl

from gpucluster.tables.messages import quoted
from gpucluster.tables.notation import unit_of
from gpucluster.tables.survey import Column, Survey
from gpucluster.tables.table import Table
from gpucluster.tables.vectors import ABBREVIATED

MOST_STRAY_SHARE = 0.1
FEWEST_FOR_A_PATTERN = 8  # among fewer values, a run or a lack of repeats may be chance
MOST_CLASSES = 1000
MOST_LOOSE_COLUMNS = 20
CODES = "categories"
"""The reason for a column that was named as categorical, and only explains."""

ID_WORDS = {"id", "uid", "uuid", "zip", "zipcode", "postcode", "phone", "ssn", "isbn", "sku"}
SERIAL_WORDS = {"no", "nr", "num", "number", "code", "key", "serial"}
ROW_NAMES = {"index", "idx", "row", "rowid", "rownames", "obs", "unnamed 0", "index level 0", ""}
CLASS_WORDS = {"label", "labels", "class", "target", "cluster", "group", "species", "category"}
DATE_WORDS = {"date", "datetime", "timestamp", "datum"}
YEAR_WORDS = {"year", "yr", "jahr"}
DATE = re.compile(r"\d{1,4}([-/.])(\d{1,2}|[A-Za-z]{3})\1\d{1,4}|\d{1,2}:\d\d|\d{4}-\d\d$")
CLUSTER = re.compile(r"cluster(_\d+)?")
AFTER_CLUSTER = re.compile(r"(confidence|anomaly)(_\d+)?")


def has_stray_words(column: Column) -> bool:
    """Say whether a column is numbers but for so few words that they look like slips."""
    if column.words is None:
        return False
    n_words, n_numbers = column.words.count, column.n_numbers
    return n_words < n_numbers and n_words <= max(3, MOST_STRAY_SHARE * (n_words + n_numbers))


def reasons_to_leave_out(table: Table, found: Survey, names: list[str]) -> dict[str, str]:
    """Return those of these columns not to use unasked, each with the reason.

    A vector is a whole description of its row, so it is used alone, unless the table has at least
    as many measurements beside it. Of several, one with fractions is preferred to one of whole
    numbers, which may be tokens; and then the longest.
    """
    each = {name: reason_to_leave_out(table, found.columns[name], found.n_rows) for name in names}
    reasons = {name: reason for name, reason in each.items() if reason}
    usable = [name for name in names if name not in reasons]
    if not (vectors := [name for name in usable if name in table.vectors]):
        return reasons
    best = max(vectors, key=lambda n: (not is_whole(found.columns[n]), table.vectors[n]))
    if table.vectors[best] <= len(usable) - len(vectors):
        return reasons | dict.fromkeys(vectors, "short vectors")
    return reasons | {name: "beside the vectors" for name in usable if name != best}


def reason_to_leave_out(table: Table, column: Column, n_rows: int) -> str | None:
    """Return why a column is no measurement, or None if it is one."""
    dtype, words = table.head[column.name].dtype, column.words
    if dtype.is_temporal() or (words and not column.n_numbers and DATE.match(words.first)):
        return "dates"
    is_vector = column.name in table.vectors
    if not (dtype.is_numeric() or dtype in (pl.String, pl.Null) or is_vector):
        return "text" if dtype in (pl.Categorical, pl.Enum) else "not numbers"
    if words and not has_stray_words(column):
        example = f"such as {quoted(words.first)} in {words.place}"
        if re.fullmatch(ABBREVIATED, words.first):
            return f"vectors that were saved with '...' for most of their numbers, {example}"
        if is_vector:
            return f"lists of unequal length, {example}"
        if unit_of(words.first) and column.name in table.units:
            return f"numbers in several units, {example}"
        return f"text among numbers, {example}" if column.n_numbers else "text"
    if not column.n_numbers:
        return "empty"
    if 2 * column.n_numbers < n_rows and not words:
        return "mostly missing"
    # A wide matrix is a stack of vectors or pictures, and a model of it takes them whole.
    is_matrix = len(table.unnamed) == len(table.columns) > MOST_LOOSE_COLUMNS
    if not column.varies and n_rows > 1 and not is_matrix:
        return "constant"
    if _is_earlier_result(table, column.name):
        return "an earlier result"
    may_be_a_code = is_whole(column) and not is_vector and column.name not in table.units
    return _reason_for_integers(table, column) if may_be_a_code else None


def reason_in_name(name: str) -> str | None:
    """Return why a category is not used unasked, if its name says: it names rows, or the answer."""
    *others, last = _words(name) or [""]
    if last in ("id", "uid", "uuid"):
        return "IDs"
    is_answer = last in ("label", "labels", "target") or (last in CLASS_WORDS and not others)
    return "class labels" if is_answer else None


def is_whole(column: Column) -> bool:
    return len(column.head) > 0 and bool((column.head == np.round(column.head)).all())


def _is_earlier_result(table: Table, name: str) -> bool:
    """Know the columns that this command writes: `confidence` and `anomaly` follow `cluster`."""
    while AFTER_CLUSTER.fullmatch(name) and name != table.columns[0]:
        name = table.columns[table.columns.index(name) - 1]
    return CLUSTER.fullmatch(name) is not None


def _reason_for_integers(table: Table, column: Column) -> str | None:
    values, named = column.head, column.name not in table.unnamed
    words = _words(column.name) if named else ["unnamed"]
    first, last = (words[0], words[-1]) if words else ("", "")
    n_distinct, enough = len(np.unique(values)), len(values) >= FEWEST_FOR_A_PATTERN
    distinct = n_distinct >= 0.9 * len(values)
    if last in ID_WORDS or first == "id":
        return "IDs"
    if (last in YEAR_WORDS and 1000 <= values.min() <= values.max() <= 2200) or (
        {first, last} & DATE_WORDS
    ):
        return "dates"
    # The index that pandas and R write has no name, and gaps once rows are filtered out.
    index = not named and column.name == table.columns[0] and len(table.unnamed) == 1
    if distinct and (" ".join(words) in ROW_NAMES or (index and len(table.columns) > 1)):
        return "row numbers"
    if enough and np.mean(np.diff(values) == 1) >= 0.9 and len(table.columns) > 1:
        return "row numbers"
    if enough and distinct and (last in SERIAL_WORDS or column.name.endswith("#")):
        return "IDs"
    if last in CLASS_WORDS and n_distinct <= min(MOST_CLASSES, max(2, len(values) // 2)):
        return "class labels"
    cells = table.head[column.name]
    if cells.dtype == pl.String and cells.head(len(values)).str.contains("^0[0-9]{3,}$").any():
        return "codes with leading zeros"
    # Card, account and telephone numbers: long, all of one length, and never rounded.
    long = values.min() >= 1e8 and values.max() < 10 * values.min()
    return "IDs" if enough and long and distinct and np.mean(values % 10 == 0) < 0.5 else None


def _words(name: str) -> list[str]:
    """Split ``CustomerID``, ``customer_id`` and ``Customer Id.`` alike."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
