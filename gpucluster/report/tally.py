"""What is counted in a run of rows. Tallies add, so files and Dask are one mechanism."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl

from gpucluster.backend import Backend
from gpucluster.backend.records import Array
from gpucluster.backend.sparse import SparseMatrix
from gpucluster.data.sparse import as_sparse, is_sparse
from gpucluster.report.extra import Extra
from gpucluster.report.space import Space, home_of

N_TYPICAL = 3
MOST_VALUES = 2000
"""A column of text with more distinct values than this is prose or IDs, and is not counted."""


@dataclass(frozen=True, eq=False)
class Sums:
    """Of the cells that are not missing, in the rows that have a cluster."""

    counts: np.ndarray  # (k, d), or (k, 1) if no cell is missing
    totals: np.ndarray  # (k, d)
    squares: np.ndarray  # (d,) about the mean of all clusters

    @classmethod
    def of(cls, backend: Backend, X: Any, labels: Array, k: int) -> Self:
        xp, (n, d) = backend.xp, X.shape
        inside, slots = labels >= 0, xp.maximum(labels, 0).astype(np.int32)
        matrix = as_sparse(X) if is_sparse(X) else _with_every_entry(backend, X)
        values = matrix.data.astype(np.float64, copy=False)
        finite = xp.isfinite(values)

        def by_cluster(entries: Array) -> Array:
            sums, weights = xp.zeros((1, k, d)), inside.astype(np.float64)
            matrix.holding(entries).add_rows(slots[None], weights[None], sums)
            return sums[0]

        counts = xp.bincount(labels + 1, minlength=k + 1)[1:, None]
        if not bool(finite.all()):
            counts = counts - by_cluster((~finite).astype(np.float64))
            values = xp.where(finite, values, 0)
        totals, n_cells = by_cluster(values), counts.sum(axis=0)
        mean = totals.sum(axis=0) / xp.maximum(n_cells, 1)
        if is_sparse(X):
            squares = by_cluster(values * values).sum(axis=0) - n_cells * mean**2
        else:
            counted = finite.reshape(n, d) & inside[:, None]
            centred = xp.where(counted, values.reshape(n, d) - mean, 0)
            squares = xp.einsum("nd,nd->d", centred, centred)
        return cls(*map(backend.download, (counts, totals, squares)))

    def __add__(self, other: Self) -> Self:
        a, b = self.counts.sum(axis=0), other.counts.sum(axis=0)
        between = (self.mean - other.mean) ** 2 * (a * (b / np.maximum(a + b, 1)))
        squares = self.squares + other.squares + between
        return type(self)(self.counts + other.counts, self.totals + other.totals, squares)

    @property
    def mean(self) -> np.ndarray:
        return self.totals.sum(axis=0) / np.maximum(self.counts.sum(axis=0), 1)

    @property
    def deviation(self) -> np.ndarray:
        """Each column's standard deviation, or infinity if it differs by rounding alone."""
        deviation = np.sqrt(np.maximum(self.squares, 0) / np.maximum(self.counts.sum(axis=0), 1))
        return np.where(deviation > 1e-11 * abs(self.mean), deviation, np.inf)


@dataclass(frozen=True, eq=False)
class Typical:
    """The rows that lie nearest to the centres: by cluster, and the nearest first."""

    labels: np.ndarray
    distances: np.ndarray  # (n, 2) missing cells, which count first, and the squared distance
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
    sums: Sums
    typical: Typical
    extra_sums: dict[str, Sums]
    values: dict[str, pl.DataFrame | None]
    """For each column of text: the `n` rows of each `cluster` with each `value`."""

    @classmethod
    def of(cls, space: Space, X: Any, extra: Extra, labels: Array | None = None) -> Self:
        """Count a block of rows, labelling them if that has not been done."""
        k, backend = space.estimator.n_clusters_, home_of(X)
        with backend.activate():
            inner = space.inner(X)
            labels = space.label(inner) if labels is None else labels
            sums = Sums.of(backend, X, labels, k)
            distances = backend.download(space.distances(backend, inner, labels))
            labels = backend.download(labels)
        host, n = home_of(labels), len(labels)
        return cls(
            n,
            np.bincount(labels + 1, minlength=k + 1),
            sums,
            Typical(labels, distances, np.arange(n), pl.DataFrame(extra.texts)).best(),
            {name: Sums.of(host, v[:, None], labels, k) for name, v in extra.numbers.items()},
            {
                name: _counted(pl.DataFrame({"cluster": labels, "value": cells, "n": np.ones(n)}))
                for name, cells in extra.texts.items()
            },
        )

    @classmethod
    def empty(cls, k: int, width: int) -> Self:
        sums = Sums(np.zeros((k, 1), int), np.zeros((k, width)), np.zeros(width))
        typical = Typical(np.empty(0, int), np.empty((0, 2)), np.empty(0, int), pl.DataFrame())
        return cls(0, np.zeros(k + 1, int), sums, typical, {}, {})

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
            self.typical + replace(later.typical, rows=later.typical.rows + self.n_rows),
            extra_sums,
            values,
        )


def _with_every_entry(backend: Backend, X: Array) -> SparseMatrix:
    """View dense rows as sparse ones, whose sums by label have the same bits on any run."""
    xp, (n, d) = backend.xp, X.shape
    columns = xp.tile(xp.arange(d, dtype=np.int32), n)
    return backend.upload_sparse(SparseMatrix(X.ravel(), columns, xp.arange(n + 1) * d, d))


def _counted(cells: pl.DataFrame) -> pl.DataFrame | None:
    cells = cells.filter(pl.col("cluster") >= 0, pl.col("value").is_not_null())
    # The first rows show most columns of prose for what they are.
    if any(part["value"].n_unique() > MOST_VALUES for part in (cells[: 2 * MOST_VALUES], cells)):
        return None
    return cells.group_by("cluster", "value").agg(pl.col("n").sum())
