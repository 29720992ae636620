"""Condition a vector of components on one row's observed values.

The precision among the m missing values has a unit diagonal, and is factored as T D T' with T unit
lower triangular. One m x m square of vectors holds T' above its diagonal and 1 / D on it, and
later the inverse on and below it.
"""

from collections.abc import Iterator

from gpucluster.backend.simd.lanes import log2
from gpucluster.backend.simd.missing.stripes import n_lanes
from gpucluster.backend.simd.staging import (
    FLOAT64,
    Operand,
    Pointer,
    Value,
    Variable,
    filled,
    fma,
    loop,
    maximum,
    minimum,
    when,
)

MOST_UNROLLED = 3
"""Up to this many missing values have code of their own, in which no branch can be mispredicted."""
LEAST_PIVOT = 2.0**-52


class Vectors:
    """A table of vectors, with `width` of them in each line."""

    def __init__(self, values: Pointer, width: Operand = 1) -> None:
        self.values, self.width = values, width

    def at(self, line: Operand, column: Operand = 0) -> Pointer:
        return self.values + (line * self.width + column) * n_lanes()

    def __getitem__(self, index: tuple[Operand, Operand]) -> Value:
        return self.at(*index).load(0, n_lanes())

    def __setitem__(self, index: tuple[Operand, Operand], value: Value) -> None:
        self.at(*index)[0] = value


def constant(value: Operand, parts: int = 1) -> Value:
    return filled(FLOAT64, value, n_lanes(), parts)


def cases(m: Value) -> Iterator[Operand]:
    """Run the body of a ``for`` statement if `m` is positive, with it a constant if it is small."""
    for known in range(1, MOST_UNROLLED + 1):
        with when(m.equals(known)):
            yield known
    with when(m > MOST_UNROLLED):
        yield m


def solve(A: Vectors, pulls: Vectors, m: Operand) -> Value:
    """Factor A from its lower half, replace `pulls` by inverse(A) pulls, and return log2 |A|."""
    log_determinant = Variable(constant(0))
    A[0, 0] = constant(1)
    for k in loop(1, m):
        done = k - 1
        for i in loop(k, m):
            A[done, i] = factor = A[i, done] * A[done, done]
            pulls[i, 0] = fma(-factor, pulls[done, 0], pulls[i, 0])
            for j in loop(k, i + 1):
                A[i, j] = fma(-factor, A[j, done], A[i, j])
        pivot = maximum(A[k, k], LEAST_PIVOT)
        A[k, k] = 1 / pivot
        log_determinant.add(log2(pivot))
    for k in _descending(m):
        rest = Variable(pulls[k, 0] * A[k, k])
        for i in loop(k + 1, m):
            rest.add(-A[k, i], pulls[i, 0])
        pulls[k, 0] = rest
    return log_determinant


def invert(A: Vectors, m: Operand) -> None:
    """Turn the factors from `solve` into C = inverse(A), by T' C = inverse(T D)."""
    for k in _descending(m):
        variance = Variable(A[k, k])
        for i in loop(k + 1, m):
            entry = Variable(constant(0))
            for j in loop(k + 1, m):
                known = isinstance(m, int)
                below = (max(i, j), min(i, j)) if known else (maximum(i, j), minimum(i, j))
                entry.add(-A[k, j], A[below])
            A[i, k] = entry
            variance.add(-A[k, i], entry)
        A[k, k] = variance


def _descending(m: Operand) -> Iterator[Operand]:
    for step in loop(0, m):
        yield m - 1 - step
