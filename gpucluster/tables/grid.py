"""Find the table in a grid of text: the title above it, its header, its rows and its footer."""

import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from gpucluster.tables.header import Top, column_names, find_top, too_short_header
from gpucluster.tables.messages import Mistake, count, say
from gpucluster.tables.notation import is_number, unit_of
from gpucluster.tables.sample import Record, Sample
from gpucluster.tables.source import Source
from gpucluster.tables.table import Batch, Hints, Numbers, Table, Words
from gpucluster.tables.vectors import is_vector

FOOTER_ROWS = 20
ASIDE = re.compile(r"#|```|\W+$")  # a comment, a code fence or a rule
TOTALS = re.compile(r"(grand )?totals?:?|sum|summe|gesamt|average", re.IGNORECASE)


class GridTable(Table):
    """A table in cells of text, whose header has to be found."""

    first_line: int

    def __init__(self, source: Source, hints: Hints) -> None:
        super().__init__(source, hints)
        self._footer_told = False
        self._scratch = source.scratch
        self._parsed: list[tuple[Path, dict[str, Words]]] = []

    def numbers(self, columns: Sequence[str], activity: str) -> Iterator[Numbers]:
        """Parse the text once, and keep the numbers on disk for later passes."""
        if not self._parsed:
            for i, numbers in enumerate(super().numbers(self.columns, activity)):
                self._parsed.append((self._scratch / f"numbers-{i}.npy", numbers.words))
                np.save(self._parsed[-1][0], numbers.values)
        wanted = self.positions(columns)
        for path, words in self._parsed:
            yield Numbers(np.load(path)[:, wanted], {n: words[n] for n in columns if n in words})

    @abstractmethod
    def _body(self) -> Iterator[Batch]:
        """Yield the rows from `first_line` on, with a null for each empty cell."""

    def _lay_out(self, sample: Sample) -> None:
        """Set `columns` and `first_line`."""
        if not sample.records:
            raise Mistake(f"{self.name} is empty.")
        records, hints = sample.records, self.hints
        top = Top(0, 1) if hints.header and hints.skip_rows else find_top(sample, hints.header)
        spaced = self.delimiter == " " and top.header is None  # where any title has many cells
        if hints.header is None and not spaced and (short := too_short_header(sample, top)):
            raise Mistake(
                f"Line {short.line} of {self.name}, {short}, has {len(short.cells)} names, but "
                f"the rows have {sample.width} cells. Put numbers that contain the delimiter in "
                f"quotes, or if that line is a title, pass --skip-rows {short.line}."
            )
        self._name_columns(column_names(sample, top))
        filled = {j for record in records[top.start :] for j, c in enumerate(record.cells) if c}
        self._all_numeric = filled <= set(sample.numeric)
        if top.header is None:
            self.first_line = records[top.start].line
        else:  # straight after the header, where there may be a row of empty cells
            self.first_line = records[top.start - 1].end
        if skipped := [record for i, record in enumerate(records[: top.start]) if i != top.header]:
            say(f"Skipped {count(len(skipped), self.line_noun)} above the data: {skipped[0]}.")
        if hints.header is None:
            self._state_guess(sample, top)

    def _state_guess(self, sample: Sample, top: Top) -> None:
        """Tell the user how the first line was taken, unless it is plainly a header."""
        record = sample.records[top.start if top.header is None else top.header]
        if top.in_doubt:
            raise Mistake(
                f"{self.line_noun.capitalize()} {record.line} of {self.name}, {record}, mixes "
                "words and numbers. Pass --header if it names the columns, or else --no-header."
            )
        if top.header is None:
            say(f"{self.name} has no header. If {record} is one, pass --header.")
        elif sample.contents(record).numbers:
            say(f"Took {record} as the header. If it is data, pass --no-header.")

    def _read(self) -> Iterator[Batch]:
        """Yield the body without its empty rows and its footer."""
        held = Batch(pl.DataFrame(schema=dict.fromkeys(self.columns, pl.String)), np.empty(0, int))
        for batch in self._body():
            if len(held) and len(batch) > FOOTER_ROWS:
                yield self._without_gaps(held)
                held = batch
            else:
                lines = np.concatenate([held.lines, batch.lines])
                held = Batch(pl.concat([held.cells, batch.cells]), lines)
        yield self._without_gaps(self._without_footer(held))

    def _without_gaps(self, batch: Batch) -> Batch:
        """Drop rows of empty cells, unless their position is all that tells rows apart."""
        return batch if self._all_numeric else batch.where(_filled(batch.cells))

    def _without_footer(self, batch: Batch) -> Batch:
        """Drop what ends a file without being data: empty rows, totals, and notes set apart."""
        filled = np.flatnonzero(_filled(batch.cells))
        end = len(filled)
        for i in reversed(range(max(1, end - FOOTER_ROWS), end)):
            cells = [cell for cell in batch.cells.row(int(filled[i])) if cell]
            if end == i + 1 and _is_total(batch.cells, int(filled[i])):
                end = i
            elif len(cells) > 1 or self._may_be_data(cells[0]):
                break
            elif batch.lines[filled[i]] > batch.lines[filled[i - 1]] + 1 or ASIDE.match(cells[0]):
                end = i
        if end < len(filled) and not self._footer_told:
            first = Record(0, 0, [cell or "" for cell in batch.cells.row(int(filled[end]))])
            say(f"Skipped {count(len(filled) - end, self.line_noun)} below the data: {first}.")
            self._footer_told = True
        return batch[: int(filled[end - 1]) + 1 if end else 0]

    def _may_be_data(self, cell: str) -> bool:
        is_value = is_number(cell) or is_vector(cell) or unit_of(cell) is not None
        return is_value or cell.lower() in self.hints.missing


def _is_total(cells: pl.DataFrame, row: int) -> bool:
    """Say whether a row sums up the others. "Average" may also be a value that they share."""
    column, word = next((j, cell) for j, cell in enumerate(cells.row(row)) if cell)
    return TOTALS.fullmatch(word) is not None and word not in cells.to_series(column)[:row]


def _filled(cells: pl.DataFrame) -> np.ndarray:
    if any(not column.has_nulls() for column in cells):
        return np.ones(cells.height, bool)
    return cells.select(pl.any_horizontal(pl.all().is_not_null())).to_series().to_numpy()
