"""Go through a table once, to learn what each column holds."""

from dataclasses import dataclass, replace

import numpy as np

from gpucluster.tables.table import Table, Words

HEAD_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    n_numbers: int
    words: Words | None
    varies: bool
    head: np.ndarray  # its first numbers


@dataclass(frozen=True)
class Survey:
    n_rows: int
    columns: dict[str, Column]


def survey(table: Table) -> Survey:
    names = table.columns
    n_rows, n_numbers = 0, np.zeros(len(names), int)
    least, most = np.full(len(names), np.inf), np.full(len(names), -np.inf)
    words: dict[str, Words] = {}
    heads: list[np.ndarray] = []
    for numbers in table.numbers(names, "Reading"):
        values, finite = numbers.values, np.isfinite(numbers.values)
        heads = heads or [v[np.isfinite(v)].astype(np.float64) for v in values[:HEAD_ROWS].T]
        n_rows += len(values)
        n_numbers += len(values) if finite.all() else finite.sum(axis=0)
        if (least >= most).any():  # once every column is seen to vary, its range is of no interest
            least = np.minimum(least, values.min(axis=0, where=finite, initial=np.inf))
            most = np.maximum(most, values.max(axis=0, where=finite, initial=-np.inf))
        for name, more in numbers.words.items():
            seen = words.get(name)
            words[name] = replace(seen, count=seen.count + more.count) if seen else more
    columns = {
        name: Column(name, int(n_numbers[j]), words.get(name), bool(least[j] < most[j]), heads[j])
        for j, name in enumerate(names)
    }
    return Survey(n_rows, columns)
