"""The one interface to tables. They are read in batches, so that no file has to fit in memory."""

import itertools
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from tqdm import tqdm

from gpucluster.tables.limits import require_width
from gpucluster.tables.messages import Mistake, quoted
from gpucluster.tables.notation import MISSING, Evidence, Notation
from gpucluster.tables.source import Source
from gpucluster.tables.vectors import entry_names, read_vectors, usual_length

BATCH_VALUES = 1 << 21


@dataclass(frozen=True)
class Hints:
    """The options that settle how a file is read. None leaves it to the file's content."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    sheet: str | None = None
    na: Sequence[str] = ()

    @cached_property
    def missing(self) -> frozenset[str]:
        """The cells that stand for no value, in lower case."""
        return MISSING | {word.strip().lower() for word in self.na}

    @cached_property
    def sentinels(self) -> list[float]:
        """The numbers that stand for no value, such as -999."""
        values = pl.Series(self.na, dtype=pl.String).str.replace(",", ".")
        values = values.cast(pl.Float64, strict=False).drop_nulls()
        fractions = values.filter(values % 1 != 0)  # which a file of float32 has rounded
        return values.to_list() + fractions.cast(pl.Float32).to_list()


@dataclass(frozen=True, eq=False)
class Batch:
    """Consecutive rows, with their cells as the file has them."""

    cells: pl.DataFrame
    lines: np.ndarray  # where each row starts in its file, from 1

    def __len__(self) -> int:
        return self.cells.height

    def __getitem__(self, rows: slice) -> "Batch":
        return Batch(self.cells[rows], self.lines[rows])

    def where(self, keep: np.ndarray) -> "Batch":
        return self if keep.all() else Batch(self.cells.filter(keep), self.lines[keep])


@dataclass(frozen=True)
class Words:
    """A column's cells that are neither numbers nor missing: how many, and the first of them."""

    count: int
    first: str
    place: str


@dataclass(frozen=True, eq=False)
class Numbers:
    """A batch as numbers."""

    values: np.ndarray
    """Not finite where there is no number. A vector spans several columns."""
    words: dict[str, Words] = field(default_factory=dict)


class Table(ABC):
    """Named columns, and rows that can be read any number of times."""

    columns: list[str]
    unnamed: set[str]
    """The columns that the file gives no name. They are called by position: ``column_1``."""
    delimiter: str | None = None
    encoding: str = "utf-8"
    line_noun = "line"

    def __init__(self, source: Source, hints: Hints) -> None:
        self.name, self.path, self.hints = source.name, source.path, hints

    @abstractmethod
    def _read(self) -> Iterator[Batch]:
        """Yield all rows, in batches that are cut at the same places every time."""

    def _read_only(self, columns: Sequence[str]) -> Iterator[Batch]:
        """Yield the same batches, with at least these columns."""
        return self._read()

    def batches(self, activity: str, columns: Sequence[str] | None = None) -> Iterator[Batch]:
        """Yield all rows, perhaps of `columns` alone. A slow pass shows its `activity`."""
        with progress(activity) as bar:
            for batch in filter(len, self._read_only(columns or self.columns)):
                yield batch
                bar.update(len(batch))

    @cached_property
    def head(self) -> pl.DataFrame:
        """The first batch, from which the kind of each column is judged."""
        for batch in filter(len, self._read()):
            return batch.cells
        raise Mistake(f"{self.name} has no rows of data.")

    @cached_property
    def vectors(self) -> dict[str, int]:
        """The columns whose cells are vectors, each with their length."""
        return {cells.name: length for cells in self.head if (length := usual_length(cells))}

    def width(self, columns: Sequence[str]) -> int:
        """Return how many numbers a row has in these columns."""
        return sum(self.vectors.get(name, 1) for name in columns)

    def spans(self, columns: Sequence[str]) -> list[slice]:
        """Return where each of these columns lies among their numbers."""
        ends = itertools.accumulate((self.vectors.get(name, 1) for name in columns), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    def positions(self, columns: Sequence[str]) -> list[int]:
        """Return where the numbers of these columns lie among those of all columns."""
        spans = dict(zip(self.columns, self.spans(self.columns), strict=True))
        return [j for name in columns for j in range(spans[name].start, spans[name].stop)]

    def entries(self, columns: Sequence[str]) -> list[str]:
        """Name each number of these columns. Those of a vector are ``v[0]``, ``v[1]`` and so on."""
        lengths = self.vectors
        each = (entry_names(name, lengths[name]) if name in lengths else [name] for name in columns)
        return list(itertools.chain.from_iterable(each))

    def dtype(self, columns: Sequence[str]) -> np.dtype:
        """Return what these columns are computed in: what an array of their type would be."""
        schema = self.head.schema
        stored = {getattr(schema[name], "inner", schema[name]) for name in columns}
        narrow = (pl.Float16, pl.Float32, pl.Int8, pl.Int16, pl.UInt8, pl.UInt16)
        return np.dtype(np.float32 if all(dtype in narrow for dtype in stored) else np.float64)

    def numbers(self, columns: Sequence[str], activity: str) -> Iterator[Numbers]:
        """Yield these columns as numbers, batch by batch."""
        start, dtype, spans = 0, self.dtype(columns), self.spans(columns)
        order: Any = "F" if self.vectors.keys().isdisjoint(columns) else "C"
        simple = {
            n: span.start for n, span in zip(columns, spans, strict=True) if self._is_simple(n)
        }
        for batch in self.batches(activity, columns):
            numbers = Numbers(np.empty((len(batch), spans[-1].stop), dtype, order))
            # One call reads plain numbers, as one for each column would outweigh a wide batch.
            if simple:
                given = batch.cells[list(simple)]
                plain = given.cast(pl.Float64, strict=False)
                numbers.values[:, list(simple.values())] = plain.to_numpy()
                nulls = zip(
                    simple, given.null_count().row(0), plain.null_count().row(0), strict=True
                )
                simple = {name: simple[name] for name, before, after in nulls if before == after}
            for name, span in zip(columns, spans, strict=True):
                if name in simple:
                    continue
                cells = batch.cells[name]
                if len(rows := self._fill(numbers.values[:, span], cells)):
                    first = cells[rows[0]]
                    text = first if isinstance(first, str) else str(first.to_list())
                    numbers.words[name] = Words(len(rows), text, self._place(batch, start, rows[0]))
            yield numbers
            start += len(batch)

    def _is_simple(self, name: str) -> bool:
        """Say whether a cast to floats reads rightly every cell of a column that it reads."""
        dtype = self.head[name].dtype
        if self.hints.sentinels or name in self.vectors:
            return False
        return self.notation(name).decimal == "." if dtype == pl.String else dtype.is_numeric()

    def _fill(self, out: np.ndarray, cells: pl.Series) -> pl.Series:
        """Read a column into `out`, and return the rows of cells that it could not read."""
        if cells.name in self.vectors:
            unread = read_vectors(cells, out)
            out[np.isin(out, self.hints.sentinels)] = np.nan
        else:
            values = self.parse(cells)
            out[:, 0] = values.to_numpy()
            if values.null_count() == cells.null_count() or cells.dtype != pl.String:
                return pl.Series()
            unread = values.is_null()
        if cells.dtype == pl.String and unread.any():
            unread &= ~cells.str.strip_chars().str.to_lowercase().is_in(self.hints.missing)
        return unread.arg_true()

    def parse(self, cells: pl.Series) -> pl.Series:
        """Return a column's cells as floats, with a null where there is no number."""
        if cells.dtype == pl.String:
            values = self.notation(cells.name).parse(cells)
        elif cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
            values = cells.cast(pl.Float64)
        else:
            return pl.Series(cells.name, dtype=pl.Float64).extend_constant(None, len(cells))
        if self.hints.sentinels:
            values = values.set(values.is_in(self.hints.sentinels).fill_null(False), None)
        return values

    def notation(self, column: str) -> Notation:
        """Return how a column of text writes numbers: as its cells show, or else as others do."""
        own = self._evidence[column]
        mark = self.hints.decimal or own.mark or self.decimal or self.usual_decimal
        return Notation(mark, own.unit)

    @cached_property
    def units(self) -> dict[str, str]:
        """The columns whose cells end in a unit, each with that unit."""
        return {name: own.unit for name, own in self._evidence.items() if own.unit}

    def require_clear_notation(self, column: str) -> None:
        """Refuse to compute with a column whose values hang on a guess at the decimal mark."""
        own = self._evidence.get(column)
        if not own or not own.doubtful or own.mark or self.decimal:
            return
        mark = "," if "," in own.doubtful else "."
        # A comma that had to be quoted, being the delimiter, groups thousands.
        if mark not in (self.usual_decimal, self.delimiter):
            raise Mistake(
                f"In column {column!r} of {self.name}, {quoted(own.doubtful)} may have decimals "
                f"or thousands. Pass --decimal {mark!r} for decimals, or --decimal "
                f"{self.usual_decimal!r} for thousands."
            )

    @property
    def usual_decimal(self) -> str:
        """The decimal mark of such a file. Spreadsheets use semicolons where it is a comma."""
        return "," if self.delimiter == ";" else "."

    @cached_property
    def decimal(self) -> str | None:
        """The file's decimal mark, if it is given or if the columns that show one agree."""
        marks = {evidence.mark for evidence in self._evidence.values()} - {None}
        return self.hints.decimal or (marks.pop() if len(marks) == 1 else None)

    @cached_property
    def _evidence(self) -> dict[str, Evidence]:
        return {cells.name: Evidence.of(cells) for cells in self.head if cells.dtype == pl.String}

    def _name_columns(self, names: Sequence[str]) -> None:
        """Set `columns` from a header, which may have gaps and repeats."""
        require_width(self.name, len(names))
        distinct: dict[str, bool] = {}
        repeats: Counter[str] = Counter()
        for position, name in enumerate(names, 1):
            if name == "*" or (name[:1], name[-1:]) == ("^", "$"):  # patterns, to Polars
                name += "_"
            repeats[name] += 1
            free = unused_name(name or f"column_{position}", distinct, repeats[name] if name else 2)
            distinct[free] = bool(name)
        self.columns = list(distinct)
        self.unnamed = {name for name, given in distinct.items() if not given}

    def place(self, position: int) -> str:
        """Name the row at a position as its file counts it."""
        start = 0
        for batch in self.batches("Reading", self.columns[:1]):
            if position < start + len(batch):
                return self._place(batch, start, position - start)
            start += len(batch)
        raise IndexError(position)

    def _place(self, batch: Batch, start: int, row: int) -> str:
        place = f"row {start + row + 1}"
        if batch.lines[row] == start + row + 1:
            return place
        return f"{place} ({self.line_noun} {batch.lines[row]})"


def rows_per_batch(width: int) -> int:
    return max(1, BATCH_VALUES // max(1, width))


def unused_name(name: str, taken: Container[str], first: int = 2) -> str:
    """Return `name`, or else the first of ``name_2``, ``name_3``, ... that is not taken."""
    numbered = (f"{name}_{n}" for n in itertools.count(max(2, first)))
    return next(free for free in itertools.chain([name], numbered) if free not in taken)


def progress(activity: str, total: int | None = None) -> tqdm:
    """Return a bar that counts rows on a terminal, once the work has lasted a second."""
    return tqdm(
        desc=activity,
        total=total,
        unit=" rows",
        unit_scale=True,
        delay=1,
        leave=False,
        disable=None,
    )
