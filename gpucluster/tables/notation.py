"""How people write numbers and missing values in cells of text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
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
OTHER_FORMS = r"[\uff01-\uff5e\u3000\uffe5\u0660-\u0669\u06f0-\u06f9\u0966-\u096f]"
"""Full-width characters, and Arabic, Persian and Devanagari digits."""
PLAIN_FORMS = {
    c: str(unicodedata.decimal(c, unicodedata.normalize("NFKC", c)))
    for c in re.findall(OTHER_FORMS, "".join(map(chr, range(0x10000))))
}
WITH_UNIT = re.compile(
    rf"(.*?[0-9])[{GAPS}]?((?:°|[^\W\d_]){{1,7}}[²³]?(?:/[^\W\d_]{{1,4}}[²³]?)?)"
)
ORDINALS = {"st", "nd", "rd", "th"}
CELLS_FOR_A_UNIT = 200
LONGEST_NUMBER = 1100  # characters: every digit of any float64


@dataclass(frozen=True)
class Notation:
    """Numbers with one decimal mark, and thousands grouped by the other, a gap or an apostrophe.

    A currency or percent sign is passed over, and brackets mean a negative amount. So is the
    column's `unit` passed over, but no other.
    """

    decimal: str
    unit: str | None = None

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
        values = self._pointed(cells).cast(pl.Float64, strict=False)
        if values.null_count() == cells.null_count():
            return values
        cells = _bare(cells, self.unit)
        plain = self._pointed(cells)
        values = plain.cast(pl.Float64, strict=False)
        dressed = (values.is_null() & self.reads(cells)).arg_true()
        bare = (
            plain.gather(dressed)
            .str.replace(f"[{MINUSES}(]", "-")
            .str.replace_all("[^-+0-9.eE]", "")
        )
        return values.scatter(dressed, bare.cast(pl.Float64, strict=False))

    def _pointed(self, cells: pl.Series) -> pl.Series:
        return cells.str.replace_many([",", "."], [".", ","]) if self.decimal == "," else cells


POINT, COMMA = Notation("."), Notation(",")
NUMBER = f"{POINT.pattern}|{COMMA.pattern}"
_NUMBER = re.compile(NUMBER)


def is_number(cell: str) -> bool:
    return len(cell) <= LONGEST_NUMBER and _NUMBER.match(_plain(cell)) is not None


def unit_of(cell: str) -> str | None:
    """Return the unit of a cell such as ``39.1 mm``."""
    found = WITH_UNIT.fullmatch(_plain(cell)) if len(cell) < 50 else None
    return found[2] if found and is_number(found[1]) and found[2] not in ORDINALS else None


def shared_unit(cells: Sequence[str]) -> str | None:
    """Return the unit that most of a column's filled cells have."""
    filled = [cell for cell in cells[:CELLS_FOR_A_UNIT] if cell.lower() not in MISSING]
    units = Counter(unit_of(cell) for cell in filled if not cell[-1:].isdigit())
    return next((unit for unit, n in units.items() if 2 * n > len(filled)), None)


def _plain(cell: str) -> str:
    return cell if cell.isascii() else "".join(PLAIN_FORMS.get(c, c) for c in cell)


def _bare(cells: pl.Series, unit: str | None) -> pl.Series:
    """Return cells in ASCII digits, and without their unit."""
    if cells.str.contains(OTHER_FORMS).any():
        cells = cells.str.replace_many(PLAIN_FORMS)
    return cells.str.replace(f"([0-9])[{GAPS}]?{unit}$", "$1") if unit else cells


@dataclass(frozen=True)
class Evidence:
    """What a column shows about its decimal mark and its unit."""

    mark: str | None
    """The mark that most of the telling cells need, as ``1.5`` and ``0,25`` do."""
    doubtful: str | None
    """A cell that has a different value under each mark, as ``1,234`` has."""
    unit: str | None

    @classmethod
    def of(cls, cells: pl.Series) -> "Evidence":
        if cells.null_count() == len(cells):
            return cls(None, None, None)
        first = cells.head(CELLS_FOR_A_UNIT).to_list()
        telling = next((cell for cell in first if cell and "." in cell), None)
        usual = telling and not re.match(COMMA.pattern, telling[:LONGEST_NUMBER])
        if usual and cells.cast(pl.Float64, strict=False).null_count() == cells.null_count():
            return cls(".", None, None)  # plain numbers, settled in one call
        unit = shared_unit(cells.drop_nulls().head(CELLS_FOR_A_UNIT).to_list())
        cells = _bare(cells, unit)
        marked = cells.filter(cells.str.contains("[.,]"))
        plain = len(marked) and not marked.cast(pl.Float64, strict=False).has_nulls()
        if plain and not re.match(COMMA.pattern, marked[0]):  # the usual case, settled quickly
            return cls(".", None, unit)
        point, comma = POINT.reads(marked), COMMA.reads(marked)
        lead = int(point.sum()) - int(comma.sum())
        either = marked.filter(point & comma)
        mark = "." if lead > 0 else "," if lead < 0 else None
        return cls(mark, either[0] if len(either) else None, unit)
