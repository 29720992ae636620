"""Add the results of blocks wherever they meet, to a total that does not depend on the order.

A worker adds its own blocks' sums, and which blocks it holds differs from run to run. So each sum
carries its rounding error beside it (Knuth's two-sum), and the total is rounded once, at the end.
Results that are not `Sums` may not commute, so they are kept apart, and added in the rows' order.
"""

import operator
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np

from gpucluster.backend.records import Array, Sums

NUDGE = 0.618 * 2.0**-60
"""Of a total, added before it is rounded. Sums of a few floats often lie just halfway between two,
where an error of the error could decide. None lies this far from halfway but by chance."""


@dataclass(frozen=True, eq=False)
class Total:
    parts: tuple[tuple[int, Any], ...] = ()  # each with the position of its first row
    sums: Any = None
    errors: Any = None  # what `sums` lacks, if anything

    @classmethod
    def of(cls, start: int, result: Any) -> Self:
        return cls(sums=result) if isinstance(result, Sums) else cls(((start, result),))

    def __add__(self, other: Self) -> Self:
        if self.sums is None:
            return type(self)(self.parts + other.parts)
        first, second = self.sums, other.sums
        sums = first + second
        if type(first) is not type(second):  # one is over missing values, and has a further array
            zeros = sums.map(lambda array: 0 * array)
            first, second = zeros + first, zeros + second
        errors = sums.map(_error, first, second)
        for earlier in self.errors, other.errors:
            errors = errors if earlier is None else errors + earlier
        return type(self)((), sums, errors)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.parts, self.sums, _mapped(_narrowed, self.errors))

    def result(self) -> Any:
        if self.sums is None:
            ordered = sorted(self.parts, key=operator.itemgetter(0))
            return reduce(operator.add, (part for _, part in ordered))
        return self.sums if self.errors is None else self.sums.map(_rounded, self.errors)


def _error(total: Array, first: Array, second: Array) -> Array:
    """Return ``first + second - total`` exactly, where `total` is their rounded sum."""
    with np.errstate(invalid="ignore"):
        taken = total - first
        error = taken - total
        error += first
        taken -= second
        error -= taken
    return error


def _rounded(sums: np.ndarray, errors: np.ndarray) -> np.ndarray:
    if sums.dtype.kind != "f":
        return sums
    total = sums + errors
    total += _error(total, sums, errors) + NUDGE * total
    return np.where(np.isfinite(sums), total, sums)


def _narrowed(errors: Array) -> Any:
    """Shrink errors for their journey. Most have so few bits that float32 holds them, or none."""
    if not isinstance(errors, np.ndarray):
        return errors
    with np.errstate(over="ignore", under="ignore"):
        narrow = errors.astype(np.float32) if 4 * np.count_nonzero(errors) > errors.size else 0
    others = np.flatnonzero(errors != narrow)
    return errors.shape, narrow, others, errors.flat[others]


def _widened(errors: Any) -> Array:
    if not isinstance(errors, tuple):
        return errors
    shape, narrow, others, values = errors
    wide = np.full(shape, narrow, values.dtype)
    wide.flat[others] = values
    return wide


def _restored(parts: tuple, sums: Any, errors: Any) -> Total:
    return Total(parts, sums, _mapped(_widened, errors))


def _mapped(function: Any, errors: Any) -> Any:
    return None if errors is None else errors.map(function)
