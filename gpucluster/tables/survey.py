"""Go through a table once, to learn what each column holds."""

from dataclasses import dataclass, field, replace

import numpy as np

from gpucluster.tables.arrays import SparseTable
from gpucluster.tables.codes import Ranges
from gpucluster.tables.table import Table, Words

HEAD_VALUES = 10_000


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    n_numbers: int  # the cells that have a number, or a vector with one
    n_complete: int  # those of them that lack no entry
    words: Words | None
    varies: bool
    head: np.ndarray  # its first numbers
    codes: dict[float, int] = field(default_factory=dict)  # likely marks of no answer, counted


@dataclass(frozen=True)
class Survey:
    n_rows: int
    columns: dict[str, Column]


def survey(table: Table) -> Survey:
    if isinstance(table, SparseTable):
        n_rows, (name,), values = table.matrix.shape[0], table.columns, table.matrix.data
        n_finite = int(table.finite_rows().sum())
        column = Column(name, n_rows, n_finite, None, bool(values.any()), values[:HEAD_VALUES])
        return Survey(n_rows, {name: column})
    names, spans = table.columns, table.spans(table.columns)
    starts, width = [span.start for span in spans], spans[-1].stop
    n_rows, n_numbers, n_complete = 0, np.zeros(len(names), int), np.zeros(len(names), int)
    ranges, plain = Ranges(width), np.zeros(width, bool)
    plain[starts] = [name not in table.vectors for name in names]
    words: dict[str, Words] = {}
    heads: list[np.ndarray] = []
    for numbers in table.numbers(names, "Reading"):
        values, finite = numbers.values, np.isfinite(numbers.values)
        heads = heads or [_first_numbers(values[:, span]) for span in spans]
        n_rows += len(values)
        for counts, join in (n_numbers, np.logical_or), (n_complete, np.logical_and):
            counts += len(values) if finite.all() else join.reduceat(finite, starts, 1).sum(axis=0)
        ranges.add(values, finite, plain)
        for name, more in numbers.words.items():
            seen = words.get(name)
            words[name] = replace(seen, count=seen.count + more.count) if seen else more
    varies = np.logical_or.reduceat(ranges.varying(), starts).tolist()
    columns = {
        name: Column(
            name,
            int(n_numbers[j]),
            int(n_complete[j]),
            words.get(name),
            varies[j],
            head,
            ranges.codes(starts[j]),
        )
        for j, (name, head) in enumerate(zip(names, heads, strict=True))
    }
    return Survey(n_rows, columns)


def _first_numbers(values: np.ndarray) -> np.ndarray:
    first = values[: max(1, HEAD_VALUES // values.shape[1])]
    return first[np.isfinite(first)].astype(np.float64)
