"""Recognise a category that was spread over adjacent columns of zeros and ones."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpucluster.backend.device_input import to_host
from gpucluster.data.dask import is_lazy
from gpucluster.data.mapped import read_rows
from gpucluster.data.mixed.schema import Column, Schema
from gpucluster.data.summary import probe_positions

LEAST_MEETINGS = 10
"""Flags that would have met in so many rows by chance, and never do, exclude one another."""
BASELINE = "other"


def with_dummies(table: Any, schema: Schema) -> Schema:
    """Return the schema of a dense, stored table with each block of dummies as one category.

    Beside such blocks, a lone column of zeros and ones is a category too. A few thousand rows
    decide. Any other row that breaks a block's pattern has a missing value there.
    """
    rows, columns = _probe(table), list(schema.columns)
    is_flag = to_host(((rows == 0) | (rows == 1)).all(axis=0))
    (flags,) = np.nonzero(is_flag & [_may_be_a_dummy(column) for column in columns])
    runs = np.split(flags, np.flatnonzero(np.diff(flags) > 1) + 1)
    for run in (run for run in runs if len(run) > 1):
        ones = rows[:, int(run[0]) : int(run[-1]) + 1].astype(np.float32)
        for start, stop, complete in _blocks(to_host(ones.T @ ones), len(rows)):
            block = slice(run[start], run[stop - 1] + 1)
            columns[block] = _as_category(columns[block], complete)
    if not any(column.n_dummies for column in columns):
        return schema
    for j in flags:
        if columns[j].kind == "number":
            columns[j] = replace(columns[j], kind="category", levels=np.arange(2))
    return Schema(tuple(columns))


def _blocks(meetings: np.ndarray, n_rows: int) -> list[tuple[int, int, bool]]:
    """Cut flags into blocks, given the rows that each pair share. Say which leave no row out."""
    blocks, start, counts = [], 0, meetings.diagonal().astype(np.float64)
    while start < len(counts):
        stop = start + 1
        while stop < len(counts) and not meetings[stop, start:stop].any():
            stop += 1
        own = counts[start:stop]
        complete, by_chance = own.sum() == n_rows, (own.sum() ** 2 - own @ own) / 2 / n_rows
        if np.count_nonzero(own) > 1 and (complete or by_chance >= LEAST_MEETINGS):
            blocks.append((start, stop, bool(complete)))
        start = stop
    return blocks


def _as_category(block: list[Column], complete: bool) -> list[Column]:
    """Name the category and its levels as ``get_dummies`` had them, if it made the names."""
    names = [c.name if isinstance(c.name, str) else f"column {c.name + 1}" for c in block]
    stem = names[0].rpartition("_")[0]
    while stem and not all(name.startswith(f"{stem}_") for name in names):
        stem = stem.rpartition("_")[0]
    levels = [name.removeprefix(f"{stem}_") for name in names] + [BASELINE] * (not complete)
    first = Column(stem or block[0].name, "category", np.array(levels, object), None, len(block))
    return [first, *(Column(column.name, "dummy") for column in block[1:])]


def _may_be_a_dummy(column: Column) -> bool:
    return column.kind == "number" or (column.has_levels and column.levels.dtype == bool)


def _probe(table: Any) -> Any:
    if is_lazy(table):
        from gpucluster.data.dask.blocks import with_sizes

        table = with_sizes(table)
        return table[probe_positions(len(table))].compute()
    positions = probe_positions(len(table))
    return read_rows(table, positions) if isinstance(table, np.ndarray) else table[positions]
