"""What loading, sampling and summarising do to rows, by kernels that share one build."""

from typing import Any, get_args

import numpy as np

from gpucluster.backend.columns import Operation
from gpucluster.backend.cuda.programs import Program, address, ceil_div, dense
from gpucluster.backend.lottery import Candidates, Odds
from gpucluster.backend.records import Array, Block

THREADS = 128
STORAGES = ("float16", "bfloat16", "float32", "float64")
"""The dtypes that kernels read, as `loading.cuh` numbers them."""
PROBE_ROWS, MOST_GAPS = 4096, 32  # that the kernels have room for
COLUMNS = Program.of(
    "columns.cu", np.float64, THREADS=THREADS, PROBE_ROWS=PROBE_ROWS, MOST_GAPS=MOST_GAPS
)


def is_plain(array: Array) -> bool:
    """Tell whether the kernels can read `array` as it is."""
    return array.size > 0 and array.flags.c_contiguous and array.dtype in (np.float32, np.float64)


def take(xp: Any, array: Array, positions: Array) -> Array:
    out = xp.empty(positions.shape + array.shape[1:], array.dtype)
    words, n_words = array.nbytes // len(array) // 4, out.nbytes // 4
    given = address(array), np.int64(len(array)), np.int64(words), dense(xp, positions, np.int64)
    if n_words:
        grid = (ceil_div(n_words, THREADS),)
        COLUMNS.kernel(xp, "take")(grid, (THREADS,), (*given, np.int64(n_words), address(out)))
    return out


def by_column(xp: Any, operation: Operation, X: Array, operands: Array, out: Array) -> None:
    number, operands = (
        np.int32(get_args(Operation).index(operation)),
        dense(xp, operands, np.float64),
    )
    given = address(X), _is_wide(X), np.int64(X.size), np.int64(operands.size), operands
    COLUMNS.kernel(xp, "by_column")(
        (ceil_div(X.size, THREADS),), (THREADS,), (number, *given, address(out), _is_wide(out))
    )


def candidates(xp: Any, costs: Array, weights: Array | None, start: int, odds: Odds) -> Candidates:
    n, storage = len(costs), np.int32(STORAGES.index(costs.dtype.name))
    rows = Block(costs, weights).map(lambda array: dense(xp, array, costs.dtype))
    given = address(rows.X), address(rows.weights), storage, np.int64(n), np.int64(start)
    chances = map(np.float64, (odds.least_threshold, odds.per_weight, odds.per_row))
    n_listed, listed = xp.zeros(1, np.int32), xp.empty((n, 4), np.float64)
    COLUMNS.kernel(xp, "list_candidates")(
        (ceil_div(n, THREADS),),
        (THREADS,),
        (*given, *chances, np.int64(odds.n_certain), np.int64(odds.key), n_listed, listed),
    )
    found = listed[: n_listed.get()[0]].get()
    positions, *others = found[found[:, 0].argsort()].T
    return Candidates(positions.astype(np.int64), *others)


def typical_gaps(xp: Any, probe: Block, n_gaps: int) -> Array:
    assert n_gaps <= MOST_GAPS
    return _of_columns(xp, "typical_gaps", probe, np.int32(n_gaps))


def median_gaps(xp: Any, probe: Block) -> Array:
    return _of_columns(xp, "median_gaps", probe, xp.empty(probe.X.size, np.float64))


def _of_columns(xp: Any, name: str, probe: Block, extra: Any) -> Array:
    (n, d), probe = probe.X.shape, probe.map(lambda array: dense(xp, array, probe.X.dtype))
    assert n <= PROBE_ROWS
    weights, out = address(probe.weights), xp.empty(d, np.float64)
    given = address(probe.X), weights, _is_wide(probe.X), np.int32(n), np.int32(d)
    COLUMNS.kernel(xp, name)((d,), (THREADS,), (*given, extra, out))
    return out


def _is_wide(array: Array) -> np.bool_:
    return np.bool_(array.dtype == np.float64)
