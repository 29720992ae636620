"""The one cuBLAS call that the package makes itself. Half precision flushes subnormals."""

import ctypes

import numpy as np

from tests.backend.cuda.standin.machine import machine

DATA_TYPES = {0: np.float32, 1: np.float64, 2: np.float16}
COMBINATIONS = {(0, 0, 0, 68), (1, 1, 1, 70), (2, 2, 0, 68)}
"""Of the types of A, B and C and the type to compute in: those of cuBLAS's that are simulated."""


def handle():
    return 1000 + machine().device


def gemmEx(
    on, a_op, b_op, m, n, k, alpha, A, a_type, lda, B, b_type, ldb, beta, C, c_type, ldc, compute, _
):
    if on != handle() or (a_type, b_type, c_type, compute) not in COMBINATIONS:
        raise TypeError("gemmEx needs the current device's handle, and types that go together.")
    given, dtype = DATA_TYPES[a_type], DATA_TYPES[c_type]
    machine().traffic.launches += 1
    machine().traffic.products.append((m, n, k, given.__name__))
    left = _matrix(A, k, m, lda, given).T if a_op else _matrix(A, m, k, lda, given)
    right = _matrix(B, n, k, ldb, given).T if b_op else _matrix(B, k, n, ldb, given)
    if given == np.float16:
        left, right = (np.where(abs(x) < 2.0**-14, 0, x).astype(dtype) for x in (left, right))
    if [_matrix(scale, 1, 1, 1, dtype).item() for scale in (alpha, beta)] != [1, 0]:
        raise ValueError("Only plain products are simulated.")
    with np.errstate(all="ignore"):
        _matrix(C, m, n, ldc, dtype)[...] = left @ right


def _matrix(address, n_rows, n_columns, leading, dtype):
    """View memory as a matrix stored by columns."""
    if leading < n_rows:
        raise ValueError("The leading dimension is too short.")
    memory = (ctypes.c_char * (leading * n_columns * np.dtype(dtype).itemsize)).from_address(
        address
    )
    return np.frombuffer(memory, dtype).reshape(n_columns, leading).T[:n_rows]
