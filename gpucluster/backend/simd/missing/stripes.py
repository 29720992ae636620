"""What both kernels are told of the rows."""

from typing import Any, NamedTuple

from gpucluster.backend.simd.compiler import processor
from gpucluster.backend.simd.staging import FLOAT64, Value, Variable, minimum, when


class Stripes(NamedTuple):
    """Rows in runs that each have sums of their own, so that threads change no bit."""

    n_rows: Any
    d: Any
    length: Any
    X: Any  # (n, d), flat
    weights: Any  # (n,) as X, or empty
    masks: Any  # (P, n) bool, flat, or empty

    def bounds(self, stripe: Value) -> tuple[Value, Value]:
        return stripe * self.length, minimum((stripe + 1) * self.length, self.n_rows)

    def weight(self, model: Value, row: Value) -> Value:
        weight = Variable(Value(FLOAT64(1)))
        with when(self.weights.size > 0):
            weight.set(self.weights[row].astype(FLOAT64))
        with when(self.masks.size > 0), when(self.masks[model * self.n_rows + row].equals(0)):
            weight.set(0)
        return Value(*weight.parts)


def n_lanes() -> int:
    return processor().vector_bytes // 8
