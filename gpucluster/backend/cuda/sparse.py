"""The two operations on sparse rows that a device needs kernels for."""

from typing import Any

import numpy as np

from gpucluster.backend.cuda.programs import WARP, Program, ceil_div, dense
from gpucluster.backend.records import Array

THREADS = 128


def sparse_program(dtype: np.dtype) -> Program:
    return Program.of("sparse.cu", dtype)


def product(X: Any, factors: Array) -> Array:
    xp, width = X.xp, factors.shape[1]
    products = xp.empty((len(X), width))
    sparse_program(X.dtype).kernel(xp, "product")(
        (ceil_div(products.size, THREADS),),
        (THREADS,),
        (*_matrix(X), dense(xp, factors, np.float64), np.int64(width), products),
    )
    return products


def add_rows(X: Any, labels: Array, weights: Array, sums: Array) -> None:
    xp, (P, K, d) = X.xp, sums.shape
    members = dense(xp, labels, np.int32), dense(xp, weights, np.float64)
    sparse_program(X.dtype).kernel(xp, "add_rows")(
        (P * K,), (WARP,), (*_matrix(X), *members, np.int32(K), np.int64(d), sums)
    )


def _matrix(X: Any) -> tuple[Array, Array, Array, np.int64]:
    columns, starts = dense(X.xp, X.indices, np.int32), dense(X.xp, X.indptr, np.int64)
    return dense(X.xp, X.data, X.dtype), columns, starts, np.int64(len(X))
