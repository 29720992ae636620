"""The chosen columns as one matrix of usable rows, which stays on disk if it is large."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpucluster.data import TableView
from gpucluster.tables.arrays import NpyTable, SparseTable
from gpucluster.tables.categories import stored_blocks
from gpucluster.tables.columns import Selection
from gpucluster.tables.messages import Mistake
from gpucluster.tables.table import Table

MOST_VALUES_IN_MEMORY = 1 << 24
MOST_SKIPPED_ROWS = 1 << 22  # a view lists the rows that it skips


@dataclass(frozen=True, eq=False)
class Features:
    X: Any  # a TableView, or a sparse matrix
    complete: list[tuple[int, np.ndarray | None]]
    """For each of the table's batches: its length, and packed bits if it has rows not in X."""

    def __len__(self) -> int:
        return self.X.shape[0]

    def batches(self) -> Iterator[tuple[Any, np.ndarray]]:
        """Yield each batch's rows of X, and the mask that puts them in their places."""
        start = 0
        for mask in self._masks():
            end = start + int(np.count_nonzero(mask))
            yield self.X[start:end], mask
            start = end

    def position(self, row: int) -> int:
        """Return the position in the table of a row of X."""
        return int(np.flatnonzero(np.concatenate(list(self._masks())))[row])

    def _masks(self) -> Iterator[np.ndarray]:
        for n, bits in self.complete:
            yield np.ones(n, bool) if bits is None else np.unpackbits(bits, count=n).view(bool)


def gather(table: Table, selection: Selection, scratch: Path, incomplete: bool = False) -> Features:
    """Collect the rows that have every number of the chosen columns.

    With `incomplete`, one value is enough, and NaN marks the rest. A level may always be missing.
    """
    names, n_rows, n_gaps = selection.used, selection.survey.n_rows, sum(selection.gaps.values())
    if isinstance(table, SparseTable):
        if incomplete and n_gaps:
            raise Mistake("Sparse rows cannot be used with missing values. Pass --missing drop.")
        finite = table.finite_rows()
        masks = [_packed(finite[batch.lines - 1]) for batch in table.batches("Collecting")]
        return Features(table.matrix[finite] if n_gaps else table.matrix, masks)
    complete: list[tuple[int, np.ndarray | None]] = []
    categories = selection.categories
    optional = np.repeat(
        [incomplete or n in categories for n in names], [table.width([n]) for n in names]
    )

    def masked_blocks() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        read = (numbers.values for numbers in table.numbers(names, "Collecting"))
        for values in stored_blocks(table, names, categories) if categories else read:
            mask = np.ones(len(values), bool)
            if n_gaps or categories:
                finite = np.isfinite(values)
                mask = finite.any(axis=1) & (finite | optional).all(axis=1)
                values = np.where(finite, values, np.nan) if optional.any() else values
            complete.append(_packed(mask))
            yield values, mask

    blocks = (values if mask.all() else values[mask] for values, mask in masked_blocks())
    matrix = table.array if isinstance(table, NpyTable) and table.array.ndim == 2 else None
    if n_rows * table.width(names) <= MOST_VALUES_IN_MEMORY:
        X = TableView(np.ascontiguousarray(np.concatenate(list(blocks))))
    elif (
        matrix is not None and not categories and n_gaps <= (0 if incomplete else MOST_SKIPPED_ROWS)
    ):
        columns = None if names == table.columns else table.positions(names)
        X = TableView(matrix, columns=columns, skip=_gaps(mask for _, mask in masked_blocks()))
    else:
        dtype = np.dtype(np.float64) if categories else table.dtype(names)
        X = TableView(_spill(blocks, table.width(names), dtype, scratch / "features"))
    return Features(X, complete)


def _packed(mask: np.ndarray) -> tuple[int, np.ndarray | None]:
    return len(mask), None if mask.all() else np.packbits(mask)


def _gaps(masks: Iterable[np.ndarray]) -> np.ndarray:
    """Return the positions that consecutive masks leave unmarked."""
    start, parts = 0, []
    for mask in masks:
        parts.append(start + np.flatnonzero(~mask))
        start += len(mask)
    return np.concatenate(parts)


def _spill(blocks: Iterable[np.ndarray], width: int, dtype: np.dtype, path: Path) -> np.ndarray:
    """Stack blocks of rows in a file, and map it."""
    n_rows = 0
    with path.open("wb") as file:
        for block in blocks:
            file.write(block.tobytes())
            n_rows += len(block)
    return np.memmap(path, dtype, "r", shape=(n_rows, width)) if n_rows else np.empty((0, width))
