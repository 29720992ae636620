"""What the first records of a grid of text say about its shape."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from gpucluster.tables.messages import quoted
from gpucluster.tables.notation import is_number, shared_unit, unit_of
from gpucluster.tables.vectors import is_vector

SAMPLE_ROWS = 400
SAMPLE_CHARACTERS = 100_000
# Cells that start like a comment: a spreadsheet's error, a serial number or a colour.
HASHED_VALUE = re.compile(r"#([A-Z/0]+[!?]?|[A-Z-]*\d+|[\da-fA-F]{6})")


class Record(NamedTuple):
    line: int  # where it starts, from 1
    end: int  # the line after it
    cells: list[str]

    @property
    def reach(self) -> int:
        """How many cells it has up to the last filled one."""
        return max((j for j, cell in enumerate(self.cells, 1) if cell), default=0)

    @property
    def is_comment(self) -> bool:
        first = self.cells[0] if self.cells else ""
        return first.startswith("#") and not HASHED_VALUE.fullmatch(first)

    def __str__(self) -> str:
        return quoted(" ".join(filter(None, self.cells)))


class Contents(NamedTuple):
    """What a record holds in the numeric columns."""

    numbers: int
    words: int


@dataclass(frozen=True)
class Sample:
    """The first filled records of a grid, and what most of them look like."""

    records: list[Record]
    missing: frozenset[str]
    width: int
    numeric: dict[int, str | None]  # the columns of numbers or vectors, each with its unit

    @classmethod
    def of(cls, records: Iterable[Record], missing: frozenset[str]) -> "Sample":
        filled = [record for record in records if record.reach]
        # Titles and prose have few numbers, so each record votes with those it has.
        votes: Counter[int] = Counter()
        for record in filled:
            n_values = sum(_is_value(cell) or unit_of(cell) is not None for cell in record.cells)
            votes[len(record.cells)] += not record.is_comment and n_values
        width = max(votes, key=lambda width: (votes[width], width), default=0)
        body = [record.cells for record in filled if len(record.cells) == width]
        numeric = {}
        for j, cells in enumerate(zip(*body[len(body) // 2 :], strict=True)):
            unit = shared_unit(cells)
            n_values = sum(_is_value(cell, unit) for cell in cells)
            if n_values and 2 * n_values >= sum(cell.lower() not in missing for cell in cells):
                numeric[j] = unit
        return cls(filled, missing, width, numeric)

    @property
    def is_double_spaced(self) -> bool:
        gaps = [below.line > above.end for above, below in pairwise(self.records)]
        return sum(gaps) > 0.9 * len(gaps)

    def contents(self, record: Record) -> Contents:
        cells = [
            (record.cells[j], unit) for j, unit in self.numeric.items() if j < len(record.cells)
        ]
        numbers = sum(_is_value(cell, unit) for cell, unit in cells)
        return Contents(
            numbers, sum(cell.lower() not in self.missing for cell, _ in cells) - numbers
        )


def _is_value(cell: str, unit: str | None = None) -> bool:
    return is_number(cell) or is_vector(cell) or (unit is not None and unit_of(cell) == unit)
