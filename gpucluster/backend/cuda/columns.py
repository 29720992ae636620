"""What loading, sampling and summarising do to rows, by kernels that share one build."""

from typing import Any, get_args

import numpy as np

from gpucluster.backend.columns import Operation
from gpucluster.backend.cuda.programs import NULL, Program, ceil_div, dense
from gpucluster.backend.records import Array, Block

THREADS = 128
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
    given = _address(array), np.int64(len(array)), np.int64(words), dense(xp, positions, np.int64)
    if n_words:
        grid = (ceil_div(n_words, THREADS),)
        COLUMNS.kernel(xp, "take")(grid, (THREADS,), (*given, np.int64(n_words), _address(out)))
    return out


def by_column(xp: Any, operation: Operation, X: Array, operands: Array, out: Array) -> None:
    number, operands = (
        np.int32(get_args(Operation).index(operation)),
        dense(xp, operands, np.float64),
    )
    given = _address(X), _is_wide(X), np.int64(X.size), np.int64(operands.size), operands
    COLUMNS.kernel(xp, "by_column")(
        (ceil_div(X.size, THREADS),), (THREADS,), (number, *given, _address(out), _is_wide(out))
    )


def typical_gaps(xp: Any, probe: Block, n_gaps: int) -> Array:
    assert n_gaps <= MOST_GAPS
    return _of_columns(xp, "typical_gaps", probe, np.int32(n_gaps))


def median_gaps(xp: Any, probe: Block) -> Array:
    return _of_columns(xp, "median_gaps", probe, xp.empty(probe.X.size, np.float64))


def _of_columns(xp: Any, name: str, probe: Block, extra: Any) -> Array:
    (n, d), probe = probe.X.shape, probe.map(lambda array: dense(xp, array, probe.X.dtype))
    assert n <= PROBE_ROWS
    weights, out = (
        NULL if probe.weights is None else _address(probe.weights),
        xp.empty(d, np.float64),
    )
    given = _address(probe.X), weights, _is_wide(probe.X), np.int32(n), np.int32(d)
    COLUMNS.kernel(xp, name)((d,), (THREADS,), (*given, extra, out))
    return out


def _address(array: Array) -> np.uint64:
    return np.uint64(array.data.ptr)


def _is_wide(array: Array) -> np.bool_:
    return np.bool_(array.dtype == np.float64)
