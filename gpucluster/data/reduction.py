"""Dense rows in place of sparse ones: their coordinates on the leading singular vectors.

This is latent semantic analysis (Deerwester et al.), by subspace iteration on a sample.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from gpucluster.backend import Backend
from gpucluster.backend.records import Array
from gpucluster.backend.threads import one_blas_thread
from gpucluster.data.chunk import Chunk
from gpucluster.data.local import ResidentRows
from gpucluster.data.rows import PerRow, Rows, WidenedRows

N_AXES = 128
N_STEPS = 4


class Reduction(NamedTuple):
    """A map to few dense columns. Only the columns that the sample uses have a place on it."""

    columns: np.ndarray  # (u,)
    axes: np.ndarray  # (u, r), orthonormal columns
    unit: bool  # whether images are given unit length, as the sample's rows have

    @classmethod
    def of(cls, sample: ResidentRows, rng: np.random.Generator) -> Self:
        backend, X = sample.backend, sample.chunk.block.X
        columns, places = np.unique(backend.download(X.indices), return_inverse=True)
        if len(columns) <= N_AXES or not bool(X.data.any()):
            columns = np.union1d(columns[:N_AXES], [0])
            return cls(columns, np.eye(len(columns), dtype=sample.dtype), False)
        lengths = backend.download(X.squared_lengths)
        unit = np.allclose(lengths[lengths > 0], 1, atol=1e-2)
        X = type(X)(X.data, backend.upload(places.astype(np.int32)), X.indptr, len(columns))
        order = backend.upload(np.argsort(places, kind="stable"))
        starts = backend.upload(np.r_[0, np.bincount(places).cumsum()])
        transposed = type(X)(X.data[order], X.owners()[order], starts, len(X))
        # The rows' side is kept orthonormal, as it is the shorter.
        basis = backend.upload(rng.standard_normal((len(X), min(N_AXES, len(X)))))
        with one_blas_thread():
            for _ in range(N_STEPS):
                basis = _orthonormal(backend, X @ (transposed @ basis))
            axes = backend.download(_orthonormal(backend, transposed @ basis))
        return cls(columns, axes.astype(sample.dtype), unit)

    def __call__(self, chunk: Chunk) -> Chunk:
        """Return the images of sparse or dense rows, whose offset is zero."""
        backend, X = chunk.backend, chunk.block.X
        xp, columns = backend.xp, backend.upload(self.columns)
        if chunk.sparse:
            places = xp.minimum(xp.searchsorted(columns, X.indices), len(columns) - 1)
            data = X.data * (columns[places] == X.indices)
            X = type(X)(data, places.astype(np.int32), X.indptr, len(columns))
        else:
            X = X[:, columns].astype(np.float64)
        with one_blas_thread():
            images = X @ backend.upload(self.axes)
        if self.unit:
            images /= xp.maximum(xp.sqrt((images * images).sum(axis=1, keepdims=True)), 1e-30)
        block = replace(chunk.block, X=xp.ascontiguousarray(images, self.axes.dtype))
        return replace(chunk, block=block, offset=xp.zeros(self.axes.shape[1]))

    def strangers(self, chunk: Chunk) -> Array:
        """Mark the rows that have values, but none in its columns."""
        X, sides = chunk.block.X, np.zeros((len(chunk.offset), 2))
        sides[:, 0], sides[self.columns, 1] = 1, 1
        sums = (X.holding(abs(X.data)) if chunk.sparse else abs(X)) @ chunk.backend.upload(sides)
        return (sums[:, 0] > 0) & (sums[:, 1] == 0)

    def restored(self, points: np.ndarray, n_features: int) -> np.ndarray:
        """Return the points of the original space that have these images."""
        whole = np.zeros((len(points), n_features), points.dtype)
        whole[:, self.columns] = np.einsum("kr,ur->ku", points, self.axes)
        return whole


def dense_rows(
    rows: Rows, sample: ResidentRows, rng: np.random.Generator
) -> tuple[Rows, ResidentRows, Reduction | None]:
    """Return dense forms of sparse rows and of their sample, and any reduction that they need."""
    reduction = Reduction.of(sample, rng) if sample.n_features > N_AXES else None
    chunk = _dense(sample.chunk, reduction)
    origin = np.zeros(len(chunk.offset), sample.dtype)
    held = ResidentRows(chunk, origin)
    held.summary = replace(held.summary, n_effective=sample.summary.n_effective)
    whole: Rows = held
    if sample.n_rows < rows.n_rows:
        whole = WidenedRows(rows, partial(_dense, reduction=reduction), origin)
    held.reading = whole.reading = sample.reading
    return whole, held, reduction


def on_dense(
    function: PerRow, reduction: Reduction | None, stranger: float | None = None
) -> PerRow:
    """Make a function of dense or reduced rows into one of rows as they are stored.

    `stranger` is its value at a row with values only in columns that the reduction has not seen.
    """

    def of_chunk(chunk: Chunk) -> Array:
        if reduction is None and not chunk.sparse:
            return function(chunk)
        tiles = chunk.tiles(len(chunk.offset) if reduction is None else N_AXES)
        values = chunk.backend.xp.concatenate([function(_dense(tile, reduction)) for tile in tiles])
        if reduction is not None and stranger is not None:
            values[reduction.strangers(chunk)] = stranger
        return values

    return of_chunk


def _dense(chunk: Chunk, reduction: Reduction | None) -> Chunk:
    if reduction is not None:
        return reduction(chunk)
    X = chunk.block.X
    return replace(chunk, block=replace(chunk.block, X=X.toarray().astype(X.dtype)))


def _orthonormal(backend: Backend, vectors: Array) -> Array:
    """Return an orthonormal basis for the columns, less any direction that is only rounding."""
    squares, turns = np.linalg.eigh(backend.download(vectors.T @ vectors))
    kept = squares > 1e-13 * squares[-1]
    return vectors @ backend.upload((turns[:, kept] / np.sqrt(squares[kept]))[:, ::-1].copy())
