"""The two operations on sparse rows that a k-means step spends its time in."""

from typing import Any, NamedTuple

import numpy as np

from gpucluster.backend.records import Array
from gpucluster.backend.simd.cholesky import Span
from gpucluster.backend.simd.compiler import StagedArray
from gpucluster.backend.simd.schedule import run_spans
from gpucluster.backend.simd.staging import (
    FLOAT64,
    INT64,
    Value,
    Variable,
    blocks,
    loop,
    when,
)
from gpucluster.backend.sparse import SparseMatrix

TOGETHER = 5, 4, 2, 1
"""Points that share a reading of the rows, and whose reads from memory overlap."""
WORK_PER_VALUE = 50
"""A read from a random place, in the multiply-adds that passes are counted in."""


class Types(NamedTuple):
    data: str
    indices: str


class Product(NamedTuple):
    data: Any
    indices: Any
    indptr: Any  # int64
    n_points: Any
    d: Any
    points: Any  # (n_points, d) float64, flat
    products: Any  # (n, n_points) float64, flat, out


class Scattering(NamedTuple):
    data: Any
    indices: Any
    indptr: Any  # int64
    d: Any
    n_slots: Any
    labels: Any  # (P, n) int64, flat
    weights: Any  # (P, n) float64, flat
    sums: Any  # (P, K, d) float64, flat, added to


class CompiledSparseMatrix(SparseMatrix):
    def products(self, points: Array) -> Array:
        """Points are read as they lie. Transposing them would take longer than all the products."""
        points, products = (
            np.ascontiguousarray(points, np.float64),
            np.empty((len(self), len(points))),
        )
        if points.shape[1] != self.n_columns:
            raise ValueError(f"Expected {self.n_columns} columns, but got {points.shape[1]}.")
        given = Product(
            *self._arrays(), len(points), self.n_columns, points.ravel(), products.ravel()
        )
        self._run(_multiply, given, len(points), len(points) * WORK_PER_VALUE)
        return products

    def add_rows(self, labels: Array, weights: Array, sums: Array) -> None:
        P, K, d = sums.shape
        members = np.asarray(labels, np.int64).ravel(), np.asarray(weights, np.float64).ravel()
        given = Scattering(*self._arrays(), d, K, *members, sums.reshape(-1))
        self._run(_scatter, given, P * K, P * WORK_PER_VALUE)

    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.data.ravel(), self.indices.ravel(), np.ascontiguousarray(self.indptr, np.int64)

    def _run(self, write: Any, given: tuple, count: int, work_per_value: int) -> None:
        types = Types(self.data.dtype.name, self.indices.dtype.name)
        run_spans(write, types, given, count, len(self.data) * work_per_value, None)


def _multiply(_: Types, buffer: StagedArray, points: Span, given: Product) -> Value:
    for first, size in blocks(points.first, points.stop, TOGETHER):
        some = [given.points + (first + j) * given.d for j in range(size)]
        for row in loop(0, given.indptr.size - 1):
            totals = [Variable(Value(FLOAT64(0))) for _ in some]
            for at in loop(given.indptr[row], given.indptr[row + 1]):
                for total, point in zip(totals, some, strict=True):
                    total.add(point[given.indices[at]], given.data[at].astype(FLOAT64))
            for j, total in enumerate(totals):
                given.products[row * given.n_points + first + j] = total
    return Value(INT64(0))


def _scatter(_: Types, buffer: StagedArray, slots: Span, given: Scattering) -> Value:
    """Each task has slots of its own, and adds their rows in order."""
    n_rows = given.indptr.size - 1
    for model in loop(slots.first // given.n_slots, (slots.stop - 1) // given.n_slots + 1):
        for row in loop(0, n_rows):
            slot = model * given.n_slots + given.labels[model * n_rows + row]
            with when((slot >= slots.first) & (slot < slots.stop)):
                sums, weight = given.sums + slot * given.d, given.weights[model * n_rows + row]
                for at in loop(given.indptr[row], given.indptr[row + 1]):
                    sums.add(given.indices[at], weight * given.data[at].astype(FLOAT64))
    return Value(INT64(0))
