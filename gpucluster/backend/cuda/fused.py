"""A pass as three launches: `pack` the models, sweep the rows, and `finish` the sums."""

from functools import cache, cached_property
from typing import Any

import numpy as np

from gpucluster.backend.cuda.layout import Layout
from gpucluster.backend.cuda.passes import DevicePass, weighing
from gpucluster.backend.cuda.programs import (
    LONGEST_GRID_SIDE,
    NULL,
    WARP,
    ceil_div,
    dense,
    floor_power_of_two,
)
from gpucluster.backend.cuda.stored import half_storage
from gpucluster.backend.records import Array, Centres, Gaussians, Moments, RowScores

PARTIAL_TILES = 8  # the partial sums are a pass's only large array, so they may be this many tiles
TILES_PER_BLOCK = 8  # that make its partial sums cheap
PICK_BYTES = 16

_layout = cache(Layout)


class FusedPass(DevicePass):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        xp, P, K, resources = self.xp, self.P, self.K, self.resources
        name, scatter, half = self.request.name, self.request.scatter, half_storage(self.block.X)
        self.layout = layout = _layout(name, self.dtype, self.d, scatter, half)

        # Blocks stride over the tiles, so the partial sums do not grow with the rows.
        affordable = PARTIAL_TILES * resources.budget // (P * K * layout.partial_values)
        n_tiles = ceil_div(self.n, layout.tile_rows)
        # Finished models keep their places in the grid, so the last one has to fill the device.
        alone = min(resources.n_multiprocessors, n_tiles // TILES_PER_BLOCK)
        useful = max(min(ceil_div(resources.n_blocks, P), n_tiles), alone)
        self.blocks_per_model = max(1, min(useful, affordable, LONGEST_GRID_SIDE))

        self.slots = slots = xp.empty((P, K, layout.slot_bytes), np.uint8)
        self.places, self.n_active = xp.empty((P, K), np.int32), xp.empty(P, np.int32)
        self._packed = np.int32(K), np.int32(self.d), slots, self.places, self.n_active
        self._inputs = *self._matrix(self.block.X), slots, self.n_active, np.int32(K)

    def rows(self, models: Centres | Gaussians) -> RowScores:
        scores = self._blank_scores()
        by_pass = {"assign": [self._ranges()], "fuzzy": [np.float64(self.request.m)]}
        extras = by_pass.get(self.request.name, [])
        self._sweep("rows", models, scores.labels, scores.costs, *extras)
        return scores

    def sums(self, models: Any) -> Any:
        partials, by_warp, (n_blocks, finishing), sums = self._summing
        weights, threads = weighing(self.block.weights, models.masks), (self.layout.threads,)
        extras: tuple[Any, ...] = ()
        if self.request.name == "assign":
            extras = np.bool_(self.request.anchored), self._ranges()
        elif isinstance(models, Centres):
            extras = dense(self.xp, models.cutoffs, np.float64), np.float64(self.request.m)
        self._sweep("sums", models, *weights, partials, by_warp, *extras)
        if not self.request.reseeding:
            self._kernel("finish")((n_blocks,), threads, finishing)
            return sums
        rows = *self._matrix(self.block.X)[:-1], self.slots, *weights, by_warp
        points = dense(self.xp, models.points, np.float64)
        gains = points, self.offset, sums.gains.counts, sums.gains.first
        self._kernel("finish_and_reseed")(
            (self.P + n_blocks,), threads, (*finishing, *rows, *gains, self._ranges())
        )
        return sums

    @cached_property
    def _summing(self) -> tuple[Array, Array, tuple, Any]:
        """The partial sums, what each warp leaves, the launch that adds them, and its result.

        A warp leaves its part of its model's sums or, for reseeding, its farthest row.
        """
        xp, layout, P, K, n_blocks = self.xp, self.layout, self.P, self.K, self.blocks_per_model
        partials = by_warp = warp_totals = NULL
        n_warps, gains = n_blocks * layout.threads // WARP, None
        if self.request.moments:
            partials = xp.empty((P, n_blocks, K, 8 * layout.partial_values), np.uint8)
        if layout.n_scalars:
            by_warp = warp_totals = xp.empty((P, n_warps, layout.n_scalars), np.float64)
        if self.request.reseeding:
            by_warp = xp.empty((P, n_warps, PICK_BYTES), np.uint8)
            gains = Moments(xp.empty((P, K), np.float64), xp.empty((P, K, self.d), np.float64))
        totals, sums = self._blank_sums(1 + layout.n_tallies, layout.n_scalars, gains)
        lanes = min(WARP, floor_power_of_two(n_blocks // 4))
        sizes = np.int64(P), *map(np.int32, (n_blocks, K, self.d, lanes))
        finishing = (
            ceil_div(totals.size * lanes, layout.threads),
            (partials, warp_totals, self.places, self.n_active, *sizes, totals),
        )
        return partials, by_warp, finishing, sums

    def _sweep(self, name: str, models: Centres | Gaussians, *arguments: Any) -> None:
        self._kernel("pack")((self.P * self.K,), (WARP,), (*self._sources(models), *self._packed))
        grid = self.P, self.blocks_per_model
        self._kernel(name)(grid, (self.layout.threads,), (*self._inputs, *arguments))

    def _kernel(self, name: str) -> Any:
        return self.layout.program.kernel(self.xp, name)
