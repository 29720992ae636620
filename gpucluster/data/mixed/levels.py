"""Find the levels of a table's columns, and tell a category from identifiers and free text."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial, reduce
from importlib import import_module
from numbers import Real
from typing import Any, Self

import numpy as np

from gpucluster.backend.device_input import is_device_array, to_host
from gpucluster.backend.memory import spans
from gpucluster.data.dask import is_lazy
from gpucluster.data.local import CHUNK_VALUES
from gpucluster.data.mapped import read_rows
from gpucluster.data.mixed.frames import as_given, cells_of
from gpucluster.data.mixed.schema import as_number, tidied

MOST_LEVELS = 1 << 20
FEW_LEVELS = 12
"""Up to so many values may be the answers to one question, however rare or long they are."""
FEWEST_IDENTIFIERS = 8  # fewer cells may all differ by chance
WORDS_IN_A_SENTENCE = 8
LARGEST_EXACT = 2**53


@dataclass(frozen=True, eq=False)
class Seen:
    """What some rows hold in one column. It adds over runs of rows."""

    values: dict[Any, None]  # the distinct ones, in the order in which they were met
    n_cells: int  # that are not missing

    def __add__(self, other: Self) -> Self:
        if len(self.values) > MOST_LEVELS:  # which is enough to refuse it
            return self
        return type(self)(self.values | other.values, self.n_cells + other.n_cells)


def survey(X: Any, positions: list[int]) -> list[Seen]:
    """Read these columns of a table from `as_given` or `as_table`, wherever it lives."""
    if not positions:
        return []
    if is_lazy(X):
        import dask

        look = dask.delayed(partial(survey, positions=positions), traverse=False)
        blocks = X.to_delayed()
        parts = dask.compute(*map(look, blocks[:, 0] if isinstance(blocks, np.ndarray) else blocks))
    elif as_given(X) is not None:
        return [_seen_in_frame(X, j) for j in positions]
    else:
        runs = list(spans(len(X), X.shape[1], CHUNK_VALUES)) or [slice(0)]
        chunks = (read_rows(X, rows) if isinstance(X, np.ndarray) else X[rows] for rows in runs)
        parts = ([_seen_in_numbers(chunk[:, j]) for j in positions] for chunk in chunks)
    return reduce(lambda earlier, later: list(map(operator.add, earlier, later)), parts)


def levels_of(values: Iterable[Any], *, in_order: bool = False) -> np.ndarray:
    """Return the levels that these values stand for: numbers if they all are, or else text."""
    texts: dict[str, Any] = {}
    for value in values if in_order else sorted(values, key=str):
        texts.setdefault(tidied(str(value)), value)
    texts.pop("", None)
    numbers = [_exact_number(text, value) for text, value in texts.items()]
    if None not in numbers:
        distinct = np.array(list(dict.fromkeys(numbers)))
        return distinct if in_order else np.sort(distinct)
    order = texts if in_order else sorted(texts)
    return np.array([tidied(str(texts[text]), "NFC") for text in order], object)


def why_no_category(levels: np.ndarray, n_cells: int) -> str | None:
    """Return what a column with these levels in so many cells is, unless it is a category."""
    if len(levels) <= FEW_LEVELS and not len(levels) == n_cells >= FEWEST_IDENTIFIERS:
        return None
    if levels.dtype == object:
        words = [level for level in levels if as_number(level) is None]
        if 0 < len(words) < len(levels) / 4 and any("." in level for level in levels):
            return f"numbers mixed with text such as {words[0]!r}"
        n_words = [len(level.split()) for level in levels[:: 1 + len(levels) // 1000]]
        if np.median(n_words) >= WORDS_IN_A_SENTENCE:
            return "free text"
    return "identifiers or free text" if len(levels) > min(n_cells / 2, MOST_LEVELS) else None


def _exact_number(text: str, value: Any) -> Any:
    """Return a value as a number if nothing is lost: "7" is one, and "007" is not."""
    if isinstance(value, str):
        plain = len(text) < 20 and text.removeprefix("-").isdecimal() and str(int(text)) == text
        value = int(text) if plain else None
    is_real = isinstance(value, Real | np.bool_)
    return value if is_real and abs(value) <= LARGEST_EXACT else None


def _seen_in_frame(X: Any, position: int) -> Seen:
    try:
        values, codes = cells_of(X, position)
    except TypeError:  # cells such as lists are no levels, and are refused as no numbers
        return Seen({}, len(X))
    blank = [isinstance(value, str) and not tidied(value) for value in values]
    n_cells = int((~np.array([*blank, True])[codes]).sum())
    return Seen(
        {v: None for v, is_blank in zip(values, blank, strict=True) if not is_blank}, n_cells
    )


def _seen_in_numbers(cells: Any) -> Seen:
    xp = import_module("cupy") if is_device_array(cells) else np
    cells = cells if cells.dtype.kind in "biu" else cells.astype(np.float64)
    cells = cells[xp.isfinite(cells)]
    return Seen(dict.fromkeys(to_host(xp.unique(cells)).tolist()), len(cells))
