"""The two operations on sparse rows that a device needs kernels for."""

from typing import Any

import numpy as np

from gpucluster.backend.cuda.programs import WARP, Program, ceil_div, dense
from gpucluster.backend.records import Array
from gpucluster.backend.sparse import SparseMatrix

THREADS = 128


def sparse_program(dtype: np.dtype) -> Program:
    return Program.of("sparse.cu", dtype)


class DeviceSparseMatrix(SparseMatrix):
    @property
    def xp(self) -> Any:
        import cupy

        return cupy

    def __matmul__(self, factors: Array) -> Array:
        xp, width = self.xp, factors.shape[1]
        products = xp.empty((len(self), width))
        sparse_program(self.dtype).kernel(xp, "product")(
            (ceil_div(products.size, THREADS),),
            (THREADS,),
            (*self._arguments(), dense(xp, factors, np.float64), np.int64(width), products),
        )
        return products

    def column_sums(self, weights: Array) -> Array:
        order = self.xp.argsort(self.indices)
        starts = self.xp.searchsorted(self.indices[order], self.xp.arange(self.n_columns + 1))
        return type(self)(self.data[order], self.owners()[order], starts, len(self)) @ weights

    def add_rows(self, labels: Array, weights: Array, sums: Array) -> None:
        xp, (P, K, d) = self.xp, sums.shape
        members = dense(xp, labels, np.int32), dense(xp, weights, np.float64)
        sparse_program(self.dtype).kernel(xp, "add_rows")(
            (P * K,), (WARP,), (*self._arguments(), *members, np.int32(K), np.int64(d), sums)
        )

    def _owners(self, indptr: Array) -> Array:
        return self.xp.searchsorted(indptr[1:], self.xp.arange(int(indptr[-1])), side="right")

    def _arguments(self) -> tuple[Array, Array, Array, np.int64]:
        xp = self.xp
        columns, starts = dense(xp, self.indices, np.int32), dense(xp, self.indptr, np.int64)
        return dense(xp, self.data, self.dtype), columns, starts, np.int64(len(self))
