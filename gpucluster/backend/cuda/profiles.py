"""How the rows of pairs of components lie along lines, in three launches."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpucluster.backend.cuda.programs import WARP, Program, ceil_div, dense
from gpucluster.backend.records import Array, Block


def profiles_program(dtype: DTypeLike, n_edges: int = 11) -> Program:
    return Program.of("profiles.cu", dtype, EDGES=n_edges)


def profiles(
    xp: Any,
    block: Block,
    log_joint: Array,
    pairs: np.ndarray,
    normals: np.ndarray,
    edges: np.ndarray,
) -> tuple[Array, Array]:
    (n, d), dtype, K = block.X.shape, block.X.dtype, len(log_joint)
    program, weights = profiles_program(dtype, edges.shape[1]), dense(xp, block.weights, dtype)
    masses, log_densities = xp.empty((K, n), np.float64), xp.empty(n, np.float64)
    totals, below = xp.empty((3, K), np.float64), xp.empty(edges.shape, np.float64)

    def launch(name: str, n_warps: int, *arguments: Any) -> None:
        program.kernel(xp, name)((n_warps,), (WARP,), arguments)

    given = dense(xp, log_joint, dtype), weights, np.int64(n), np.int32(K)
    launch("weigh", ceil_div(n, WARP), *given, masses, log_densities)
    launch("sum_masses", K, masses, log_densities, weights, np.int64(n), totals)
    rows = dense(xp, block.X, dtype), np.int64(n), np.int32(d), masses
    lines = (
        xp.asarray(np.ascontiguousarray(array, kind))
        for array, kind in ((pairs, np.int64), (normals, np.float64), (edges, np.float64))
    )
    launch("sum_below", len(pairs), *rows, *lines, below)
    return totals, below
