"""The assign pass over wide rows: screen the centres on tensor cores, sort the rows, and sum.

Whatever the dtype of the rows, the screen multiplies float16 copies of them and of the centres. It
only rules centres out. Where it leaves several, distances from the rows themselves decide.
"""

from operator import itemgetter
from typing import Any

import numpy as np

from gpucluster.backend.cuda.blas import half_product_error, half_products
from gpucluster.backend.cuda.passes import weighing
from gpucluster.backend.cuda.programs import WARP, ceil_div, dense
from gpucluster.backend.cuda.stored import matrix
from gpucluster.backend.cuda.wide import (
    Slots,
    WidePass,
    cut_products,
    even_spans,
    lines,
    threads_for,
)
from gpucluster.backend.memory import spans
from gpucluster.backend.records import Array, Moments, RowScores

ALIGNMENT = 8  # values: cuBLAS's quickest kernels need rows that start at multiples of 16 bytes
SEGMENT_ROWS = 1024  # that one warp sorts, unless that makes too many segments
BUCKET_BYTES = 8
MOST_ROWS = 2**31 - 1  # in a bucket's 32-bit numbers


class ScreenedPass(WidePass):
    @property
    def width(self) -> int:
        return ALIGNMENT * ceil_div(self.d, ALIGNMENT)

    def rows(self, models: Any) -> RowScores:
        scores = self._blank_scores()
        self._label(self._converted(models, self.width), scores)
        return scores

    def sums(self, models: Any) -> Any:
        if self.n > MOST_ROWS:
            raise ValueError(f"One block has {self.n:,} rows, over {MOST_ROWS:,}. Split X by Dask.")
        xp, X, K = self.xp, self.block.X, np.int32(self.K)
        slots, partials = self._converted(models, self.width), self._blank_partials()
        gains = None
        if self.request.reseeding:
            gains = Moments(xp.zeros(models.active.shape), xp.zeros(models.points.shape))
        for group in spans(self.P, self.n, self.most):
            own, masks = slots[group], None if models.masks is None else models.masks[group]
            weights = *weighing(self.block.weights, masks), self._ranges(group)
            labels = xp.empty((len(own), self.n), np.int32)
            costs = None if gains is None else xp.empty(labels.shape, self.dtype)
            self._label(own, RowScores(labels, costs), group)
            buckets, members = self._sorted(labels, weights)
            self._add(X, own, (None, buckets, members, *weights), partials[group])
            if gains is not None:
                found = labels, costs, buckets, own.lengths, K
                points, out = dense(xp, models.points[group], np.float64), gains[group]
                given = *self._matrix(X), *weights, *found, points, self.offset
                self._launch("reseed", (len(own),), *given, out.counts, out.first)
        return self._gathered(partials, gains)

    def _label(self, slots: Slots, out: RowScores, group: slice = slice(None)) -> None:
        """Narrow the rows a span at a time. A span takes as many bytes as one of its products."""
        if self.ranges is not None:  # no one product serves models that share no rows
            self._nearest(
                self.block.X, slots, (None, None, np.float64(0)), lines(out, np.s_[:, :]), group
            )
            return
        xp, width = self.xp, self.width
        n_spans = min(self.n, ceil_div(self.n * width, 2 * self.most))
        longest = ceil_div(self.n, n_spans)
        narrowed, lengths = xp.empty((longest, 2 * width), np.uint8), xp.empty(longest, self.dtype)
        for span in even_spans(self.n, n_spans):
            X = self.block.X[span]
            given = *matrix(X), np.int32(width)
            self._launch("narrow_rows", threads_for(len(X) * WARP), *given, narrowed, lengths)
            self._screen(X, narrowed, lengths, slots, out.map(itemgetter(np.s_[:, span])))

    def _screen(
        self, X: Array, narrowed: Array, lengths: Array, slots: Slots, out: RowScores
    ) -> None:
        xp, K, error = self.xp, self.K, np.float64(half_product_error(self.d))
        tiles, groups = cut_products(len(X), len(slots), K, 1, self.most)
        products = xp.empty(ceil_div(len(X), len(tiles)) * groups[0].stop * K, np.float32)
        for tile in tiles:
            for group in groups:
                own, rows = slots[group], X[tile]
                assert own.narrowed is not None
                half_products(xp, narrowed[tile], own.narrowed.reshape(len(own) * K, -1), products)
                self._nearest(
                    rows, own, (lengths[tile], products, error), lines(out, (group, tile))
                )

    def _nearest(
        self, X: Array, slots: Slots, screen: tuple, out: tuple, group: slice = slice(None)
    ) -> None:
        rows = self._matrix(X)
        models = slots.centres, slots.lengths, np.int32(len(slots)), np.int32(self.K)
        grid = threads_for(int(rows[-2]) * len(slots) * WARP)
        self._launch("nearest", grid, *rows, *models, *screen, *out, self._ranges(group))

    def _sorted(self, labels: Array, weights: tuple) -> tuple[Array, Array]:
        """Return each slot's bucket, and each model's rows with weight in the buckets' order."""
        xp, (P, n), K = self.xp, labels.shape, self.K
        affordable = min(self.resources.n_blocks, self.resources.budget // (P * K))
        n_segments = max(1, min(ceil_div(n, SEGMENT_ROWS), affordable))
        segment_rows = WARP * ceil_div(n, WARP * n_segments)
        counters = xp.zeros(P + P * n_segments * K, np.int32)
        n_placed, places = counters[:P], counters[P:]
        buckets, members = xp.empty((P, K, BUCKET_BYTES), np.uint8), xp.empty((P, n), np.int32)
        sizes = np.int32(K), np.int32(n_segments)
        given = labels, np.int64(P), np.int64(n), *sizes, np.int64(segment_rows), *weights, places
        self._launch("count_labels", threads_for(P * n), *given)
        self._launch(
            "open_buckets", threads_for(P * K), np.int64(P), *sizes, places, n_placed, buckets
        )
        self._launch("fill_buckets", threads_for(P * n_segments * WARP), *given, members)
        return buckets, members
