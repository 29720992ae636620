"""One cuBLAS call. Unlike CuPy's `matmul`, it takes its precision as an argument."""

from typing import Any

import numpy as np

from gpucluster.backend.records import Array

# The values of cuBLAS's enumerations.
_PLAIN, _TRANSPOSED, _DEFAULT_ALGORITHM = 0, 1, -1
_DATA_TYPES = {"float32": 0, "float64": 1}
_COMPUTE_TYPES = {"float32": 68, "float64": 70}
_COMPUTE_TF32 = 77

_SCALES = {name: np.array([1, 0], name) for name in _DATA_TYPES}  # alpha and beta, on the host


def dot_products(xp: Any, A: Array, B: Array, out: Array, *, tf32: bool = False) -> None:
    """Write ``A @ B.T`` to the start of `out`. All three are contiguous, and of one dtype."""
    name, (m, d), n = A.dtype.name, A.shape, len(B)
    kind, alpha = _DATA_TYPES[name], _SCALES[name].ctypes.data
    # cuBLAS reads by columns, so it is asked for the transpose.
    xp.cuda.cublas.gemmEx(
        xp.cuda.get_cublas_handle(),
        *(_TRANSPOSED, _PLAIN, n, m, d),
        alpha,
        *(B.data.ptr, kind, d),
        *(A.data.ptr, kind, d),
        alpha + A.itemsize,
        *(out.data.ptr, kind, n),
        _COMPUTE_TF32 if tf32 else _COMPUTE_TYPES[name],
        _DEFAULT_ALGORITHM,
    )


def product_error(dtype: np.dtype, d: int, *, tf32: bool) -> float:
    """Bound the error of a dot product of length `d`, as a share of the vectors' lengths' product.

    It allows for tensor cores that cut off, rather than round, their inputs and their sums.
    """
    return 1.05 * ((d + 8) * float(np.finfo(dtype).eps) + (2 * 2.0**-10 if tf32 else 0))
