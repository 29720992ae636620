"""What kind each column of a table is, and the levels of its categories.

A table takes three forms, each with one column for each of the user's:

- **given**: a frame or an array, whose cells may be text.
- **stored**: all numbers. A level that is a number stands for itself, and one that is text is
  stored as its position among the column's levels. Arrays of numbers are in this form already.
- **coded**: what a pass sees. Every level is its position, and an unknown one is NaN.
"""

import unicodedata
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from gpucluster.backend.records import Array
from gpucluster.data.reading import Reading
from gpucluster.data.validation import check_finite

Kind: TypeAlias = Literal["number", "category", "ordered", "periodic", "dummy"]

INVISIBLE = dict.fromkeys(map(ord, "\u200b\ufeff"))


def tidied(text: str, form: Literal["NFC", "NFKC"] = "NFKC") -> str:
    """Return text without its padding, and in one Unicode form. Equal results are one level."""
    return unicodedata.normalize(form, text).translate(INVISIBLE).strip()


def as_number(value: Any) -> float | None:
    """Return the number that a cell is or spells, if any."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


@dataclass(frozen=True, eq=False)
class Column:
    """One column.

    A block of dummies is one category, coded in the block's first column. The others are of kind
    "dummy", and are coded as 0. If it has a level more than columns, that is the row of zeros.
    """

    name: str | int  # its position, if the table has no names
    kind: Kind = "number"
    levels: Any = None  # an array of numbers, or of strings as objects
    period: float | None = None
    n_dummies: int = 0

    @property
    def has_levels(self) -> bool:
        return self.levels is not None

    @property
    def is_text(self) -> bool:
        return self.has_levels and self.levels.dtype == object

    @property
    def stored_levels(self) -> np.ndarray:
        return np.arange(len(self.levels)) if self.is_text else self.levels

    def stored_values(self, values: list[Any]) -> np.ndarray:
        """Return what stands for each given value, and then one more NaN for a missing one."""
        keys = [tidied(value) if isinstance(value, str) else value for value in values]
        codes = [self._codes.get(key, self._codes.get(as_number(key), -1)) for key in keys]
        return np.append(self.stored_levels, np.nan)[[*codes, -1]]

    def coded(self, xp: Any, stored: Array) -> Array:
        """Return the ``(n,)`` codes of stored cells, which for dummies are ``(n, n_dummies)``."""
        if self.n_dummies:
            n_ones, has_baseline = (stored == 1).sum(axis=1), len(self.levels) > self.n_dummies
            known = ((stored != 0).sum(axis=1) == n_ones) & (n_ones <= 1)
            codes = xp.where(n_ones == 1, stored.argmax(axis=1), self.n_dummies)
            return xp.where(known & ((n_ones == 1) | has_baseline), codes, xp.nan)
        if not len(self.levels):
            return xp.full(len(stored), xp.nan)
        levels = self.stored_levels
        if stored.dtype.kind not in "iu":  # a level is rounded as the cells were
            stored = stored.astype(np.float32 if stored.dtype.itemsize <= 4 else np.float64)
            levels = levels.astype(stored.dtype)
        order = np.argsort(levels)
        ascending = xp.asarray(levels[order].astype(np.result_type(levels, stored.dtype)))
        places = xp.searchsorted(ascending[:-1], stored.astype(ascending.dtype))
        unknown = xp.where(xp.isinf(stored), xp.inf, xp.nan)  # infinity is refused, as anywhere
        return xp.where(ascending[places] == stored, xp.asarray(order)[places], unknown)

    @cached_property
    def _codes(self) -> dict[Any, int]:
        codes: dict[Any, int] = {level: code for code, level in enumerate(self.levels.tolist())}
        if self.is_text:
            texts = {tidied(level): code for level, code in codes.items()}
            spelt = {int(t) if t.isdecimal() else as_number(t): code for t, code in texts.items()}
            spelt.pop(None, None)
            # A number is the level that spells it, and otherwise a stored level.
            codes = (spelt or {code: code for code in texts.values()}) | texts
        truths = {str(level).lower(): code for level, code in codes.items()}
        spellings = ("true", "True", "TRUE", "false", "False", "FALSE")
        return {word: truths[word.lower()] for word in spellings if word.lower() in truths} | codes


@dataclass(frozen=True, eq=False)
class Schema:
    """The columns of a table, in order."""

    columns: tuple[Column, ...]

    @classmethod
    def of_numbers(cls, names: Any) -> Self:
        return cls(tuple(map(Column, names)))

    @classmethod
    def from_state(cls, state: list[dict[str, Any]]) -> Self:
        return cls(tuple(Column(**fields) for fields in state))

    def state(self) -> list[dict[str, Any]]:
        """Return it as the arrays and plain values that a model keeps."""
        return [asdict(column) for column in self.columns]

    def positions(self, *kinds: Kind) -> np.ndarray:
        return np.flatnonzero([column.kind in kinds for column in self.columns])

    @property
    def categories(self) -> dict[int, Column]:
        """The columns that have levels, by position."""
        return {j: column for j, column in enumerate(self.columns) if column.has_levels}

    def coded(self, xp: Any, stored: Array, dtype: Any = np.float64) -> Array:
        """Return a coded copy of stored rows."""
        coded = stored.astype(dtype, order="C")
        for j, column in self.categories.items():
            block = slice(j, j + column.n_dummies)
            coded[:, block] = 0
            coded[:, j] = column.coded(xp, stored[:, block if column.n_dummies else j])
        return coded

    def stored(self, xp: Any, coded: Array) -> Array:
        """Return a stored copy of coded rows that have no missing level."""
        stored = coded.copy()
        for j, column in self.categories.items():
            codes = coded[:, j].astype(np.int64)
            if column.n_dummies:
                stored[:, j : j + column.n_dummies] = codes[:, None] == xp.arange(column.n_dummies)
            else:
                stored[:, j] = xp.asarray(column.stored_levels)[codes]
        return stored


@dataclass(frozen=True, kw_only=True)
class CodedReading(Reading):
    """Codes stored rows as they are loaded. A level may always be missing."""

    schema: Schema
    missing: str = "use"
    missing_numbers: bool = True  # whether a cell of any other column may be

    def rows(self, xp: Any, X: Array, dtype: np.dtype, start: int | None = None) -> Array:
        coded = self.schema.coded(xp, X, dtype)
        if start is not None and not self.missing_numbers:
            measured = np.array([not column.has_levels for column in self.schema.columns])
            check_finite(xp, xp.where(xp.asarray(measured), coded, 0), start)
        return coded
