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
from gpucluster.backend.records import Array, Centres, Gaussians, Moments, ReseedingSums, RowScores

PARTIAL_TILES = 8  # the partial sums are a pass's only large array, so they may be this many tiles
TILES_PER_BLOCK = 8  # that make its partial sums cheap
PICK_BYTES = 16

_layout = cache(Layout)


class FusedPass(DevicePass):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        xp, P, K, resources = self.xp, self.P, self.K, self.resources
        self.layout = layout = _layout(self.request.name, self.dtype, self.d, self.request.scatter)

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
        rows = self.block.X, np.int64(self.n), np.int32(self.d)
        self._inputs = *rows, slots, self.n_active, np.int32(K)

    def rows(self, models: Centres | Gaussians) -> RowScores:
        scores = self._blank_scores()
        extras = [np.float64(self.request.m)] if self.request.name == "fuzzy" else []
        self._sweep("rows", models, scores.labels, scores.costs, *extras)
        return scores

    def sums(self, models: Centres | Gaussians) -> Any:
        partials, warp_totals, (n_blocks, finishing), sums = self._summing
        extras: tuple[Any, ...] = (warp_totals,)
        if self.request.name == "assign":
            extras = NULL, np.bool_(self.request.anchored)
        elif isinstance(models, Centres):
            extras += dense(self.xp, models.cutoffs, np.float64), np.float64(self.request.m)
        self._sweep("sums", models, *weighing(self.block.weights, models.masks), partials, *extras)
        self._kernel("finish")((n_blocks,), (self.layout.threads,), finishing)
        return sums

    @cached_property
    def _summing(self) -> tuple[Array, Array, tuple, Any]:
        """The partial sums of slots and of models, the launch that adds them, and its result."""
        xp, layout, P, K, n_blocks = self.xp, self.layout, self.P, self.K, self.blocks_per_model
        partials = warp_totals = NULL
        if self.request.moments:
            partials = xp.empty((P, n_blocks, K, 8 * layout.partial_values), np.uint8)
        if layout.n_scalars:
            n_warps = n_blocks * layout.threads // WARP
            warp_totals = xp.empty((P, n_warps, layout.n_scalars), np.float64)
        totals, sums = self._blank_sums(1 + layout.n_tallies, layout.n_scalars)
        lanes = min(WARP, floor_power_of_two(n_blocks // 4))
        sizes = np.int64(P), *map(np.int32, (n_blocks, K, self.d, lanes))
        finishing = (
            ceil_div(totals.size * lanes, layout.threads),
            (partials, warp_totals, self.places, self.n_active, *sizes, totals),
        )
        return partials, warp_totals, finishing, sums

    def _sweep(self, name: str, models: Centres | Gaussians, *arguments: Any) -> None:
        self._kernel("pack")((self.P * self.K,), (WARP,), (*self._sources(models), *self._packed))
        grid = self.P, self.blocks_per_model
        self._kernel(name)(grid, (self.layout.threads,), (*self._inputs, *arguments))

    def _kernel(self, name: str) -> Any:
        return self.layout.program.kernel(self.xp, name)


class ReseedingPass(FusedPass):
    """An assign pass whose last launch also finds the rows that empty clusters take."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        xp, slots = self.xp, (self.P, self.K)
        n_strands = self.blocks_per_model * self.layout.threads // WARP
        self._farthest = xp.empty((self.P, n_strands, PICK_BYTES), np.uint8)
        self._gains = Moments(xp.empty(slots, np.float64), xp.empty((*slots, self.d), np.float64))

    def sums(self, models: Any) -> ReseedingSums:
        partials, _, (n_blocks, finishing), sums = self._summing
        weights, gains = weighing(self.block.weights, models.masks), self._gains
        self._sweep("sums", models, *weights, partials, self._farthest, np.bool_(False))
        rows = self.block.X, np.int64(self.n), self.slots, *weights, self._farthest
        centres = dense(self.xp, models.points, np.float64), self.offset
        self._kernel("finish_and_reseed")(
            (self.P + n_blocks,),
            (self.layout.threads,),
            (*finishing, *rows, *centres, gains.counts, gains.first),
        )
        return ReseedingSums(sums.moments, sums.squares, gains=gains)
