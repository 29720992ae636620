"""Arithmetic with one operand for each column of a table."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from gpucluster.backend.records import Array

Operation: TypeAlias = Literal["add", "subtract", "multiply", "divide"]

RUN_VALUES = 1024


def by_column(operation: Callable[..., Array], X: Array, operands: Array, out: Array) -> None:
    """Compute ``operation(X, operands, out=out)``, with one operand for each column.

    NumPy starts its inner loop again on every row, which for two columns takes fifteen times as
    long as the arithmetic. So short rows are laid end to end.
    """
    n_joined, done = RUN_VALUES // X.shape[1], 0
    if isinstance(X, np.ndarray) and X.flags.c_contiguous and 1 < n_joined <= len(X):
        done, shape = len(X) - len(X) % n_joined, (-1, n_joined * X.shape[1])
        operands_joined = np.tile(operands, n_joined)
        operation(X[:done].reshape(shape), operands_joined, out=out[:done].reshape(shape))
    operation(X[done:], operands, out=out[done:])
