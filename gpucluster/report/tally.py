"""What is counted in a run of rows. Tallies add, so files and Dask are one mechanism."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl

from gpucluster.backend.records import Array
from gpucluster.report.extra import Extra
from gpucluster.report.levels import Levels
from gpucluster.report.space import Space, home_of
from gpucluster.report.sums import Sums

N_TYPICAL = 3
MOST_VALUES = 2000
"""A column of text with more distinct values than this is prose or IDs, and is not counted."""


@dataclass(frozen=True, eq=False)
class Typical:
    """The rows that lie nearest to the centres: by cluster, and the nearest first."""

    labels: np.ndarray
    distances: np.ndarray  # (n, 2) missing values, which count first, and the squared distance
    rows: np.ndarray
    texts: pl.DataFrame  # their cells in the extra columns, if there are any

    def best(self) -> "Typical":
        near = self._contenders()
        order = near[np.lexsort((*self.distances[near].T[::-1], self.labels[near]))]
        ranked = self.labels[order]
        ranks = np.arange(len(order)) - np.searchsorted(ranked, ranked)
        kept = order[(ranks < N_TYPICAL) & (ranked >= 0)]
        texts = self.texts[kept] if self.texts.width else self.texts
        return Typical(self.labels[kept], self.distances[kept], self.rows[kept], texts)

    def _contenders(self) -> np.ndarray:
        """Return rows that include the best: those no worse than the best of each of some lots."""
        slots, squares = self.labels + 1, self.distances[:, 1]
        complete = np.where((self.distances[:, 0] == 0) & ~np.isnan(squares), squares, np.inf)
        least = np.full((N_TYPICAL, slots.max(initial=0) + 1), np.inf)
        for lot, own in enumerate(least):
            np.minimum.at(own, slots[lot::N_TYPICAL], complete[lot::N_TYPICAL])
        return np.flatnonzero(complete <= least.max(axis=0)[slots])

    def __add__(self, other: "Typical") -> "Typical":
        return Typical(
            np.concatenate([self.labels, other.labels]),
            np.concatenate([self.distances, other.distances]),
            np.concatenate([self.rows, other.rows]),
            pl.concat([self.texts, other.texts], how="diagonal"),
        ).best()


@dataclass(frozen=True, eq=False)
class Tally:
    n_rows: int  # by which the positions of later rows are shifted
    sizes: np.ndarray  # (k + 1,) the outliers first
    sums: Sums  # of plain numbers: any other column has no value
    levels: Levels
    typical: Typical
    extra_sums: dict[str, Sums]
    values: dict[str, pl.DataFrame | None]
    """For each column of text: the `n` rows of each `cluster` with each `value`."""

    @classmethod
    def of(cls, space: Space, X: Any, extra: Extra, labels: Array | None, start: int) -> Self:
        """Count a block of rows from position `start`, labelling them if that has not been done."""
        k, backend = space.estimator.n_clusters_, home_of(X)
        with backend.activate():
            inner = space.inner(X)
            if labels is None:
                labels = space.label(inner, range(start, start + X.shape[0]))
            levels = Levels()
            if schema := space.schema:
                inner = schema.coded(backend.xp, inner)
                levels = Levels.of(backend, schema, inner, labels, k)
                is_number = np.array([column.kind == "number" for column in schema.columns])
                X = backend.xp.where(backend.upload(is_number), inner, np.nan)
            sums = Sums.of(backend, X, labels, k)
            distances = backend.download(space.distances(backend, inner, labels))
            labels = backend.download(labels)
        host, n = home_of(labels), len(labels)
        return cls(
            n,
            np.bincount(labels + 1, minlength=k + 1),
            sums,
            levels,
            Typical(labels, distances, np.arange(n), pl.DataFrame(extra.texts)).best(),
            {name: Sums.of(host, v[:, None], labels, k) for name, v in extra.numbers.items()},
            {
                name: _counted(pl.DataFrame({"cluster": labels, "value": cells, "n": np.ones(n)}))
                for name, cells in extra.texts.items()
            },
        )

    @classmethod
    def empty(cls, k: int, width: int) -> Self:
        typical = Typical(np.empty(0, int), np.empty((0, 2)), np.empty(0, int), pl.DataFrame())
        return cls(0, np.zeros(k + 1, int), Sums.empty(k, width), Levels(), typical, {}, {})

    def numbered(self, numbers: np.ndarray) -> Self:
        """Give the rows these numbers for good, in place of their positions."""
        return replace(
            self, n_rows=0, typical=replace(self.typical, rows=numbers[self.typical.rows])
        )

    def __add__(self, later: Self) -> Self:
        values = dict(self.values)
        for name, more in later.values.items():
            seen = values.get(name, more if more is None else more.clear())
            if seen is None or more is None:
                values[name] = None
            else:
                values[name] = _counted(pl.concat([seen, more]))
        extra_sums = self.extra_sums | later.extra_sums
        for name in self.extra_sums.keys() & later.extra_sums.keys():
            extra_sums[name] = self.extra_sums[name] + later.extra_sums[name]
        return type(self)(
            self.n_rows + later.n_rows,
            self.sizes + later.sizes,
            self.sums + later.sums,
            self.levels + later.levels,
            self.typical + replace(later.typical, rows=later.typical.rows + self.n_rows),
            extra_sums,
            values,
        )


def _counted(cells: pl.DataFrame) -> pl.DataFrame | None:
    cells = cells.filter(pl.col("cluster") >= 0, pl.col("value").is_not_null())
    # The first rows show most columns of prose for what they are.
    if any(part["value"].n_unique() > MOST_VALUES for part in (cells[: 2 * MOST_VALUES], cells)):
        return None
    return cells.group_by("cluster", "value").agg(pl.col("n").sum())
