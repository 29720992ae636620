"""The Gaussian and fuzzy passes over wide rows: products of a tile of rows with a group of models.

The expansion |x|^2 + |c|^2 - 2 x.c cancels in tight clusters far from the origin, so kernels take
the doubtful distances again from differences.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpucluster.backend.cuda.blas import dot_products
from gpucluster.backend.cuda.passes import weighing
from gpucluster.backend.cuda.programs import LONGEST_GRID_SIDE, WARP, ceil_div, dense
from gpucluster.backend.cuda.wide import (
    THREADS,
    Slots,
    WidePass,
    cut_products,
    lines,
    products_program,
    threads_for,
)
from gpucluster.backend.records import Array, Centres, Gaussians, RowScores
from gpucluster.backend.stored import StoredMatrix


class ProductPass(WidePass):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.program = products_program(self.dtype)  # it widens half precision a tile at a time

    def rows(self, models: Centres | Gaussians) -> RowScores:
        slots, scores = self._converted(models), self._blank_scores()
        for tile, _, group, squares in self._distances(slots):
            out = lines(scores, (group, tile))
            to_rows = *weighing(None, None), np.bool_(False), None, *out
            self._memberships(squares, slots[group], 0, to_rows, None)
        return scores

    def sums(self, models: Centres | Gaussians) -> Any:
        slots, partials = self._converted(models), self._blank_partials()
        cutoffs = models.cutoffs if isinstance(models, Centres) else None
        for tile, X, group, values in self._distances(slots):
            own, limits = partials[group], None if cutoffs is None else cutoffs[group]
            weights = weighing(
                None if self.block.weights is None else self.block.weights[tile],
                None if models.masks is None else models.masks[group, tile],
            )
            to_sums = *weights, np.bool_(self.request.moments), own.warp_totals
            to_sums += None, None, np.int64(0)
            self._memberships(values, slots[group], own.warp_totals.shape[1], to_sums, limits)
            if self.request.moments:
                self._add(X, slots[group], (values, None, None, *weighing(None, None), None), own)
        return self._gathered(partials)

    def _distances(self, slots: Slots) -> Iterator[tuple[slice, Array, slice, Array]]:
        """Yield each tile, its rows, each group, and their ``(slots, rows)`` squared distances."""
        xp, K, d = self.xp, self.K, self.d
        tiles, groups = cut_products(self.n, self.P, K, d, self.most)
        longest = ceil_div(self.n, len(tiles))
        room = xp.empty(longest * groups[0].stop * K, self.dtype)
        squares = xp.empty((longest, d if self.scaled else 1), self.dtype)
        for tile in tiles:
            X = self.block.X[tile]
            X = X.widened() if isinstance(X, StoredMatrix) else X
            if not self.full:
                grid, summed = threads_for(len(X) * WARP), np.bool_(not self.scaled)
                self._launch("square_rows", grid, *_rows(X), summed, squares)
            for group in groups:
                own = slots[group]
                out = room[: len(own) * K * len(X)].reshape(-1, len(X))
                self._measure(X, squares[: len(X)], own, out)
                yield tile, X, group, out

    def _measure(self, X: Array, row_squares: Array, slots: Slots, out: Array) -> None:
        grid = len(out), min(ceil_div(len(X), THREADS), LONGEST_GRID_SIDE)
        given = *_rows(X), slots.centres, slots.shapes if self.request.name == "gaussian" else None
        if self.full:
            self._launch("whitened_distances", grid, *given, slots.lengths, out)
            return
        factors, norms = slots.centres, row_squares
        if slots.factors is not None and slots.precisions is not None:
            factors, norms = slots.factors, self.xp.empty(out.shape, self.dtype)
            dot_products(self.xp, slots.precisions.reshape(-1, self.d), row_squares, norms)
        dot_products(self.xp, factors.reshape(-1, self.d), X, out)
        self._launch("distances", grid, *given, norms, slots.lengths, out)

    def _memberships(
        self, squares: Array, slots: Slots, n_blocks: int, target: tuple, cutoffs: Array | None
    ) -> None:
        n_rows = squares.shape[1]
        grid = len(slots), n_blocks or min(ceil_div(n_rows, THREADS), LONGEST_GRID_SIDE)
        given = squares, np.int64(n_rows), np.int32(self.K), slots.lengths
        log_norms = slots.levels if self.request.name == "gaussian" else None
        fuzziness = dense(self.xp, cutoffs, np.float64), np.float64(self.request.m)
        self._launch("memberships", grid, *given, *target, log_norms, *fuzziness)


def _rows(X: Array) -> tuple[Array, np.int64, np.int32]:
    return X, np.int64(len(X)), np.int32(X.shape[1])
