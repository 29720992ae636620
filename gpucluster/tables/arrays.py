"""Tables in NumPy's files: one array, several side by side, or SciPy's sparse matrix."""

import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from tokenize import TokenError

import numpy as np
import polars as pl

from gpucluster.data.mapped import read_rows
from gpucluster.data.reading import working_dtype
from gpucluster.tables import limits
from gpucluster.tables.messages import Mistake, listing, say
from gpucluster.tables.source import Source, damaged, spool, unpacking
from gpucluster.tables.table import Batch, Hints, Numbers, Table, progress, rows_per_batch

UNREADABLE = (ValueError, EOFError, SyntaxError, TokenError, TypeError)
SPARSE_BATCH_ROWS = 1 << 16


class NpyTable(Table):
    """A memory-mapped array: a matrix, a single column, or records with named fields."""

    def __init__(self, source: Source, hints: Hints) -> None:
        super().__init__(source, hints)
        if (array := _mapped(self.path, self.name)) is None:
            raise Mistake(
                f"{self.name} holds pickled objects, which are unsafe to load. Save an array of "
                "numbers: np.save(path, X.astype(float))."
            )
        fields = array.dtype.names
        if array.ndim not in ((1,) if fields else (1, 2)) or not array.size:
            raise Mistake(f"{self.name} has shape {array.shape}. Save an array of rows by columns.")
        kinds = {array.dtype[name].base.kind for name in fields} if fields else {array.dtype.kind}
        if not kinds <= set("biufSU" if fields else "biuf"):
            raise Mistake(f"{self.name} has dtype {array.dtype}. Save an array of real numbers.")
        self.array = array if fields else array.reshape(len(array), -1)
        if fields:
            self._name_columns(fields)
        else:
            limits.require_width(self.name, self.array.shape[1], matrix=True)
            self.columns = [f"column_{j + 1}" for j in range(self.array.shape[1])]
            self.unnamed, self.vectors = set(self.columns), {}

    def dtype(self, columns: Sequence[str]) -> np.dtype:
        return super().dtype(columns) if self.array.dtype.names else working_dtype(self.array.dtype)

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
        size = rows_per_batch(max(len(self.columns), self.array.itemsize // 8))
        for start in range(0, len(self.array), size):
            yield start, read_rows(self.array, slice(start, start + size))


class NpzTable(Table):
    """Each array as long as the largest is a column. A matrix is a column of vectors."""

    def __init__(self, source: Source, hints: Hints) -> None:
        super().__init__(source, hints)
        members = _members(source)
        usable = {
            name: array
            for name, array in members.items()
            if array is not None and array.ndim and array.size and array.dtype.kind in "biufSU"
        }
        if not usable:
            raise Mistake(f"{self.name} has no array of numbers among {listing(list(members))}.")
        n_rows = len(max(usable.values(), key=lambda array: array.size))
        kept = {name: array for name, array in usable.items() if len(array) == n_rows}
        if pickled := [name for name, array in members.items() if array is None]:
            say(f"Skipped {listing(pickled)}: pickled objects are unsafe to load.")
        if others := [name for name in members if name not in kept and name not in pickled]:
            say(f"Skipped {listing(others)}: not numbers or text for each of {n_rows:,} rows.")
        self._arrays = list(kept.values())
        self._name_columns(list(kept))

    def _read(self) -> Iterator[Batch]:
        size = rows_per_batch(sum(array[:1].size for array in self._arrays))
        for start in range(0, len(self._arrays[0]), size):
            columns = (_native(read_rows(a, slice(start, start + size))) for a in self._arrays)
            cells = pl.DataFrame(dict(zip(self.columns, columns, strict=True)))
            yield Batch(cells, start + 1 + np.arange(cells.height))


class SparseTable(Table):
    """One column of vectors, held whole as `matrix`. They are never spelt out in its cells."""

    def __init__(self, source: Source, hints: Hints) -> None:
        from scipy import sparse

        super().__init__(source, hints)
        try:
            with unpacking(self.name):
                stored = sparse.load_npz(self.path)
            if hasattr(stored, "check_format"):  # compiled code trusts the indices
                stored.check_format(full_check=True)
        except (*UNREADABLE, KeyError) as error:
            raise damaged(self.name, error) from None
        if stored.ndim != 2 or 0 in stored.shape or stored.dtype.kind not in "biuf":
            raise Mistake(
                f"{self.name} has shape {stored.shape} and dtype {stored.dtype}. Save a matrix of "
                "real numbers, rows by columns."
            )
        self.matrix = sparse.csr_array(stored)
        self.columns, self.unnamed = ["vectors"], {"vectors"}
        self.vectors = {"vectors": stored.shape[1]}

    def finite_rows(self) -> np.ndarray:
        faults = np.flatnonzero(~np.isfinite(self.matrix.data))
        finite = np.ones(self.matrix.shape[0], bool)
        finite[np.searchsorted(self.matrix.indptr, faults, side="right") - 1] = False
        return finite

    def _read(self) -> Iterator[Batch]:
        lines = 1 + np.arange(self.matrix.shape[0])
        for part in np.split(lines, lines[SPARSE_BATCH_ROWS - 1 : -1 : SPARSE_BATCH_ROWS]):
            yield Batch(pl.select(vectors=pl.repeat(None, len(part))), part)


def _members(source: Source) -> dict[str, np.ndarray | None]:
    """Unpack an archive's arrays, so that they can be mapped."""
    arrays = {}
    with unpacking(source.name), zipfile.ZipFile(source.path) as archive:
        for i, member in enumerate(archive.namelist()):
            with archive.open(member) as stream:
                path = spool(source.name, stream, source.scratch / f"member-{i}.npy")
            arrays[member.removesuffix(".npy")] = _mapped(path, source.name)
    return arrays


def _mapped(path: Path, name: str) -> np.ndarray | None:
    """Map a ``.npy`` file, or return None if it holds pickled objects."""
    try:
        return np.load(path, mmap_mode="r")
    except UNREADABLE as error:
        if "Python objects" in str(error):
            return None
        raise damaged(name, error) from None


def _native(column: np.ndarray) -> np.ndarray:
    """Return a column in a dtype that Polars has, with a flat vector if its cells are arrays."""
    if column.ndim > 1:
        column = column.reshape(len(column), -1)
        column = column[:, 0] if column.shape[1] == 1 else np.ascontiguousarray(column)
    if column.dtype.kind == "S":
        return np.strings.decode(column, errors="replace")
    if column.dtype.kind == "U":  # NumPy does not check its code points, and Polars trusts them
        points = column.astype(column.dtype.newbyteorder("=")).view(np.uint32)
        valid = (points < 0xD800) | ((points > 0xDFFF) & (points < 0x110000))
        return np.where(valid, points, 0xFFFD).view(column.dtype.newbyteorder("="))
    if column.dtype.kind == "f":
        return column.astype(working_dtype(column.dtype))
    return column.astype(column.dtype.newbyteorder("="))
