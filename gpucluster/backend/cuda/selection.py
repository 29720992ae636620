"""Each row's likeliest neighbours on a device, by one product and one kernel, with no sort."""

import numpy as np
from numpy.typing import DTypeLike

from gpucluster.backend.cuda.blas import dot_products
from gpucluster.backend.cuda.products import THREADS, WARPS
from gpucluster.backend.cuda.programs import Program, ceil_div, dense
from gpucluster.backend.interface import Backend
from gpucluster.backend.records import Array, Block, Centres


def selection_program(dtype: DTypeLike) -> Program:
    return Program.of("selection.cu", dtype, THREADS=THREADS)


class DeviceScreen:
    """Ranks rows by (1 - `rounding`) |y|^2 - 2 x.y, which with |x|^2 bounds a squared distance."""

    def __init__(self, backend: Backend, X: Array, rounding: float) -> None:
        self.backend, self.X = backend, dense(backend.xp, X, X.dtype)
        origin = Centres(np.zeros((1, 1, X.shape[1])), np.ones((1, 1), bool)).map(backend.upload)
        lengths = backend.download(backend.assign_rows(Block(self.X), origin).costs[0])
        self.lengths = lengths * X.dtype.type(1 - rounding)
        self.levels = backend.upload(self.lengths)

    def measured(self, queries: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
        """Return `count` likely neighbours, their squared distances, and a bound on others."""
        backend, xp, X = self.backend, self.backend.xp, self.X
        (n, d), m, at = X.shape, len(queries), backend.upload(queries.astype(np.int64))
        products = xp.empty((m, n), X.dtype)
        dot_products(xp, backend.take(X, at), X, products)
        out = xp.empty((m, count), np.int64), xp.empty((m, count), X.dtype), xp.empty(m, X.dtype)
        given = X, np.int32(n), np.int32(d), at, np.int64(m), products, self.levels, np.int32(count)
        kernel = selection_program(X.dtype).kernel(xp, "select_rows")
        kernel((ceil_div(m, WARPS),), (THREADS,), (*given, *out))
        positions, squares, worst = map(backend.download, out)
        return positions, squares, worst.astype(np.float64) + self.lengths[queries]
