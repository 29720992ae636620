"""Greedy k-means++ in two launches for each centre, with no wait and no operation of CuPy's."""

from typing import Any

import numpy as np

from gpucluster.backend.cuda.programs import WARP, Program, ceil_div, dense
from gpucluster.backend.records import Array, Block


def seeding_program(dtype: np.dtype) -> Program:
    return Program.of("seeding.cu", dtype)


def greedy_seeds(
    xp: Any, block: Block, offset: Array, levels: Array, cap: float, ranges: Array | None, n: int
) -> Array:
    """Return the ``(P, K, d)`` centres. `n` is the most rows that a model sees."""
    d, dtype, (P, K, n_trials) = block.X.shape[1], block.X.dtype, levels.shape
    program, n_segments = seeding_program(dtype), ceil_div(n, WARP)
    rows = dense(xp, block.X, dtype), dense(xp, block.weights, dtype), np.int64(n), np.int32(d)
    given = np.int32(K), dense(xp, offset, np.float64), dense(xp, levels, np.float64)
    nearest, masses = xp.empty((P, n), dtype), xp.empty((P, n_trials, n_segments), dtype)
    trials, drawn = xp.empty((P, n_trials), np.int64), xp.empty((P, n_trials), np.int64)
    chosen, points = xp.empty(P, np.int64), xp.empty((P, K, d))
    limit = dtype.type(min(cap, float(np.finfo(dtype).max)))
    for slot in range(-1, K):
        step = *rows, dense(xp, ranges, np.int64), np.int32(slot), np.int32(n_trials)
        program.kernel(xp, "try_rows")(
            (P * n_segments,), (WARP,), (*step, limit, chosen, trials, nearest, masses)
        )
        program.kernel(xp, "choose_and_draw")(
            (P * n_trials,),
            (WARP,),
            (*step, *given, trials, nearest, masses, chosen, drawn, points),
        )
        trials, drawn = drawn, trials
    return points
