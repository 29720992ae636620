"""One cuBLAS call. Unlike CuPy's `matmul`, it takes its precision as an argument."""

from typing import Any

import numpy as np

from gpucluster.backend.records import Array

# The values of cuBLAS's enumerations.
_PLAIN, _TRANSPOSED, _DEFAULT_ALGORITHM = 0, 1, -1
_DATA_TYPES = {"float32": 0, "float64": 1, "float16": 2}
_COMPUTE_TYPES = {"float32": 68, "float64": 70}

_SCALES = {name: np.array([1, 0], name) for name in _COMPUTE_TYPES}  # alpha and beta, on the host


def dot_products(xp: Any, A: Array, B: Array, out: Array) -> None:
    """Write ``A @ B.T`` to the start of `out`. All three are contiguous, and of one dtype."""
    _multiply(xp, A, B, out, A.dtype.name, A.shape[1])


def half_products(xp: Any, A: Array, B: Array, out: Array) -> None:
    """Do the same on tensor cores, for rows of float16 given as bytes. Sums are float32."""
    _multiply(xp, A, B, out, "float16", A.shape[1] // 2)


def half_product_error(d: int) -> float:
    """Bound the error of such a product of length `d`, as a fraction of its vectors' lengths'.

    It covers rounding both to float16, values flushed to zero, and tensor cores that cut off their
    sums and do not round them.
    """
    return 1.05 * (2.0**-10 + (2 * d + 16) * 2.0**-23)


def _multiply(xp: Any, A: Array, B: Array, out: Array, dtype: str, d: int) -> None:
    kind, alpha = _DATA_TYPES[dtype], _SCALES[out.dtype.name].ctypes.data
    # cuBLAS reads by columns, so it is asked for the transpose.
    xp.cuda.cublas.gemmEx(
        xp.cuda.get_cublas_handle(),
        *(_TRANSPOSED, _PLAIN, len(B), len(A), d),
        alpha,
        *(B.data.ptr, kind, d),
        *(A.data.ptr, kind, d),
        alpha + out.itemsize,
        *(out.data.ptr, _DATA_TYPES[out.dtype.name], len(B)),
        _COMPUTE_TYPES[out.dtype.name],
        _DEFAULT_ALGORITHM,
    )
