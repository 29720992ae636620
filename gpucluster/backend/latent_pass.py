"""The latent class pass, a bounded tile of rows at a time. `backend.latent` has the model."""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np

from gpucluster.backend.latent import Classes, LatentSums, Layout, natural_parameters
from gpucluster.backend.memory import Memory, spans
from gpucluster.backend.records import Array, Block
from gpucluster.backend.sparse import SparseMatrix
from gpucluster.backend.threads import allowed_threads, map_jobs, one_blas_thread

T = TypeVar("T")

DENSE_RATIO = 12
"""Statistics are held dense while at least one in so many is not zero."""
CACHED_VALUES = 1 << 18
TILES_AT_ONCE = 16
LEAST_LOG = -600.0
"""Of a responsibility. No class is left with nothing, and no product is subnormal."""


@dataclass(frozen=True, eq=False)
class LatentPass:
    backend: Memory
    upload_sparse: Callable[[SparseMatrix], SparseMatrix]
    layout: Layout
    block: Block
    offset: Array  # (d,) float64, which the block is centred on

    def sums(self, classes: Classes) -> LatentSums:
        xp, factors, unused = self.backend.xp, *self._factors(classes)

        def of_tile(rows: slice) -> LatentSums:
            statistics, weights = self.statistics(rows), self._weights(rows)
            responsibilities = self._joint(statistics, factors, unused)
            peak = responsibilities.max(axis=1, keepdims=True)
            responsibilities -= peak
            xp.maximum(responsibilities, LEAST_LOG, out=responsibilities)
            xp.exp(responsibilities, out=responsibilities)
            total = responsibilities.sum(axis=1, keepdims=True)
            responsibilities *= weights / total
            log_likelihood = ((peak + xp.log(total))[:, 0] * weights).sum(axis=1)
            return LatentSums(log_likelihood, None, self._totals(statistics, responsibilities))

        sums = reduce(operator.add, self._tiles(of_tile, unused.size))
        totals = sums.totals * (unused == 0)
        # -sum r log r is the log density less the mean of log(weight * density) under r.
        entropy = xp.maximum(sums.log_likelihood - (factors * totals).sum(axis=(1, 2)), 0)
        return LatentSums(sums.log_likelihood, entropy, totals)

    def log_joint(self, classes: Classes) -> Array:
        factors, unused = self._factors(classes)
        tiles = self._tiles(lambda r: self._joint(self.statistics(r), factors, unused), unused.size)
        return self.backend.xp.concatenate(list(tiles), axis=2)

    def totals(self, labels: Array, n_slots: int) -> Array:
        slots = self.backend.xp.arange(n_slots)[:, None]

        def of_tile(rows: slice) -> Array:
            responsibilities = (labels[:, None, rows] == slots) * self._weights(rows)
            return self._totals(self.statistics(rows), responsibilities)

        return reduce(operator.add, self._tiles(of_tile, len(labels) * n_slots))

    def statistics(self, rows: slice) -> Array | SparseMatrix:
        """Return T(x) of these rows: a dense ``(F, n)`` array, or sparse ``(n, F)`` rows."""
        xp, layout, (order, shifts, turns, starts) = self.backend.xp, self.layout, self._columns
        m, q, first = len(layout.numbers), len(layout.periodic), layout.n_measured
        values = self.block.X[rows].T[order] + shifts
        n, present = values.shape[1], ~xp.isnan(values)
        values = xp.where(present, values, 0)
        z, angles, timed = values[:m], values[m : m + q] * turns, present[m : m + q]
        measured = [xp.ones((1, n)), present[:m], z, z * z]
        measured += [timed, xp.cos(angles) * timed, xp.sin(angles) * timed]
        places, observed = values[m + q :].astype(np.int64) + starts, present[m + q :]
        if self._is_dense:
            statistics = xp.zeros((layout.width, n))
            statistics[:first] = xp.concatenate(measured)
            statistics.ravel()[places * n + xp.arange(n)] = observed
            return statistics
        data = xp.concatenate([*measured, observed])
        columns = xp.concatenate([xp.broadcast_to(xp.arange(first)[:, None], (first, n)), places])
        ends = xp.arange(n + 1) * len(data)
        return self.upload_sparse(
            SparseMatrix(data.T.ravel(), columns.T.ravel(), ends, layout.width)
        )

    @cached_property
    def _columns(self) -> tuple[Array, Array, Array, Array]:
        """The columns by family, what uncentres them, radians a unit, and their first levels."""
        layout, upload = self.layout, self.backend.upload
        order = upload(np.concatenate([layout.numbers, layout.periodic, layout.categories]))
        shifts = self.offset[order]
        shifts[: len(layout.numbers)] = 0
        turns, starts = 2 * math.pi / layout.periods, layout.n_measured + layout.starts
        return order, shifts[:, None], upload(turns)[:, None], upload(starts)[:, None]

    @cached_property
    def _n_stored(self) -> int:
        return self.layout.n_measured + len(self.layout.categories)

    @property
    def _is_dense(self) -> bool:
        return self.layout.width <= DENSE_RATIO * self._n_stored

    def _factors(self, classes: Classes) -> tuple[Array, Array]:
        """Return the natural parameters, and ``(P, K, 1)`` minus infinity for the unused slots."""
        xp, classes = self.backend.xp, classes.map(self.backend.upload)
        origin = self.offset[self._columns[0][: len(self.layout.numbers)]]
        unused = xp.where(classes.weights > 0, 0.0, -xp.inf)[..., None]
        return natural_parameters(xp, classes, self.layout, origin), unused

    def _joint(self, statistics: Any, factors: Array, unused: Array) -> Array:
        flat = factors.reshape(unused.size, -1)
        if self._is_dense:
            joint = flat @ statistics
        else:
            joint = self.backend.xp.ascontiguousarray((statistics @ flat.T).T)
        joint = joint.reshape(*unused.shape[:2], -1)
        joint += unused
        return joint

    def _totals(self, statistics: Any, responsibilities: Array) -> Array:
        flat = responsibilities.reshape(-1, responsibilities.shape[2])
        totals = flat @ statistics.T if self._is_dense else statistics.column_sums(flat.T).T
        return totals.reshape(*responsibilities.shape[:2], -1)

    def _weights(self, rows: slice) -> Array:
        if self.block.weights is None:
            return self.backend.xp.ones(rows.stop - rows.start)
        return self.block.weights[rows].astype(np.float64)

    def _tiles(self, function: Callable[[slice], T], n_slots: int) -> Iterator[T]:
        """Yield `function` of each tile in order. The host's threads take a tile each."""
        backend, dense = self.backend, self._is_dense
        cached = dense and not backend.on_device
        per_row = n_slots + (self.layout.width if dense else self._n_stored)
        tiles = list(
            spans(len(self.block.X), per_row, CACHED_VALUES if cached else backend.tile_values())
        )
        if backend.on_device:
            yield from map(function, tiles)
            return
        for some in spans(len(tiles), 1, TILES_AT_ONCE):
            with one_blas_thread():
                done = map_jobs(function, tiles[some], [1] * len(tiles[some]), allowed_threads())
            yield from done
