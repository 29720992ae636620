"""Each cluster's count and total in each column. Those of sparse rows stay sparse."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from gpucluster.backend import Backend
from gpucluster.backend.records import Array
from gpucluster.backend.sparse import SparseMatrix
from gpucluster.data.sparse import as_sparse, is_sparse


@dataclass(frozen=True, eq=False)
class Sums:
    """Of the values that are not missing, in the rows that have a cluster."""

    counts: np.ndarray  # (k, d), or (k, 1) if no value is missing
    totals: Any  # (k, d), dense or CSR
    squares: np.ndarray  # (d,) about the mean of all clusters

    @classmethod
    def of(cls, backend: Backend, X: Any, labels: Array, k: int) -> Self:
        xp, (n, d) = backend.xp, X.shape
        matrix = as_sparse(X) if is_sparse(X) else _with_every_entry(backend, X)
        add_up = _sparse_sums if is_sparse(X) else _dense_sums
        values = matrix.data.astype(np.float64, copy=False)
        finite = xp.isfinite(values)

        def by_cluster(entries: Array) -> Any:
            return add_up(backend, matrix.holding(entries), labels, k)

        counts = backend.download(xp.bincount(labels + 1, minlength=k + 1))[1:, None]
        if not bool(finite.all()):
            counts = counts - _dense(by_cluster((~finite).astype(np.float64)))
            values = xp.where(finite, values, 0)
        totals, n_cells = by_cluster(values), counts.sum(axis=0)
        mean = totals.sum(axis=0) / np.maximum(n_cells, 1)
        if is_sparse(X):
            return cls(counts, totals, by_cluster(values * values).sum(axis=0) - n_cells * mean**2)
        counted = finite.reshape(n, d) & (labels >= 0)[:, None]
        centred = xp.where(counted, values.reshape(n, d) - backend.upload(mean), 0)
        return cls(counts, totals, backend.download(xp.einsum("nd,nd->d", centred, centred)))

    @classmethod
    def empty(cls, k: int, width: int) -> Self:
        return cls(np.zeros((k, 1), int), csr_array((k, width)), np.zeros(width))

    def __add__(self, other: Self) -> Self:
        a, b = self.counts.sum(axis=0), other.counts.sum(axis=0)
        between = (self.mean - other.mean) ** 2 * (a * (b / np.maximum(a + b, 1)))
        squares = self.squares + other.squares + between
        return type(self)(self.counts + other.counts, self.totals + other.totals, squares)

    def replacing(self, columns: dict[int, Self]) -> Self:
        """Return a copy with other sums, each of one column, at some positions."""
        totals, squares = _dense(self.totals).copy(), self.squares.copy()
        counts = np.broadcast_to(self.counts, totals.shape).copy()
        for j, own in columns.items():
            counts[:, [j]], totals[:, [j]], squares[[j]] = own.counts, own.totals, own.squares
        return type(self)(counts, totals, squares)

    def total(self, cluster: int) -> np.ndarray:
        return _dense(self.totals[cluster : cluster + 1])[0]

    def means(self, columns: slice | list[int] = slice(None)) -> np.ndarray:
        """Return each cluster's mean in some columns, and NaN where it has no value."""
        counts = np.broadcast_to(self.counts, self.totals.shape)[:, columns]
        with np.errstate(invalid="ignore"):
            return _dense(self.totals[:, columns]) / counts

    def scores(self, columns: slice | list[int] = slice(None)) -> np.ndarray:
        """Return those means in standard deviations from the mean of all clusters."""
        return (self.means(columns) - self.mean[columns]) / self.deviation[columns]

    @cached_property
    def overall(self) -> np.ndarray:
        return self.totals.sum(axis=0)

    @cached_property
    def mean(self) -> np.ndarray:
        return self.overall / np.maximum(self.counts.sum(axis=0), 1)

    @cached_property
    def deviation(self) -> np.ndarray:
        """Each column's standard deviation, or infinity if it differs by rounding alone."""
        deviation = np.sqrt(np.maximum(self.squares, 0) / np.maximum(self.counts.sum(axis=0), 1))
        return np.where(deviation > 1e-11 * abs(self.mean), deviation, np.inf)


def _dense(sums: Any) -> np.ndarray:
    return sums.toarray() if is_sparse(sums) else sums


def _dense_sums(backend: Backend, X: SparseMatrix, labels: Array, k: int) -> np.ndarray:
    """Add up the rows of each label but -1."""
    sums, slots = backend.xp.zeros((1, k, X.n_columns)), backend.xp.maximum(labels, 0)
    X.add_rows(slots.astype(np.int32)[None], (labels >= 0).astype(np.float64)[None], sums)
    return backend.download(sums[0])


def _sparse_sums(backend: Backend, X: SparseMatrix, labels: Array, k: int) -> csr_array:
    """Do so with room only for the pairs of a label and a column that occur."""
    xp, d = backend.xp, X.n_columns
    slots = xp.maximum(labels, 0).astype(np.int64)
    pairs, places = xp.unique(slots[X.owners()] * d + X.indices, return_inverse=True)
    packed = replace(X, indices=places.astype(np.int32), n_columns=len(pairs))
    sums = _dense_sums(backend, packed, xp.minimum(labels, 0), 1)[0]
    return csr_array((sums, np.divmod(backend.download(pairs), d)), shape=(k, d))


def _with_every_entry(backend: Backend, X: Array) -> SparseMatrix:
    """View dense rows as sparse ones, whose sums by label have the same bits on any run."""
    xp, (n, d) = backend.xp, X.shape
    columns = xp.tile(xp.arange(d, dtype=np.int32), n)
    return backend.upload_sparse(SparseMatrix(X.ravel(), columns, xp.arange(n + 1) * d, d))
