"""Measure a sheet before it is loaded, since every cell of its used range will take memory."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from pathlib import PurePosixPath
from typing import IO, NamedTuple
from xml.etree import ElementTree

from xlsxwriter.utility import xl_rowcol_to_cell

from gpucluster.tables import limits
from gpucluster.tables.messages import Mistake
from gpucluster.tables.source import Source, damaged, unpacking

BLOCK_BYTES = 1 << 22
# A cell that has only a format has no element inside it.
FILLED_CELL = re.compile(
    rb"""c\s(?:[^<>]*?\s)?r=["']([A-Z]{1,4})(\d{1,9})[^<>]*+(?<!/)>\s*+<[^/]"""
)
ROW_RECORD, CELL_RECORDS, SHEET_RECORD = 0, range(2, 12), 156  # of the binary format


class Cell(NamedTuple):
    """Counted from 0."""

    row: int
    column: int


@dataclass
class UsedRange:
    n_filled: int = 0
    corners: list[Cell] = field(default_factory=list)  # the lowest, leftmost and rightmost cells

    def add(self, cells: list[Cell], n_filled: int) -> None:
        if cells := [*self.corners, *cells]:
            self.corners = [max(cells), *(end(cells, key=lambda c: c[::-1]) for end in (min, max))]
        self.n_filled += n_filled


def require_sheet(source: Source, sheet: str, position: int) -> None:
    """Refuse a sheet of Excel's that is past the limits. One of an ``.xls`` file cannot be."""
    with _archive(source) as book:
        if book and (part := _part_of(book, position)):
            used, measure = UsedRange(), _measure_binary if part.endswith(".bin") else _measure_xml
            with book.open(part) as stream:
                measure(stream, used)
            _require(source.name, sheet, used)


def require_open_document(source: Source) -> None:
    """Refuse an ``.ods`` file with such a sheet, as opening one loads them all."""
    with _archive(source) as book:
        if book and "content.xml" in book.namelist():
            with book.open("content.xml") as stream:
                for sheet, used in _measure_open_document(stream):
                    _require(source.name, sheet, used)


@contextmanager
def _archive(source: Source) -> Iterator[zipfile.ZipFile | None]:
    if not zipfile.is_zipfile(source.path):
        yield None
        return
    try:
        with unpacking(source.name), zipfile.ZipFile(source.path) as book:
            yield book
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise damaged(source.name, error) from None


def _require(name: str, sheet: str, used: UsedRange) -> None:
    if not used.corners:
        return
    lowest, leftmost, rightmost = used.corners
    n_cells = (lowest.row + 1) * (rightmost.column - leftmost.column + 1)
    if n_cells > limits.SHEET_CELLS or limits.is_hollow(n_cells, used.n_filled):
        ends = " and ".join(dict.fromkeys(xl_rowcol_to_cell(*end) for end in (lowest, rightmost)))
        raise Mistake(
            f"Sheet {sheet!r} of {name} reaches to {ends}: a used range of {n_cells:,} "
            f"cells, of which {used.n_filled:,} are filled. The limit is {limits.SHEET_CELLS:,}, "
            f"with 1 in {limits.CELLS_PER_WRITTEN} filled. Delete any stray cell, or save the "
            "table as CSV."
        )


def _part_of(book: zipfile.ZipFile, position: int) -> str | None:
    """Return the member of an Excel archive that holds a sheet."""
    members = {name.lower(): name for name in book.namelist()}
    if "xl/workbook.xml" in members:
        index = "workbook.xml"
        sheets = ElementTree.fromstring(book.read(members["xl/workbook.xml"])).iterfind(
            "*/{*}sheet"
        )
        links = [link for s in sheets for key, link in s.items() if key.endswith("}id")]
    elif "xl/workbook.bin" in members:
        index, records = "workbook.bin", _binary_records(book.open("xl/workbook.bin"))
        bodies = (body for kind, body in records if kind == SHEET_RECORD)
        links = [body[12 : 12 + 2 * _number(body[8:])].decode("utf-16-le") for body in bodies]
    else:
        return None
    for link in ElementTree.fromstring(book.read(members[f"xl/_rels/{index}.rels"])):
        if [link.get("Id")] == links[position : position + 1]:
            target = PurePosixPath("/xl", link.get("Target", ""))
            return members.get(str(target).lower().replace("/xl/xl/", "/xl/")[1:])
    return None


def _measure_xml(part: IO[bytes], used: UsedRange) -> None:
    """Search the text, which is several times quicker than parsing it."""
    rest = b""
    while block := part.read(BLOCK_BYTES):
        text, mark, rest = (rest + block).rpartition(b"row>")
        found, rest = FILLED_CELL.findall(text + mark), rest[-limits.LINE_BYTES :]
        lowest = dict(found).items()  # of each column, as rows are stored in order
        used.add([Cell(int(row) - 1, _column(letters)) for letters, row in lowest], len(found))


def _column(letters: bytes) -> int:
    return reduce(lambda total, letter: 26 * total + letter - ord("A") + 1, letters, 0) - 1


def _measure_binary(part: IO[bytes], used: UsedRange) -> None:
    row, lowest = 0, {}
    for kind, body in _binary_records(part):
        if kind == ROW_RECORD:
            row = _number(body)
        elif kind in CELL_RECORDS:
            lowest[_number(body)] = row
            used.n_filled += 1
    used.add([Cell(row, column) for column, row in lowest.items()], 0)


def _binary_records(part: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """Yield each record's kind and body. The kind and the length are stored in groups of 7 bits."""

    def number() -> int:
        total = 0
        for shift in range(0, 28, 7):
            byte = _number(part.read(1))
            total |= (byte & 0x7F) << shift
            if byte < 0x80:
                break
        return total

    while part.peek(1):  # type: ignore[attr-defined]
        yield number(), part.read(number())


def _number(body: bytes) -> int:
    return int.from_bytes(body[:4], "little")


def _measure_open_document(content: IO[bytes]) -> Iterator[tuple[str, UsedRange]]:
    """Yield each sheet's name and range. A run of alike rows or cells is stored as one."""
    row, used = 0, UsedRange()
    for _, element in ElementTree.iterparse(content):
        if element.tag.endswith("}table"):
            yield _attribute(element, "}name"), used
            row, used = 0, UsedRange()
        elif element.tag.endswith("}table-row"):
            height, column, filled = int(_attribute(element, "-repeated") or 1), 0, []
            row += height
            for cell in element:
                column += (width := int(_attribute(cell, "-repeated") or 1))
                if _attribute(cell, "}value-type"):
                    filled += [Cell(row - 1, column - width), Cell(row - 1, column - 1)]
                    used.n_filled += height * width
            used.add(filled, 0)
            element.clear()


def _attribute(element: ElementTree.Element, ending: str) -> str:
    return next((value for key, value in element.items() if key.endswith(ending)), "")
