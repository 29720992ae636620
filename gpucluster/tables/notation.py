"""How people write numbers and missing values in cells of text."""

import re
from dataclasses import dataclass
from functools import cached_property

import polars as pl

MISSING = frozenset(
    {"", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "..", "?", "\\n"}
    | {"na", "n/a", "n.a.", "<na>", "nan", "-nan", "nat", "null", "(null)", "none", "nil"}
    | {"missing", "(blank)", "inf", "+inf", "-inf", "infinity", "-infinity", "#n/a", "#na"}
    | {"#null!", "#div/0!", "#value!", "#num!", "#ref!", "#name?"}
)
MINUSES = "-\N{MINUS SIGN}\N{EN DASH}"
GAPS = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
APOSTROPHES = "'\N{RIGHT SINGLE QUOTATION MARK}"
SYMBOLS = "$€£¥₹₩₽₺%"


@dataclass(frozen=True)
class Notation:
    """Numbers with one decimal mark, and thousands grouped by the other, a gap or an apostrophe.

    A currency or percent sign is passed over, and brackets mean a negative amount.
    """

    decimal: str

    @cached_property
    def pattern(self) -> str:
        """A whole cell, in the syntax that Python and Polars share."""
        point = f"[{self.decimal}]"
        group = f"[{',' if self.decimal == '.' else '.'}{GAPS}{APOSTROPHES}]"
        lakhs = f"[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}"
        whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+|{lakhs})"
        digits = f"(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?"
        sign, before, after = f"[{MINUSES}+]?", f"[{SYMBOLS}][{GAPS}]?", f"[{GAPS}]?[{SYMBOLS}]"
        amount = f"(?:{before}{sign})?{digits}(?:{after})?"
        return rf"^(?:{sign}{amount}|(?:{before})?\({amount}\))$"

    def reads(self, cells: pl.Series) -> pl.Series:
        return cells.str.contains(self.pattern)

    def parse(self, cells: pl.Series) -> pl.Series:
        """Return the cells as floats, with a null for each that is not a number."""
        plain = cells
        if self.decimal == ",":
            plain = cells.str.replace_many([",", "."], [".", ","])
        values = plain.cast(pl.Float64, strict=False)
        if values.null_count() == cells.null_count():
            return values
        dressed = (values.is_null() & self.reads(cells)).arg_true()
        bare = (
            plain.gather(dressed)
            .str.replace(f"[{MINUSES}(]", "-")
            .str.replace_all("[^-+0-9.eE]", "")
        )
        return values.scatter(dressed, bare.cast(pl.Float64, strict=False))


POINT, COMMA = Notation("."), Notation(",")
NOTATIONS = {".": POINT, ",": COMMA}
NUMBER = f"{POINT.pattern}|{COMMA.pattern}"
_NUMBER = re.compile(NUMBER)


def is_number(cell: str) -> bool:
    return _NUMBER.match(cell) is not None


@dataclass(frozen=True)
class Evidence:
    """What a column shows about its decimal mark."""

    mark: str | None
    """The mark that most of the telling cells need, as ``1.5`` and ``0,25`` do."""
    doubtful: str | None
    """A cell that has a different value under each mark, as ``1,234`` has."""

    @classmethod
    def of(cls, cells: pl.Series) -> "Evidence":
        marked = cells.filter(cells.str.contains("[.,]"))
        plain = len(marked) and not marked.cast(pl.Float64, strict=False).has_nulls()
        if plain and not re.match(COMMA.pattern, marked[0]):  # the usual case, settled quickly
            return cls(".", None)
        point, comma = POINT.reads(marked), COMMA.reads(marked)
        lead = int(point.sum()) - int(comma.sum())
        either = marked.filter(point & comma)
        mark = "." if lead > 0 else "," if lead < 0 else None
        return cls(mark, either[0] if len(either) else None)
