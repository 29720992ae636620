"""Matrix products within a kernel: a few rows at a time, against a panel of columns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpucluster.backend.simd.compiler import processor
from gpucluster.backend.simd.frame import BLOCK_VECTORS, CACHE_LINE, round_up
from gpucluster.backend.simd.lanes import totals
from gpucluster.backend.simd.staging import (
    FLOAT32,
    FLOAT64,
    Operand,
    Pointer,
    Value,
    Variable,
    blocks,
    filled,
    loop,
    prefetch,
)


class Precision(NamedTuple):
    """The dtype that a kernel is compiled for, and how its products are blocked."""

    dtype: str

    @property
    def lanes(self) -> int:
        return processor().vector_bytes // np.dtype(self.dtype).itemsize

    @property
    def panel(self) -> int:
        """The columns of a product's right side that are stored together, row by row."""
        return BLOCK_VECTORS * self.lanes

    @property
    def height(self) -> int:
        """The rows whose products with a panel fit in registers."""
        return processor().registers * 3 // 4 // BLOCK_VECTORS

    def full(self, value: Operand, parts: int = BLOCK_VECTORS) -> Value:
        return filled(FLOAT32 if self.dtype == "float32" else FLOAT64, value, self.lanes, parts)

    def load(self, source: Pointer, offset: Operand) -> Value:
        """Read one value for each column of a panel."""
        return source.load(offset, self.lanes, BLOCK_VECTORS)

    def add_products(
        self,
        sums: Sequence[Variable],
        rows: Sequence[Pointer],
        panel: Pointer,
        depth: Value,
        ahead: Pointer,
        pace: Operand,
    ) -> None:
        """Add each row @ panel to its sums, and fetch `pace` values from `ahead` at each step."""
        fetched = Variable(0)
        for a in loop(0, depth):
            factors = self.load(panel, a * self.panel)
            prefetch(ahead + fetched)
            fetched.add(pace)
            for total, row in zip(sums, rows, strict=True):
                total.add(factors, row[a])

    def sum_of_squares(self, values: Callable[[Operand, int], Value], count: Operand) -> Value:
        """Sum the squares of `count` values, of which ``values(start, n)`` gives a vector."""
        vectors = [Variable(self.full(0, 1)) for _ in range(4)]
        tail = Variable(filled(vectors[0].kind, 0, 1))
        for a, size in blocks(0, count, (4 * self.lanes, self.lanes, 1)):
            for index, total in enumerate(vectors[: size // self.lanes] or [tail]):
                z = values(a + index * self.lanes, min(size, self.lanes))
                total.add(z, z)
        return totals([(vectors[0] + vectors[1]) + (vectors[2] + vectors[3])])[0] + tail[0]


def in_panels(columns: np.ndarray) -> np.ndarray:
    """Store ``(K, depth)`` columns as ``(panels, depth, width)``, starting on a cache line."""
    (K, depth), width = columns.shape, Precision(columns.dtype.name).panel
    size, whole = round_up(K, width) * depth, K // width
    room = np.zeros(size + CACHE_LINE, columns.dtype)
    flat = room[-room.ctypes.data % CACHE_LINE // room.itemsize :][:size]
    panels = flat.reshape(-1, depth, width).swapaxes(1, 2)
    panels[:whole] = columns[: whole * width].reshape(whole, width, depth)
    panels[whole:, : K % width] = columns[whole * width :]
    return flat
