"""What the first records of a grid of text say about its shape."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from gpucluster.tables.messages import quoted
from gpucluster.tables.notation import is_number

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


class Tally(NamedTuple):
    """What a record holds in the numeric columns."""

    numbers: int
    words: int


@dataclass(frozen=True)
class Sample:
    """The first filled records of a grid, and what most of them look like."""

    records: list[Record]
    missing: frozenset[str]
    width: int
    numeric: list[int]

    @classmethod
    def of(cls, records: Iterable[Record], missing: frozenset[str]) -> "Sample":
        filled = [record for record in records if record.reach]
        # Titles and prose have few numbers, so each record votes with those it has.
        votes: Counter[int] = Counter()
        for record in filled:
            votes[len(record.cells)] += not record.is_comment and sum(map(is_number, record.cells))
        width = max(votes, key=lambda width: (votes[width], width), default=0)
        body = [record.cells for record in filled if len(record.cells) == width]
        numeric = [
            j
            for j, cells in enumerate(zip(*body[len(body) // 2 :], strict=True))
            if sum(1 if is_number(c) else -(c.lower() not in missing) for c in cells) >= 0
            and any(map(is_number, cells))
        ]
        return cls(filled, missing, width, numeric)

    @property
    def is_double_spaced(self) -> bool:
        gaps = [below.line > above.end for above, below in pairwise(self.records)]
        return sum(gaps) > 0.9 * len(gaps)

    def tally(self, record: Record) -> Tally:
        cells = [record.cells[j] for j in self.numeric if j < len(record.cells)]
        numbers = sum(map(is_number, cells))
        return Tally(numbers, sum(cell.lower() not in self.missing for cell in cells) - numbers)
