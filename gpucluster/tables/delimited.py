"""Tables in text files: CSV, TSV and their relatives.

Polars splits each block of lines that is regular. Python's `csv`, which is slower but takes
stray quotes and can say where a fault lies, reads the others.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TextIO

import numpy as np
import polars as pl

from gpucluster.tables import limits
from gpucluster.tables.encoding import find_encoding, undecodable
from gpucluster.tables.grid import GridTable
from gpucluster.tables.messages import Mistake, count, say
from gpucluster.tables.notation import GAPS, is_number, unit_of
from gpucluster.tables.sample import SAMPLE_CHARACTERS, SAMPLE_ROWS, Record, Sample
from gpucluster.tables.source import Source
from gpucluster.tables.table import Batch, Hints
from gpucluster.tables.vectors import PRINTED

BLOCK_CHARACTERS = 1 << 23
SNIFFED_CHARACTERS = 10_000  # of each line
SPACES = " "  # as a delimiter: any run of spaces and tabs
PADDING = GAPS + "\t\n\x00\x1a\u3000\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"


class DelimitedTable(GridTable):
    delimiter: str

    def __init__(self, source: Source, hints: Hints) -> None:
        super().__init__(source, hints)
        csv.field_size_limit(limits.CELL_CHARACTERS)
        self.encoding = hints.encoding or find_encoding(source)
        first = hints.skip_rows + 1
        with self._open(first) as file:
            lines = _first_lines(file)
        if lines and lines[0].lstrip().startswith(("{\n", "<?xml", "<!DOC", "%PDF")):
            raise Mistake(
                f"{self.name} starts with {lines[0][:20]!r}: not a table. Save it as CSV."
            )
        declared = lines and re.fullmatch(r'"?sep=(.)"?\s*', lines[0])  # Excel's convention
        if declared:
            first, lines = first + 1, lines[1:]
        self.delimiter = hints.delimiter or (declared[1] if declared else _sniff(lines, hints))
        sample = Sample.of(_records(self.name, lines, self.delimiter, first), hints.missing)
        if self.delimiter == SPACES:
            records = [_rejoin(r, lines[r.line - first], sample.width) for r in sample.records]
            sample = replace(sample, records=records)
        for record in sample.records[len(sample.records) // 2 :][:1]:
            if any(cell[:1] == "[" and is_number(cell[1:]) for cell in record.cells):
                raise Mistake(
                    f"Line {record.line} of {self.name} has a vector that {self.delimiter!r} cuts "
                    'into cells. Put each vector in quotes: "[0.1, 0.2]".'
                )
        self._lay_out(sample)
        # With one column, a blank line is how an empty cell is saved.
        self._keeps_blanks = len(self.columns) == 1 and not sample.is_double_spaced
        self._comment_told = False

    @contextmanager
    def _open(self, line: int) -> Iterator[TextIO]:
        """Open the file at a line. Every kind of line ending is read as a newline."""
        try:
            with self.path.open(encoding=self.encoding) as file:
                for _ in zip(range(line - 1), file, strict=False):
                    pass
                yield file
        except UnicodeError as error:
            raise undecodable(self.name, self.encoding, error) from None

    def _body(self) -> Iterator[Batch]:
        line = self.first_line
        with self._open(line) as file:
            while text := file.read(BLOCK_CHARACTERS):
                text += file.readline()
                text += "" if text.endswith("\n") else "\n"
                batch, n_lines = self._split_regular(text, line) or self._split(text, file, line)
                yield batch
                line += n_lines

    def _split_regular(self, text: str, line: int) -> tuple[Batch, int] | None:
        """Split a block whose rows are one line each and none too long, or else return None."""
        delimiter, width = self.delimiter, len(self.columns)
        if text.count("\n") * width > 2 * len(text):  # short or blank lines, which would be padded
            return None
        if '"' in text:
            cell = f'(?:"(?:[^"\\n]|"")*"|[^"\\n\\x{ord(delimiter):02x}]*)'
            regular = f"\\A(?:{cell}[\\n\\x{ord(delimiter):02x}])*\\z"
            if delimiter == SPACES or not pl.Series([text]).str.contains(regular).item():
                return None
        if delimiter == SPACES:
            runs = pl.Series([text]).str.replace_all(r"(?m)^[ \t]+|[ \t]+$", "")
            text = runs.str.replace_all(r"[ \t]{2,}|\t", " ").item()
        data = f"{delimiter.join(map(str, range(width)))}\n{text}".encode()
        try:
            cells = pl.read_csv(data, separator=delimiter, infer_schema=False)
        except pl.exceptions.PolarsError:
            return None
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
        if cells.height != len(ends) - 1 or np.diff(ends).max() > limits.CELL_CHARACTERS:
            return None
        if any(mark in text for mark in '"' + PADDING if mark not in (delimiter, "\n")):
            cells = cells.select(pl.all().str.strip_chars(PADDING).replace("", None))
        cells.columns = self.columns
        is_row = (np.diff(ends) > 1) | self._keeps_blanks
        batch = Batch(cells, line + np.arange(cells.height)).where(is_row)
        if batch.cells[:, -1].has_nulls() and _has_odd_line(text, delimiter):
            return None
        return batch, cells.height

    def _split(self, text: str, rest: TextIO, line: int) -> tuple[Batch, int]:
        """Split any block, reading on in `rest` if it ends inside quotes."""
        lines = io.StringIO(text).readlines()
        n_lines, width = len(lines), len(self.columns)

        def overrun() -> Iterator[str]:
            size = 0
            for further in iter(rest.readline, ""):
                if (size := size + len(further)) > limits.LINE_BYTES:
                    raise limits.too_long(self.name, end)
                lines.append(further)
                yield further

        rows, starts, end, n_written = [], [], line, 0
        every = itertools.chain(lines.copy(), overrun())
        for record in _records(self.name, every, self.delimiter, line):
            end, n_written = record.end, n_written + len(record.cells)
            if record.end > record.line + 1 or record.end - line == len(lines):
                self._check_quotes("".join(lines[record.line - line : record.end - line]), record)
            if record.is_comment and len(record.cells) != width:
                self._tell_of_comment(record)
            elif record.cells or self._keeps_blanks:
                self._check_width(record)
                cells = [cell or None for cell in record.cells[:width]]
                rows.append(cells + [None] * (width - len(cells)))
                starts.append(record.line)
                if limits.is_hollow(len(rows) * width, n_written + len(rows)):
                    raise Mistake(
                        f"The rows of {self.name} up to line {record.line} have less than the "
                        f"limit of 1 in {limits.CELLS_PER_WRITTEN} of their {width:,} cells. Write "
                        "the empty cells too, or save a sparse matrix."
                    )
            if record.end - line >= n_lines:
                break
        frame = pl.DataFrame(rows, dict.fromkeys(self.columns, pl.String), orient="row")
        return Batch(frame, np.array(starts, int)), len(lines)

    def _tell_of_comment(self, record: Record) -> None:
        if not self._comment_told:
            say(f"Skipped comments among the rows, the first in line {record.line}: {record}.")
        self._comment_told = True

    def _check_quotes(self, text: str, record: Record) -> None:
        """Refuse a record in which an unclosed quote has swallowed the rows after it."""
        mark = re.escape(self.delimiter)
        closed = f'"(?:[^"\n]|"")*+"[^{mark}\n]*|"(?:[^"]|"")*+" *?(?={mark}|$)'
        cell = f'(?> *+(?:{closed}|(?!")[^{mark}\n]*))'
        if not re.fullmatch(f"(?:{cell}{mark})*+{cell}\n?", text):
            raise Mistake(
                f"Line {record.line} of {self.name} opens a quote that is not closed. Close it, "
                'and write a quote inside quotes twice: "5"" nails".'
            )

    def _check_width(self, record: Record) -> None:
        width = len(self.columns)
        found = f"Line {record.line} of {self.name} has {count(record.reach, 'cell')}, not {width}"
        if len(record.cells) > width and record.reach > width:
            raise Mistake(
                f"{found}: {record}. Put cells that contain {self.delimiter!r} in quotes, or name "
                "the right delimiter with --delimiter."
            )
        if self.delimiter == SPACES and 0 < len(record.cells) < width:
            raise Mistake(f"{found}, and spaces do not show which is missing. Write NA there.")


def _first_lines(file: TextIO) -> list[str]:
    """Return a sample: some hundreds of lines, or twenty long ones, or a few that are very long."""
    lines = file.readlines(SAMPLE_CHARACTERS)[:SAMPLE_ROWS]
    for n_lines, most in (20, 20 * SAMPLE_CHARACTERS), (6, limits.LINE_BYTES):
        while len(lines) < n_lines and sum(map(len, lines)) < most and (line := file.readline()):
            lines.append(line)
    return lines


def _records(name: str, lines: Iterable[str], delimiter: str, first: int) -> Iterator[Record]:
    """Split lines, the first of which has the number `first`. A blank line has no cells."""
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    else:
        lines = (line if line.strip(" \n\x1a") else "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = first
    try:
        for raw in reader:
            limits.require_width(name, len(raw))
            end = first + reader.line_num
            yield Record(start, end, [cell.strip(PADDING) for cell in raw])
            start = end
    except csv.Error:
        raise Mistake(
            f"Line {start} of {name} has a cell that is longer than the limit of "
            f"{limits.CELL_CHARACTERS:,} characters. Shorten it, or close a quote that it opens."
        ) from None


def _rejoin(record: Record, line: str, width: int) -> Record:
    """Mend a line of words that spaces have cut too finely: names set wider apart, or a title."""
    if (
        len(record.cells) <= width
        or record.is_comment
        or all(map(is_number, record.cells[-width:]))
    ):
        return record
    names = re.split(r"\s{2,}|\t", line.strip())
    return record._replace(cells=names if len(names) == width else [line.strip()])


def _has_odd_line(text: str, delimiter: str) -> bool:
    """Say whether a row that ends early may be a comment, a blank line or misaligned."""
    return delimiter == SPACES or pl.Series([text]).str.contains(r"(?m)^(?:#|[ \x1a]+$)").item()


def _sniff(lines: list[str], hints: Hints) -> str:
    """Return the delimiter that splits the lines evenly and lays the most numbers bare."""
    text, n_vectors = "".join(lines), 0
    if any(bracket in text for bracket in "[({"):
        text, n_vectors = PRINTED.subn("0", text)  # their commas and spaces part no cells
    if n_vectors:
        text = re.sub(r'"\[[-+.,\de\s]*+\Z', "", text)  # the last is cut
        if not any(mark in text for mark in "\t;|, "):
            return "\t"
    lines = list(map(_abridged, io.StringIO(text)))
    shares = {delimiter: _share_of_numbers(lines, delimiter) for delimiter in "\t;|, "}
    # The rare marks are seldom in every line by chance, whereas commas and spaces often are.
    for delimiter in "\t;|":
        if shares[delimiter]:
            return delimiter
    filled = [line.strip() for line in lines if line.strip()]
    # One column with decimal commas, under a header that has no comma.
    headed = bool(filled) and "," not in filled[0] and any("," in line for line in filled)
    if (headed or hints.decimal == ",") and all(
        is_number(line) or line.lower() in hints.missing for line in filled[1:]
    ):
        return ";"
    if shares[","] or shares[SPACES]:
        return "," if shares[","] >= shares[SPACES] else SPACES
    return max(",;\t|", key=lambda delimiter: sum(delimiter in line for line in lines))


def _abridged(line: str) -> str:
    """Return both ends of a long line, with its quotes in pairs if they were."""
    if len(line) <= SNIFFED_CHARACTERS:
        return line
    half = SNIFFED_CHARACTERS // 2
    cut = line[half:-half]
    return line[:half] + '"' * (cut.count('"') % 2) + line[half + len(cut) :]


def _share_of_numbers(lines: list[str], delimiter: str) -> float:
    """Return the share of cells that are numbers, or 0 if the split does not make a table."""
    if not any(delimiter in line for line in lines):
        return 0
    records = [r for r in _records("The file", lines, delimiter, 1) if r.reach and not r.is_comment]
    split = [record.cells for record in records[len(records) // 2 :] if len(record.cells) > 1]
    cells = [cell for row in split for cell in row]
    # "1,<tab>2" is padded, not split at tabs.
    torn = sum(any(cell[-1:] in tuple(",;|") for cell in row) for row in split)
    if 4 * len(split) <= len(records) or 2 * torn > len(split):
        return 0
    share = sum(is_number(cell) or unit_of(cell) is not None for cell in cells) / len(cells)
    # Prose has spaces too, but not the same number in line after line.
    n_alike = max(Counter(map(len, split)).values())
    abridged = share > 0.9 and max(map(len, lines)) >= SNIFFED_CHARACTERS
    uneven = (2 * n_alike < len(split) and not abridged) or (len(records) == 1 and share < 0.5)
    return 0 if delimiter == SPACES and uneven else share
