"""The passes as batched tensor operations: the reference for the fused kernels.

The same code runs on NumPy and on CuPy arrays. Every pass works on tiles of shape
``(P, K, rows, d)``, with as many rows as the backend's tile budget allows.
"""

import operator
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import starmap
from typing import Any

from gpucluster.backend.formulas import (
    differences,
    in_ranges,
    log_joint,
    memberships,
    posteriors,
    squared_distances,
    whiten_by_halves,
)
from gpucluster.backend.interface import Backend
from gpucluster.backend.memory import spans
from gpucluster.backend.records import (
    Array,
    AssignSums,
    Block,
    Centres,
    FuzzySums,
    Gaussians,
    GaussianSums,
    Moments,
    RowScores,
    Scatter,
)


class TensorBackend(Backend):
    name = "numpy"
    description = "NumPy tensor operations"

    def assign(self, block: Block, centres: Centres, scatter: Scatter | None = None) -> AssignSums:
        xp = self.xp
        slots = xp.arange(centres.points.shape[1])[:, None]

        def sums(X: Array, weights: Array) -> AssignSums:
            z = differences(X, centres.points)
            squares = squared_distances(xp, z, centres.active)
            members = (squares.argmin(axis=1)[:, None] == slots) * weights[:, None]
            distances = None
            if centres.anchors is not None:
                away = differences(X, centres.anchors)
                distances = self._total(members * xp.sqrt((away * away).sum(axis=-1)))
            costs = self._total(members * squares.min(axis=1, keepdims=True))
            return AssignSums(self._moments(z, members, scatter), costs, distances)

        return self._add_tiles(sums, block, centres.points, centres.masks, centres.ranges)

    def gaussian(self, block: Block, gaussians: Gaussians, moments: bool = True) -> GaussianSums:
        xp = self.xp

        def sums(X: Array, weights: Array) -> GaussianSums:
            z = differences(X, gaussians.means)
            p, log_density = posteriors(xp, log_joint(xp, z, gaussians))
            surprise = -(p * xp.log(xp.where(p > 0, p, 1))).sum(axis=1)
            return GaussianSums(
                self._total(weights * log_density),
                self._total(weights * surprise),
                self._total(weights),
                self._moments(z, p * weights[:, None], gaussians.scatter) if moments else None,
            )

        return self._add_tiles(sums, block, gaussians.means, gaussians.masks)

    def fuzzy(self, block: Block, centres: Centres, m: float) -> FuzzySums:
        def sums(X: Array, weights: Array) -> FuzzySums:
            z = differences(X, centres.points)
            u, costs = memberships(self.xp, squared_distances(self.xp, z, centres.active), m)
            if centres.cutoffs is not None:
                weights = weights * (costs < centres.cutoffs[:, None])
            moments = self._moments(z, u**m * weights[:, None], None)
            return FuzzySums(self._total(weights * costs), self._total(weights), moments)

        return self._add_tiles(sums, block, centres.points, centres.masks)

    def assign_rows(self, block: Block, centres: Centres) -> RowScores:
        def scores(z: Array) -> RowScores:
            squares = squared_distances(self.xp, z, centres.active)
            return RowScores(squares.argmin(axis=1), squares.min(axis=1))

        return self._join_tiles(scores, block, centres.points, centres.ranges)

    def gaussian_rows(self, block: Block, gaussians: Gaussians) -> RowScores:
        def scores(z: Array) -> RowScores:
            joint = log_joint(self.xp, z, gaussians)
            return RowScores(joint.argmax(axis=1), -posteriors(self.xp, joint)[1])

        return self._join_tiles(scores, block, gaussians.means)

    def fuzzy_rows(self, block: Block, centres: Centres, m: float) -> RowScores:
        def scores(z: Array) -> RowScores:
            squares = squared_distances(self.xp, z, centres.active)
            return RowScores(squares.argmin(axis=1), memberships(self.xp, squares, m)[1])

        return self._join_tiles(scores, block, centres.points)

    def whiten(self, covariances: Array, least_pivots: Array) -> Array:
        if covariances.shape[-1] == 1:
            return self.xp.maximum(covariances, least_pivots[..., None]) ** -0.5
        return whiten_by_halves(self.xp, self.whiten, covariances, least_pivots)

    def _total(self, per_row: Array) -> Array:
        return per_row.sum(axis=-1, dtype=self.xp.float64)

    def _moments(self, z: Array, members: Array, scatter: Scatter | None) -> Moments:
        across = members[:, :, None, :]
        second = None
        if scatter == "full":
            second = (z.swapaxes(-1, -2) * across) @ z
        elif scatter == "diagonal":
            second = (across @ (z * z))[:, :, 0]
        moments = Moments(self._total(members), (across @ z)[:, :, 0], second)
        return moments.map(lambda array: array.astype(self.xp.float64, copy=False))

    def _tiles(
        self, block: Block, points: Array, ranges: Array | None
    ) -> Iterator[tuple[slice, slice | Array, Array]]:
        """Yield each tile's place in a model's line, its rows, and which of those a model sees."""
        for span in spans(self.line_length(block, ranges), points.size, self.tile_values()):
            rows, seen = (span, True) if ranges is None else in_ranges(self.xp, ranges, span)
            yield span, rows, seen

    def _add_tiles(
        self,
        sums: Callable[[Array, Array], Any],
        block: Block,
        points: Array,
        masks: Array | None,
        ranges: Array | None = None,
    ) -> Any:
        """Add `sums` of each tile's rows and their ``(P, rows)`` weights."""

        def of_tile(span: slice, rows: slice | Array, seen: Array) -> Any:
            weights = self.xp.empty((len(points), span.stop - span.start), block.X.dtype)
            weights[...] = seen if masks is None else masks[:, span]
            if block.weights is not None:
                weights *= block.weights[rows]
            return sums(block.X[rows], weights)

        return reduce(operator.add, starmap(of_tile, self._tiles(block, points, ranges)))

    def _join_tiles(
        self,
        scores: Callable[[Array], RowScores],
        block: Block,
        points: Array,
        ranges: Array | None = None,
    ) -> RowScores:
        """Join `scores` of each tile's differences from `points`."""
        shape = len(points), self.line_length(block, ranges)
        joined = RowScores(self.xp.empty(shape, self.xp.int32), self.xp.empty(shape, block.X.dtype))
        for span, rows, seen in self._tiles(block, points, ranges):
            tile = scores(differences(block.X[rows], points))
            joined.labels[:, span], joined.costs[:, span] = tile.labels * seen, tile.costs * seen
        return joined
