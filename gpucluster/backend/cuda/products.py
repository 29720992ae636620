"""A pass over wide rows, as matrix products of a tile of rows with a group of models.

The expansion |x|^2 + |c|^2 - 2 x.c cancels in tight clusters far from the origin, and moments
taken by a product would too. So kernels take the doubtful distances again from differences, and
sum the moments from differences, skipping the rows in which a slot has no share.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpucluster.backend.cuda.blas import dot_products, product_error
from gpucluster.backend.cuda.passes import RANKS, DevicePass, weighing
from gpucluster.backend.cuda.programs import (
    LONGEST_GRID_SIDE,
    NULL,
    WARP,
    Program,
    ceil_div,
    dense,
)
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
def products_program(dtype: DTypeLike) -> Program:
    sizes = {"WINDOW": WINDOW, "SQUARE": SQUARE, "TALLIES": TALLIES, "SCALARS": SCALARS}
    return Program.of("products.cu", dtype, THREADS=THREADS, **sizes)


def cut_products(n_rows: int, P: int, K: int, d: int, most: int) -> tuple[list[slice], list[slice]]:
    """Return tiles of rows and groups of models, whose products have about `most` values at most.

    Models are split up before a tile has fewer than `FEWEST_ROWS`.
    """
    fewest = max(1, min(FEWEST_ROWS, most // (2 * max(K, d))))
    n_tiles = max(1, min(ceil_div(n_rows * max(P * K, d), most), n_rows // fewest))
    edges = (n_rows * tile // n_tiles for tile in range(n_tiles + 1))
    groups = spans(P, ceil_div(n_rows, n_tiles) * K, most + P * K)
    return [slice(*edge) for edge in pairwise(edges)], list(groups)


@dataclass(frozen=True, eq=False)
class _Slots(Population):
    """The models as `convert` writes them."""

    centres: Array  # (P, K, d)
    shapes: Array | None  # anchors or whiteners
    levels: Array  # (P, K)
    lengths: Array  # (P, K)
    precisions: Array | None  # (P, K, d), for diagonal whiteners
    factors: Array | None  # likewise


@dataclass(frozen=True, eq=False)
class _Partials(Population):
    """What the blocks of each model have summed so far. Running sums are eight bytes each."""

    tallies: Array | None  # (P, K, segments, WARPS, TALLIES)
    first: Array | None  # (P, K, segments, 8 d)
    second: Array | None  # (P, K, segments, 8 d) or (P, K, segments, 8 d d)
    warp_totals: Array  # (P, blocks, WARPS, SCALARS)


class ProductPass(DevicePass):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.most = PRODUCT_TILES * self.resources.budget
        self.full = self.request.scatter == "full"
        self.scaled = self.request.name == "gaussian" and not self.full

    def rows(self, models: Centres | Gaussians) -> RowScores:
        slots, scores = self._converted(models), self._blank_scores()
        if self.request.name == "assign":
            self._label(self.block.X, slots, scores.labels, scores.costs)
            return scores
        for tile, group, squares in self._distances(slots):
            out = scores.labels[group, tile], scores.costs[group, tile]
            to_rows = *weighing(None, None), np.bool_(False), NULL, *_lines(*out)
            self._share(squares, slots[group], 0, to_rows, None)
        return scores

    def sums(self, models: Centres | Gaussians) -> Any:
        xp, P, K, block, request = self.xp, self.P, self.K, self.block, self.request
        slots, partials = self._converted(models), self._blank_partials()
        totals, sums = self._blank_sums(TALLIES, SCALARS)

        def weights(group: slice, rows: slice) -> tuple[Any, ...]:
            own = None if block.weights is None else block.weights[rows]
            return weighing(own, None if models.masks is None else models.masks[group, rows])

        if request.name == "assign":
            for rows in _even_spans(self.n, max(1, self.most // P)):
                X = block.X[rows]
                labels = xp.empty((P, len(X)), np.int32)
                self._label(X, slots, labels, None)
                self._add(X, slots, (NULL, labels, *weights(slice(None), rows)), partials)
        else:
            cutoffs = models.cutoffs if isinstance(models, Centres) else None
            for tile, group, shares in self._distances(slots):
                own, limits = partials[group], None if cutoffs is None else cutoffs[group]
                to_sums = *weights(group, tile), np.bool_(request.moments), own.warp_totals
                to_sums += NULL, NULL, np.int64(0)
                self._share(shares, slots[group], own.warp_totals.shape[1], to_sums, limits)
                if request.moments:
                    members = shares, NULL, *weighing(None, None)
                    self._add(block.X[tile], slots[group], members, own)

        n_segments = 0 if partials.first is None else partials.first.shape[2]
        sizes = self.d, RANKS[request.scatter], n_segments, partials.warp_totals.shape[1] * WARPS
        counts = np.int64(P * K * request.moments), np.int64(P), *map(np.int32, sizes)
        grid = (ceil_div(totals.size, THREADS),)
        self._launch("gather", grid, *vars(partials).values(), *counts, totals)
        return sums

    def _converted(self, models: Centres | Gaussians) -> _Slots:
        shapes = models.whiteners if isinstance(models, Gaussians) else models.anchors
        each, vectors = (self.P, self.K), (self.P, self.K, self.d)
        scales = vectors if self.scaled else None
        sizes = vectors, None if shapes is None else shapes.shape, each, each, scales, scales
        arrays: list[Array] = [size and self.xp.empty(size, self.dtype) for size in sizes]
        slots = _Slots(*arrays)
        shape_size = 0 if shapes is None else shapes.size // (self.P * self.K)
        given = *self._sources(models), np.int32(self.d), np.int64(shape_size)
        self._launch("convert", (self.P * self.K,), *given, *vars(slots).values(), threads=WARP)
        return slots

    def _blank_partials(self) -> _Partials:
        xp, P, K, d, n_blocks = self.xp, self.P, self.K, self.d, self.resources.n_blocks
        blocks = min(ceil_div(n_blocks, P), ceil_div(self.n, THREADS))
        warp_totals = xp.zeros((P, blocks, WARPS, SCALARS), np.float64)
        if not self.request.moments:
            return _Partials(None, None, None, warp_totals)
        size = d ** RANKS[self.request.scatter] if self.request.scatter else 0
        useful = min(ceil_div(n_blocks, P * K), ceil_div(self.n, WINDOW))
        segments = P, K, max(1, min(useful, self.resources.budget // (P * K * (d + size))))
        return _Partials(
            xp.zeros((*segments, WARPS, TALLIES), np.float64),
            xp.zeros((*segments, 8 * d), np.uint8),
            xp.zeros((*segments, 8 * size), np.uint8) if size else None,
            warp_totals,
        )

    def _products(self, X: Array, squared: bool) -> Iterator[tuple[slice, slice, Array, Array]]:
        """Yield each tile and group, with room for their product and the rows' squares."""
        xp, K, d = self.xp, self.K, self.d
        tiles, groups = cut_products(len(X), self.P, K, d, self.most)
        longest = ceil_div(len(X), len(tiles))
        room = xp.empty(longest * groups[0].stop * K, self.dtype)
        squares = xp.empty((longest, d if self.scaled else 1), self.dtype)
        for tile in tiles:
            n_rows = tile.stop - tile.start
            if squared:
                grid, summed = (ceil_div(n_rows, WARPS),), np.bool_(not self.scaled)
                self._launch("square_rows", grid, *_rows(X[tile]), summed, squares)
            for group in groups:
                n_values = (group.stop - group.start) * K * n_rows
                yield tile, group, room[:n_values].reshape(-1, n_rows), squares[:n_rows]

    def _label(self, X: Array, slots: _Slots, labels: Array, costs: Array | None) -> None:
        tf32 = self.resources.tf32 and self.dtype == np.float32
        error = np.float64(product_error(self.dtype, self.d, tf32=tf32))
        for tile, group, products, row_squares in self._products(X, squared=True):
            own, rows = slots[group], X[tile]
            dot_products(self.xp, rows, own.centres.reshape(-1, self.d), products, tf32=tf32)
            out = _lines(labels[group, tile], None if costs is None else costs[group, tile])
            models = own.centres, own.lengths, np.int32(len(own)), np.int32(self.K)
            grid = (ceil_div(len(rows) * len(own), WARPS),)
            self._launch("nearest", grid, *_rows(rows), *models, row_squares, products, error, *out)

    def _distances(self, slots: _Slots) -> Iterator[tuple[slice, slice, Array]]:
        """Yield each tile and group, with its ``(slots, rows)`` squared distances."""
        xp, d = self.xp, self.d
        for tile, group, out, row_squares in self._products(self.block.X, squared=not self.full):
            own, X = slots[group], self.block.X[tile]
            grid = len(out), min(ceil_div(len(X), THREADS), LONGEST_GRID_SIDE)
            given = *_rows(X), own.centres, own.shapes if self.request.name == "gaussian" else None
            if self.full:
                self._launch("whitened_distances", grid, *given, own.lengths, out)
            else:
                factors, norms = own.centres, row_squares
                if own.factors is not None and own.precisions is not None:
                    factors, norms = own.factors, xp.empty(out.shape, self.dtype)
                    dot_products(xp, own.precisions.reshape(-1, d), row_squares, norms)
                dot_products(xp, factors.reshape(-1, d), X, out)
                self._launch("distances", grid, *given, norms, own.lengths, out)
            yield tile, group, out

    def _share(
        self, squares: Array, slots: _Slots, n_blocks: int, target: tuple, cutoffs: Array | None
    ) -> None:
        n_rows = squares.shape[1]
        grid = len(slots), n_blocks or min(ceil_div(n_rows, THREADS), LONGEST_GRID_SIDE)
        given = squares, np.int64(n_rows), np.int32(self.K), slots.lengths
        log_norms = slots.levels if self.request.name == "gaussian" else None
        fuzziness = dense(self.xp, cutoffs, np.float64), np.float64(self.request.m)
        self._launch("shares", grid, *given, *target, log_norms, *fuzziness)

    def _add(self, X: Array, slots: _Slots, members: tuple, partials: _Partials) -> None:
        assert partials.first is not None
        grid = len(slots) * self.K, partials.first.shape[2]
        given = *_rows(X), slots.centres, np.int32(self.K), *members
        anchors = slots.shapes if self.request.anchored else None
        second = None if self.full else partials.second
        self._launch("moments", grid, *given, anchors, partials.tallies, partials.first, second)
        if self.full:
            sides = ceil_div(self.d, SQUARE)
            self._launch("scatter", (*grid, sides * (sides + 1) // 2), *given, partials.second)

    def _launch(
        self, name: str, grid: tuple[int, ...], *arguments: Any, threads: int = THREADS
    ) -> None:
        given = tuple(NULL if argument is None else argument for argument in arguments)
        products_program(self.dtype).kernel(self.xp, name)(grid, (threads,), given)


def _even_spans(count: int, longest: int) -> Iterator[slice]:
    return spans(count, 1, ceil_div(count, ceil_div(count, longest)))


def _rows(X: Array) -> tuple[Array, np.int64, np.int32]:
    return X, np.int64(len(X)), np.int32(X.shape[1])


def _lines(labels: Array, costs: Array | None) -> tuple[np.uint64, np.uint64, np.int64]:
    """Return where windows of two ``(P, n)`` arrays start, and the values between their lines."""
    line = labels.strides[0] // labels.itemsize
    return (
        np.uint64(labels.data.ptr),
        np.uint64(0 if costs is None else costs.data.ptr),
        np.int64(line),
    )
