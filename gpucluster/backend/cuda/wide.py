"""What the passes over wide rows share: their models, their tiles and their moments.

Moments taken by a matrix product would cancel in tight clusters far from the origin. So kernels
sum them from differences, and visit only the rows that count in a slot.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpucluster.backend.cuda.passes import RANKS, DevicePass
from gpucluster.backend.cuda.programs import NULL, WARP, Program, address, ceil_div
from gpucluster.backend.cuda.stored import half_storage
from gpucluster.backend.memory import spans
from gpucluster.backend.records import Array, Centres, Gaussians, Population, RowScores

THREADS = 128
WARPS = THREADS // WARP
WINDOW = 512  # rows among which a block looks for its slot's members at a time
SQUARE = 64  # the side of the part of a full second moment that one block sums
TALLIES, SCALARS = 3, 3
PRODUCT_TILES = 4  # the size of a product, in tiles: a pass has few arrays that large
FEWEST_ROWS = 2048  # in a product, if memory allows: with fewer, reading the centres dominates


@cache
def products_program(dtype: DTypeLike, half: str | None = None) -> Program:
    sizes = {"WINDOW": WINDOW, "SQUARE": SQUARE, "TALLIES": TALLIES, "SCALARS": SCALARS}
    return Program.of("products.cu", dtype, half, THREADS=THREADS, **sizes)


def even_spans(count: int, n_spans: int) -> list[slice]:
    return [slice(*edge) for edge in pairwise(count * at // n_spans for at in range(n_spans + 1))]


def cut_products(n_rows: int, P: int, K: int, d: int, most: int) -> tuple[list[slice], list[slice]]:
    """Return tiles of rows and groups of models, whose products have about `most` values at most.

    Models are split up before a tile has fewer than `FEWEST_ROWS`.
    """
    fewest = max(1, min(FEWEST_ROWS, most // (2 * max(K, d))))
    n_tiles = max(1, min(ceil_div(n_rows * max(P * K, d), most), n_rows // fewest))
    groups = spans(P, ceil_div(n_rows, n_tiles) * K, most + P * K)
    return even_spans(n_rows, n_tiles), list(groups)


@dataclass(frozen=True, eq=False)
class Slots(Population):
    """The models as `convert` writes them."""

    centres: Array  # (P, K, d)
    shapes: Array | None  # anchors or whiteners
    levels: Array  # (P, K)
    lengths: Array  # (P, K)
    precisions: Array | None  # (P, K, d), for diagonal whiteners
    factors: Array | None  # likewise
    narrowed: Array | None  # (P, K, 2 width) bytes of float16, for the screen


@dataclass(frozen=True, eq=False)
class Partials(Population):
    """What the blocks of each model have summed so far. Running sums are eight bytes each."""

    tallies: Array | None  # (P, K, segments, WARPS, TALLIES)
    first: Array | None  # (P, K, segments, 8 d)
    second: Array | None  # (P, K, segments, 8 d) or (P, K, segments, 8 d d)
    warp_totals: Array  # (P, blocks, WARPS, SCALARS)


class WidePass(DevicePass):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.most = PRODUCT_TILES * self.resources.budget
        self.full = self.request.scatter == "full"
        self.scaled = self.request.name == "gaussian" and not self.full
        self.program = products_program(self.dtype, half_storage(self.block.X))

    def _converted(self, models: Centres | Gaussians, width: int = 0) -> Slots:
        """Return the models in the rows' dtype and, given a `width`, also narrowed to float16."""
        xp, each, vectors = self.xp, (self.P, self.K), (self.P, self.K, self.d)
        shapes = models.whiteners if isinstance(models, Gaussians) else models.anchors
        scales = vectors if self.scaled else None
        sizes = vectors, None if shapes is None else shapes.shape, each, each, scales, scales
        arrays: list[Array] = [size and xp.empty(size, self.dtype) for size in sizes]
        arrays.append(xp.empty((*each, 2 * width), np.uint8) if width else None)
        shape_size = 0 if shapes is None else shapes.size // (self.P * self.K)
        given = *self._sources(models), np.int32(self.d), np.int64(shape_size)
        self._launch("convert", (self.P * self.K,), *given, *arrays, np.int32(width), threads=WARP)
        return Slots(*arrays)

    def _blank_partials(self) -> Partials:
        xp, P, K, d, n_blocks = self.xp, self.P, self.K, self.d, self.resources.n_blocks
        blocks = min(ceil_div(n_blocks, P), ceil_div(self.n, THREADS))
        warp_totals = xp.zeros((P, blocks, WARPS, SCALARS), np.float64)
        if not self.request.moments:
            return Partials(None, None, None, warp_totals)
        size = d ** RANKS[self.request.scatter] if self.request.scatter else 0
        useful = min(ceil_div(n_blocks, P * K), ceil_div(self.n, WINDOW))
        segments = P, K, max(1, min(useful, self.resources.budget // (P * K * (d + size))))
        return Partials(
            xp.zeros((*segments, WARPS, TALLIES), np.float64),
            xp.zeros((*segments, 8 * d), np.uint8),
            xp.zeros((*segments, 8 * size), np.uint8) if size else None,
            warp_totals,
        )

    def _add(self, X: Array, slots: Slots, members: tuple, partials: Partials) -> None:
        """Add to the partial sums. `members` fill the kernels' `Members` and `Range`."""
        assert partials.first is not None
        grid = len(slots) * self.K, partials.first.shape[2]
        given = *self._matrix(X), slots.centres, np.int32(self.K), *members
        anchors = slots.shapes if self.request.anchored else None
        second = None if self.full else partials.second
        self._launch("moments", grid, *given, anchors, partials.tallies, partials.first, second)
        if self.full:
            sides = ceil_div(self.d, SQUARE)
            self._launch("scatter", (*grid, sides * (sides + 1) // 2), *given, partials.second)

    def _gathered(self, partials: Partials, gains: Any = None) -> Any:
        totals, sums = self._blank_sums(TALLIES, SCALARS, gains)
        n_segments = 0 if partials.first is None else partials.first.shape[2]
        n_warps, n_slots = partials.warp_totals.shape[1] * WARPS, self.P * self.K
        sizes = map(np.int32, (self.d, RANKS[self.request.scatter], n_segments, n_warps))
        counts = np.int64(n_slots * self.request.moments), np.int64(self.P), *sizes
        self._launch("gather", threads_for(totals.size), *vars(partials).values(), *counts, totals)
        return sums

    def _launch(
        self, name: str, grid: tuple[int, ...], *arguments: Any, threads: int = THREADS
    ) -> None:
        given = tuple(NULL if argument is None else argument for argument in arguments)
        self.program.kernel(self.xp, name)(grid, (threads,), given)


def threads_for(count: int) -> tuple[int]:
    """Return the grid that has a thread for each of `count` things."""
    return (ceil_div(count, THREADS),)


def lines(scores: RowScores, window: tuple[slice, slice]) -> tuple[np.uint64, np.uint64, np.int64]:
    """Return where a window of the labels and any costs starts, and the values between lines."""
    labels, costs = scores.labels[window], None if scores.costs is None else scores.costs[window]
    return address(labels), address(costs), np.int64(labels.strides[0] // labels.itemsize)
