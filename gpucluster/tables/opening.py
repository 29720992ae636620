"""Open a file with the reader for its format."""

from pathlib import Path

from gpucluster.tables.binary import NpyTable, ParquetTable
from gpucluster.tables.delimited import DelimitedTable
from gpucluster.tables.messages import Mistake
from gpucluster.tables.source import fetch
from gpucluster.tables.table import Hints, Table
from gpucluster.tables.workbook import WorkbookTable


def open_table(file: str, hints: Hints, scratch: Path) -> Table:
    """Open a file, or standard input for ``-``. Its content decides the format, not its name.

    `scratch` is a folder for temporary files, which has to outlive the table.
    """
    source = fetch(file, scratch)
    if source.format == "workbook":
        return WorkbookTable(source, hints)
    if hints.sheet is not None:
        raise Mistake(f"{source.name} is not a workbook, so it has no sheets. Drop --sheet.")
    if source.format == "text":
        return DelimitedTable(source, hints)
    if hints.header is not None or hints.skip_rows or hints.delimiter or hints.encoding:
        raise Mistake(
            f"{source.name} is a {source.format} file, which describes itself. Drop --header, "
            "--no-header, --skip-rows, --delimiter and --encoding."
        )
    return {"npy": NpyTable, "parquet": ParquetTable}[source.format](source, hints)
