"""Write a table's rows as they came, with columns added."""

import codecs
import gzip
import io
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import polars as pl
from xlsxwriter import Workbook
from xlsxwriter.exceptions import XlsxWriterException

from gpucluster.persistence.atomic import atomic_writer
from gpucluster.tables.arrays import SparseTable
from gpucluster.tables.columns import Selection
from gpucluster.tables.destinations import table_suffix
from gpucluster.tables.messages import Mistake, first_line
from gpucluster.tables.notation import NUMBER
from gpucluster.tables.table import Table, unused_name
from gpucluster.tables.vectors import as_text, holds_numbers

SHEET_ROWS, SHEET_COLUMNS, SHEET_CELL = 1_048_576, 16_384, 32_767
FORMULA = r"^\s*[=+\-@]|^[\t\r]"
HARMLESS = rf"{NUMBER}|(?i)^(?:-+|[-+](?:inf|infinity|nan))$"


def check_fits(name: str | None, table: Table, selection: Selection) -> None:
    """Refuse a table that is too large for the output's format."""
    too_large = selection.survey.n_rows >= SHEET_ROWS or len(table.columns) + 2 > SHEET_COLUMNS
    if name and table_suffix(name)[0] == ".xlsx" and too_large:
        raise Mistake(
            f"A sheet holds {SHEET_ROWS - 1:,} rows of {SHEET_COLUMNS:,} columns, which is too few "
            f"for {table.name}. Write .csv or .parquet."
        )


def takes_one_column(name: str) -> bool:
    """Say whether a format holds just the first added column: whole numbers, with no null."""
    return table_suffix(name)[0] == ".npy"


@dataclass(frozen=True)
class Output:
    table: Table
    selection: Selection
    added: Iterable[pl.DataFrame]  # for each batch of the table
    scratch: Path

    def write(self, name: str) -> None:
        """Write to standard output for ``-``, or else a file in the format of its suffix."""
        suffix, compressed = table_suffix(name)
        with ExitStack() as stack:
            file: Any = (
                sys.stdout.buffer if name == "-" else stack.enter_context(atomic_writer(name))
            )
            if compressed:
                file = stack.enter_context(gzip.GzipFile("", "wb", 4, file, mtime=0))
            stack.enter_context(_naming(name))
            match suffix:
                case ".npy":
                    self._write_array(file)
                case ".parquet" | ".pq":
                    self._joined().sink_parquet(file)
                case ".arrow" | ".feather":
                    self._joined().sink_ipc(file)
                case ".jsonl" | ".ndjson":
                    self._write_records(file)
                case ".xlsx":
                    self._write_workbook(file)
                case ".tsv" | ".tab":
                    self._write_text(file, "\t")
                case _:
                    kept = (";",) if suffix == ".csv" else (";", "\t", "|")
                    mark = self.table.delimiter
                    self._write_text(file, mark if mark and mark in kept else ",")

    def _frames(self, typed: bool) -> Iterator[pl.DataFrame]:
        """Yield the rows with the added columns. With `typed`, numbers in text become numbers."""
        table, columns = self.table, self.selection.survey.columns
        # A delimiter at the end of each line, or a sheet's margin, is not a column.
        blank = [name for name in table.unnamed if table.head[name].is_null().all()]
        margins = [name for name in blank if not (columns[name].n_numbers or columns[name].words)]
        margins += table.columns if isinstance(table, SparseTable) else []
        numeric = [name for name in table.columns if typed and self._is_number_in_text(name)]
        for batch, added in zip(table.batches("Writing"), self.added, strict=True):
            changed = [self._typed(batch.cells[name]) for name in numeric]
            changed += [column.alias(unused_name(column.name, table.columns)) for column in added]
            yield batch.cells.with_columns(changed).drop(pl.selectors.by_name(margins))

    def _is_number_in_text(self, name: str) -> bool:
        """Say whether a column of text can become numbers without losing anything."""
        column, cells = self.selection.survey.columns[name], self.table.head[name]
        if cells.dtype != pl.String or column.words or not column.n_numbers:
            return False
        if name in self.table.units or name in self.table.vectors:
            return False
        is_amount = name not in self.selection.left_out and name not in self.selection.categories
        return is_amount or not cells.str.contains(r"^[0+]\d|\d{16}$").any()

    def _typed(self, cells: pl.Series) -> pl.Series:
        return self.table.parse(cells).fill_nan(None)

    def _write_text(self, file: BinaryIO, delimiter: str) -> None:
        comma = delimiter != "," and self.table.decimal == ","
        columns = self.selection.survey.columns
        numeric = {name for name, c in columns.items() if c.n_numbers and not c.words}
        numeric -= self.table.vectors.keys()
        for i, frame in enumerate(self._frames(typed=False)):
            text = pl.DataFrame([c if c.name in numeric else _as_inert_text(c) for c in frame])
            buffer = io.BytesIO()
            if i == 0:
                names = _as_inert_text(pl.Series(frame.columns))
                header = pl.DataFrame([names.to_list()], orient="row")
                header.write_csv(buffer, include_header=False, separator=delimiter)
            text.write_csv(buffer, include_header=False, separator=delimiter, decimal_comma=comma)
            # A spreadsheet that did not save plain UTF-8 will not read it without the mark.
            if i == 0 and self.table.encoding != "utf-8" and not buffer.getvalue().isascii():
                file.write(codecs.BOM_UTF8)
            file.write(buffer.getbuffer())

    def _write_array(self, file: BinaryIO) -> None:
        shape = (self.selection.survey.n_rows,)
        header = {"descr": "<i4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for added in self.added:
            file.write(added.to_series().to_numpy().astype("<i4", copy=False).data)

    def _write_records(self, file: BinaryIO) -> None:
        for frame in self._frames(typed=True):
            columns = [_flat(c) if c.dtype == pl.Binary else c for c in frame]
            file.write(pl.DataFrame(columns).write_ndjson().encode())

    def _joined(self) -> pl.LazyFrame:
        """Return all rows, by way of temporary files."""
        parts = []
        for i, frame in enumerate(self._frames(typed=True)):
            parts.append(self.scratch / f"part-{i}.parquet")
            frame.write_parquet(parts[-1], compression="lz4")
        return pl.scan_parquet(parts, glob=False, hive_partitioning=False)

    def _write_workbook(self, file: BinaryIO) -> None:
        settings = {
            "constant_memory": True,
            "tmpdir": str(self.scratch),
            "strings_to_formulas": False,
            "strings_to_urls": False,
            "nan_inf_to_errors": True,
            "remove_timezone": True,
            "default_date_format": "yyyy-mm-dd hh:mm:ss",
            "use_zip64": True,
        }
        draft = self.scratch / "rows.xlsx"
        with Workbook(draft, settings) as book:
            sheet, line = book.add_worksheet(), 0
            # XlsxWriter takes "{=...}" for a formula whatever its settings say.
            sheet.add_write_handler(str, lambda sheet, *cell: sheet.write_string(*cell))
            sheet.freeze_panes(1, 0)
            for frame in self._frames(typed=True):
                if line == 0:
                    sheet.write_row(0, 0, frame.columns, book.add_format({"bold": True}))
                for row in pl.DataFrame([_flat(column) for column in frame]).iter_rows():
                    line += 1
                    if sheet.write_row(line, 0, row):
                        raise Mistake(
                            f"Row {line} has more text than the {SHEET_CELL:,} characters that a "
                            "sheet's cell holds. Write .csv or .parquet."
                        )
        file.write(draft.read_bytes())


@contextmanager
def _naming(name: str) -> Iterator[None]:
    """Report a library's failure to write a file by the file's name and the cause."""
    try:
        yield
    except (
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
        XlsxWriterException,
        OSError,
    ) as error:
        if getattr(error, "errno", None):  # Python's own, which is in that form
            raise
        if number := re.search(r"\(os error (\d+)\)|\[Errno (\d+)\]", str(error)):
            code = int(number[1] or number[2])
            raise OSError(code, os.strerror(code), name) from None
        raise Mistake(
            f"{name} cannot be written ({first_line(error)}). Choose another format, such as .csv."
        ) from None


def _flat(column: pl.Series) -> pl.Series:
    """Return as text what neither a CSV file nor a sheet has a type for."""
    dtype = column.dtype
    if holds_numbers(dtype):
        return as_text(column)
    if dtype.is_nested():
        cells = [None if cell is None else str(cell) for cell in column.to_list()]
        return pl.Series(column.name, cells, pl.String)
    if dtype == pl.Binary:
        return column.bin.encode("hex")
    if dtype == pl.Duration:
        return column.dt.to_string("iso")
    return column.cast(pl.String) if dtype in (pl.Categorical, pl.Enum) else column


def _as_inert_text(column: pl.Series) -> pl.Series:
    """Put an apostrophe before each cell that a spreadsheet would run as a formula."""
    column = _flat(column)
    if column.dtype != pl.String:
        return column
    formula = (column.str.contains(FORMULA) & ~column.str.contains(HARMLESS)).fill_null(False)
    return ("'" + column).zip_with(formula, column).alias(column.name) if formula.any() else column
