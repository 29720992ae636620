"""Open a file with the reader for its format."""

from pathlib import Path

from gpucluster.tables.arrays import NpyTable, NpzTable, SparseTable
from gpucluster.tables.columnar import ColumnarTable
from gpucluster.tables.delimited import DelimitedTable
from gpucluster.tables.messages import Mistake
from gpucluster.tables.records import JsonTable, is_json
from gpucluster.tables.source import fetch
from gpucluster.tables.table import Hints, Table
from gpucluster.tables.workbook import WorkbookTable

SELF_DESCRIBING: dict[str, type[Table]] = {
    ".npy": NpyTable,
    ".npz": NpzTable,
    "sparse .npz": SparseTable,
    "Parquet": ColumnarTable,
    "Arrow": ColumnarTable,
    "Arrow stream": ColumnarTable,
    "JSON": JsonTable,
}


def open_table(file: str, hints: Hints, scratch: Path) -> Table:
    """Open a file, or standard input for ``-``. Its content decides the format, not its name.

    `scratch` is a folder for temporary files, which has to outlive the table.
    """
    source = fetch(file, scratch)
    if source.format == "workbook":
        return WorkbookTable(source, hints)
    if hints.sheet is not None:
        raise Mistake(f"{source.name} is not a workbook, so it has no sheets. Drop --sheet.")
    if source.format == "Feather 1":
        raise Mistake(f"{source.name} is in version 1 of Feather. Save it in version 2.")
    kind, laid_out = source.format, hints.header is not None or hints.skip_rows or hints.delimiter
    if kind == "text":
        if laid_out or not is_json(source.path):
            return DelimitedTable(source, hints)
        kind = "JSON"
    elif laid_out or hints.encoding:
        raise Mistake(
            f"{source.name} is in the {kind} format, which describes itself. Drop --header, "
            "--no-header, --skip-rows, --delimiter and --encoding."
        )
    return SELF_DESCRIBING[kind](source, hints)
