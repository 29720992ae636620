"""Tables whose files state their own types: Parquet and NumPy."""

from collections.abc import Iterator, Sequence
from tokenize import TokenError

import numpy as np
import polars as pl

from gpucluster.data.mapped import read_rows
from gpucluster.tables.messages import Mistake
from gpucluster.tables.source import Source, damaged
from gpucluster.tables.table import BATCH_VALUES, Batch, Hints, Numbers, Table, progress

POLARS_FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)


class ParquetTable(Table):
    def __init__(self, source: Source, hints: Hints) -> None:
        super().__init__(source, hints)
        self._frame = pl.scan_parquet(self.path.absolute(), glob=False, hive_partitioning=False)
        try:
            self._name_columns(self._frame.collect_schema().names())
            self._n_rows = self._frame.select(pl.len()).collect().item()
        except POLARS_FAILURES as error:
            raise damaged(self.name, error) from None

    def _read(self) -> Iterator[Batch]:
        # A slice decodes whole row groups, which often have a million rows, so batches are long.
        size = max(1, 4 * BATCH_VALUES // max(1, len(self.columns)))
        for start in range(0, self._n_rows, size):
            try:
                cells = self._frame.slice(start, size).collect()
            except POLARS_FAILURES as error:
                raise damaged(self.name, error) from None
            cells.columns = self.columns
            yield Batch(cells, start + 1 + np.arange(cells.height))


class NpyTable(Table):
    """A memory-mapped array: a matrix, a single column, or records with named fields."""

    def __init__(self, source: Source, hints: Hints) -> None:
        super().__init__(source, hints)
        try:
            array = np.load(self.path, mmap_mode="r")
        except (ValueError, EOFError, SyntaxError, TokenError, TypeError) as error:
            if "Python objects" not in str(error):
                raise damaged(self.name, error) from None
            raise Mistake(
                f"{self.name} holds pickled objects, which are unsafe to load. Save an array of "
                "numbers: np.save(path, X.astype(float))."
            ) from None
        fields = array.dtype.names
        if array.ndim not in ((1,) if fields else (1, 2)) or not array.size:
            raise Mistake(f"{self.name} has shape {array.shape}. Save an array of rows by columns.")
        kinds = {array.dtype[name].kind for name in fields} if fields else {array.dtype.kind}
        if not kinds <= set("biufSU" if fields else "biuf"):
            raise Mistake(f"{self.name} has dtype {array.dtype}. Save an array of real numbers.")
        self.array = array if fields else array.reshape(len(array), -1)
        self._name_columns(fields or [""] * self.array.shape[1])

    def numbers(self, columns: Sequence[str], activity: str) -> Iterator[Numbers]:
        if self.array.dtype.names or self.hints.sentinels:
            yield from super().numbers(columns, activity)
            return
        wanted = slice(None) if columns == self.columns else self.positions(columns)
        dtype = self.dtype(columns)
        with progress(activity, len(self.array)) as bar:
            for _, block in self._blocks():
                yield Numbers(block[:, wanted].astype(dtype, copy=False))
                bar.update(len(block))

    def _read(self) -> Iterator[Batch]:
        for start, block in self._blocks():
            columns = [block[name] for name in block.dtype.names] if block.dtype.names else block.T
            cells = pl.DataFrame(dict(zip(self.columns, map(_native, columns), strict=True)))
            yield Batch(cells, start + 1 + np.arange(len(block)))

    def _blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        size = max(1, BATCH_VALUES // len(self.columns))
        for start in range(0, len(self.array), size):
            yield start, read_rows(self.array, slice(start, start + size))


def _native(column: np.ndarray) -> np.ndarray:
    """Return a column in a dtype that Polars has."""
    if column.dtype.kind == "S":
        return np.strings.decode(column, errors="replace")
    if column.dtype.kind == "U":  # NumPy does not check its code points, and Polars trusts them
        points = column.astype(column.dtype.newbyteorder("=")).view(np.uint32)
        valid = (points < 0xD800) | ((points > 0xDFFF) & (points < 0x110000))
        return np.where(valid, points, 0xFFFD).view(column.dtype.newbyteorder("="))
    if column.dtype.kind == "f" and column.itemsize != 4:
        return column.astype(np.float64)
    return column.astype(column.dtype.newbyteorder("="))
