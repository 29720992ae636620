"""The chosen columns as one matrix of complete rows, which stays on disk if it is large."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpucluster.data import TableView
from gpucluster.tables.binary import NpyTable
from gpucluster.tables.columns import Selection
from gpucluster.tables.messages import count, listing, say
from gpucluster.tables.table import Table

MOST_VALUES_IN_MEMORY = 1 << 24
MOST_SKIPPED_ROWS = 1 << 22  # a view lists the rows that it skips


@dataclass(frozen=True, eq=False)
class Features:
    X: TableView
    complete: list[tuple[int, np.ndarray | None]]
    """For each of the table's batches: its length, and packed bits if it has rows not in X."""

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each batch's rows of X, and the mask that puts them in their places."""
        start = 0
        for n, bits in self.complete:
            mask = np.ones(n, bool) if bits is None else np.unpackbits(bits, count=n).view(bool)
            end = start + int(np.count_nonzero(mask))
            yield self.X[start:end], mask
            start = end


def gather(table: Table, selection: Selection, scratch: Path) -> Features:
    """Collect the rows that have a number in every chosen column, and say how many do not."""
    names, n_rows = selection.used, selection.survey.n_rows
    gaps = {name: n_rows - selection.survey.columns[name].n_numbers for name in names}
    gaps = {name: n for name, n in gaps.items() if n}
    complete: list[tuple[int, np.ndarray | None]] = []

    def masked_blocks() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for numbers in table.numbers(names, "Collecting"):
            values = numbers.values
            mask = np.isfinite(values).all(axis=1) if gaps else np.ones(len(values), bool)
            complete.append((len(mask), None if mask.all() else np.packbits(mask)))
            yield values, mask

    blocks = (values if mask.all() else values[mask] for values, mask in masked_blocks())
    matrix = table.array if isinstance(table, NpyTable) and table.array.ndim == 2 else None
    if n_rows * len(names) <= MOST_VALUES_IN_MEMORY:
        X = TableView(np.ascontiguousarray(np.concatenate(list(blocks))))
    elif matrix is not None and sum(gaps.values()) <= MOST_SKIPPED_ROWS:
        columns = None if names == table.columns else table.positions(names)
        X = TableView(matrix, columns=columns, skip=_gaps(mask for _, mask in masked_blocks()))
    else:
        X = TableView(_spill(blocks, len(names), table.dtype(names), scratch / "features"))
    if gaps:
        where = listing([f"{name} ({n:,})" for name, n in gaps.items()])
        say(f"No cluster for {count(n_rows - len(X), 'row')} with a missing value: {where}.")
    return Features(X, complete)


def _gaps(masks: Iterable[np.ndarray]) -> np.ndarray:
    """Return the positions that consecutive masks leave unmarked."""
    start, parts = 0, []
    for mask in masks:
        parts.append(start + np.flatnonzero(~mask))
        start += len(mask)
    return np.concatenate(parts)


def _spill(blocks: Iterable[np.ndarray], width: int, dtype: type, path: Path) -> np.ndarray:
    """Stack blocks of rows in a file, and map it."""
    n_rows = 0
    with path.open("wb") as file:
        for block in blocks:
            file.write(block.tobytes())
            n_rows += len(block)
    return np.memmap(path, dtype, "r", shape=(n_rows, width)) if n_rows else np.empty((0, width))
