"""Sparse rows, and the assign pass on them. The rows are never made dense, and never centred.

Distances are |x|^2 + |c|^2 - 2 x.c, in float64 whatever the dtype, because the terms cancel.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from gpucluster.backend.memory import Memory, spans
from gpucluster.backend.records import (
    Array,
    AssignSums,
    Block,
    Centres,
    Moments,
    RowScores,
    Scatter,
)


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """Compressed sparse rows, in which no row has a column twice. A device has a subclass."""

    data: Array  # (stored values,)
    indices: Array  # (stored values,): their columns
    indptr: Array  # (n + 1,), from 0: where each row's values start
    n_columns: int

    @classmethod
    def moved(cls, X: "SparseMatrix", move: Callable[[Array], Array]) -> Self:
        return cls(move(X.data), move(X.indices), move(X.indptr), X.n_columns)

    @staticmethod
    def stacked(parts: Sequence["SparseMatrix"]) -> "SparseMatrix":
        xp, starts = parts[0].xp, np.cumsum([0, *(len(part.data) for part in parts)])
        ends = [p.indptr[1:].astype(np.int64) + at for p, at in zip(parts, starts, strict=False)]
        return type(parts[0])(
            xp.concatenate([part.data for part in parts]),
            xp.concatenate([part.indices for part in parts]),
            xp.concatenate([xp.zeros(1, np.int64), *ends]),
            parts[0].n_columns,
        )

    @property
    def xp(self) -> Any:
        return np

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.n_columns

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + self.indices.nbytes + self.indptr.nbytes

    def __len__(self) -> int:
        return len(self.indptr) - 1

    def __getitem__(self, rows: slice | Array) -> Self:
        """Return a view of a run of rows, or a copy of the rows at some positions."""
        xp = self.xp
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(len(self))
            if stop - start == len(self):
                return self
            indptr = self.indptr[start : stop + 1]
            entries: Any = slice(int(indptr[0]), int(indptr[-1]))
            indptr = indptr - indptr[0]
        else:
            rows = xp.asarray(rows)
            starts = self.indptr[rows]
            ends = xp.cumsum(self.indptr[rows + 1] - starts, dtype=np.int64)
            indptr = xp.concatenate([xp.zeros(1, np.int64), ends])
            entries = xp.arange(int(indptr[-1])) + (starts - indptr[:-1])[self._owners(indptr)]
        return type(self)(self.data[entries], self.indices[entries], indptr, self.n_columns)

    def holding(self, data: Array) -> Self:
        """Return a matrix with other values in the same places."""
        return replace(self, data=data)

    def owners(self) -> Array:
        """Return the row of each stored value."""
        return self._owners(self.indptr)

    def toarray(self) -> Array:
        dense = self.xp.zeros(self.shape)
        dense[self.owners(), self.indices] = self.data
        return dense

    def row_sums(self) -> Array:
        return (self @ self.xp.ones((self.n_columns, 1)))[:, 0]

    @cached_property
    def squared_lengths(self) -> Array:
        return self.holding(self.data.astype(np.float64) ** 2).row_sums()

    def __matmul__(self, dense: Array) -> Array:
        """Return the ``(n, r)`` float64 product with a ``(d, r)`` array."""
        return self._scipy @ np.ascontiguousarray(dense, np.float64)

    def products(self, points: Array) -> Array:
        """Return the ``(n, r)`` float64 products of the rows with ``(r, d)`` points."""
        return self @ self.xp.ascontiguousarray(points.T)

    def column_sums(self, weights: Array) -> Array:
        """Return the ``(d, r)`` float64 product of the transpose with an ``(n, r)`` array."""
        return self._scipy.T @ np.ascontiguousarray(weights, np.float64)

    def add_rows(self, labels: Array, weights: Array, sums: Array) -> None:
        """Add each row, times its ``(P, n)`` weights, to the ``(P, K, d)`` sums that it names."""
        lengths = np.diff(self.indptr)
        for own, factors, total in zip(labels, weights, sums, strict=True):
            places = (own * np.int64(self.n_columns)).repeat(lengths) + self.indices
            np.add.at(total.reshape(-1), places, factors.repeat(lengths) * self.data)

    def _owners(self, indptr: Array) -> Array:
        return np.arange(len(indptr) - 1).repeat(np.diff(indptr))

    @cached_property
    def _scipy(self) -> csr_array:
        data = self.data.astype(np.float64, copy=False)
        return csr_array((data, self.indices, self.indptr), self.shape)


@dataclass(frozen=True)
class SparsePasses:
    """The passes of `Backend` that a block of sparse rows has."""

    backend: Memory
    compiled: type[SparseMatrix] | None = None  # with faster products, if the backend has one

    def assign_rows(self, block: Block, centres: Centres) -> RowScores:
        scores = self._nearest(block.X, centres)
        return RowScores(scores.labels, scores.costs.astype(block.X.dtype, copy=False))

    def assign(self, block: Block, centres: Centres, scatter: Scatter | None = None) -> AssignSums:
        if scatter == "full" or centres.anchors is not None:
            raise TypeError("Full scatter and anchors need dense rows.")
        return self._sums(block, centres, self._nearest(block.X, centres), scatter)

    def assign_and_label(self, block: Block, centres: Centres) -> tuple[AssignSums, Array]:
        scores = self._nearest(block.X, centres)
        return self._sums(block, centres, scores, None), scores.labels

    def _fast(self, X: SparseMatrix) -> SparseMatrix:
        return self.compiled.moved(X, np.asarray) if self.compiled else X

    def _sums(
        self, block: Block, centres: Centres, scores: RowScores, scatter: Scatter | None
    ) -> AssignSums:
        xp, X, points = self.backend.xp, self._fast(block.X), centres.points
        weights = xp.ones(scores.costs.shape)
        if block.weights is not None:
            weights *= block.weights
        if centres.masks is not None:
            weights *= centres.masks
        ones = type(X)(xp.ones(len(X)), xp.zeros(len(X), np.int32), xp.arange(len(X) + 1), 1)
        counts, squares = xp.zeros((2, *centres.active.shape, 1))
        ones.add_rows(scores.labels, weights, counts)
        ones.add_rows(scores.labels, weights * scores.costs, squares)
        first, second = xp.ascontiguousarray(points * -counts), None
        X.add_rows(scores.labels, weights, first)
        if scatter:  # sum (x - c)^2 = sum x^2 - c (2 sum (x - c) + count c)
            second = xp.ascontiguousarray(-points * (2 * first + counts * points))
            X.holding(X.data.astype(np.float64) ** 2).add_rows(scores.labels, weights, second)
        return AssignSums(Moments(counts[..., 0], first, second), squares[..., 0])

    def _nearest(self, X: SparseMatrix, centres: Centres) -> RowScores:
        xp, budget, (P, K, d) = self.backend.xp, self.backend.tile_values(), centres.points.shape
        nearest = RowScores(xp.empty((P, len(X)), np.int32), xp.empty((P, len(X))))
        for models in spans(P, K * d, 4 * budget):
            points, active = centres.points[models], centres.active[models]
            halves = xp.where(active, xp.einsum("pkd,pkd->pk", points, points) / 2, xp.inf)
            for rows in spans(len(X), active.size, budget):
                products = self._fast(X[rows]).products(points.reshape(-1, d))
                scores = halves - products.reshape(-1, *active.shape)
                labels = scores.argmin(axis=2)
                nearest.labels[models, rows] = labels.T
                nearest.costs[models, rows] = xp.take_along_axis(scores, labels[..., None], 2)[
                    ..., 0
                ].T
        return RowScores(nearest.labels, xp.maximum(2 * nearest.costs + X.squared_lengths, 0))
