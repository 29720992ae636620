"""The one cuBLAS call that the package makes itself. TF32 cuts its inputs off at ten bits."""

import ctypes

import numpy as np

from tests.backend.cuda.standin.machine import machine

DATA_TYPES = {0: np.float32, 1: np.float64}
COMPUTE_TYPES = {68: np.float32, 70: np.float64, 77: np.float32}
TF32 = 77


def handle():
    return 1000 + machine().device


def gemmEx(
    on, a_op, b_op, m, n, k, alpha, A, a_type, lda, B, b_type, ldb, beta, C, c_type, ldc, compute, _
):
    dtype = COMPUTE_TYPES[compute]
    if on != handle() or {DATA_TYPES[each] for each in (a_type, b_type, c_type)} != {dtype}:
        raise TypeError("gemmEx needs the current device's handle, and one dtype.")
    machine().traffic.launches += 1
    machine().traffic.products.append((m, n, k, compute == TF32))
    left = _matrix(A, k, m, lda, dtype).T if a_op else _matrix(A, m, k, lda, dtype)
    right = _matrix(B, n, k, ldb, dtype).T if b_op else _matrix(B, k, n, ldb, dtype)
    if compute == TF32:
        left, right = ((side.view(np.int32) & -(1 << 13)).view(dtype) for side in (left, right))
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
