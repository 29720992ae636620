"""The adjusted Rand index of every two partitions of a population, by one matrix product.

The index counts the pairs of rows that two partitions both keep together. Over a fixed list of
pairs, a partition is a vector of zeros and ones, and that count is an inner product. The list is a
weighted sample that favours pairs which are often together, as small groups have so few.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

N_PAIRS = 12_000


@dataclass(frozen=True, eq=False)
class Pairs:
    rows: np.ndarray  # (2, M)
    weights: np.ndarray  # (M,), which add up to 1

    @classmethod
    def draw(cls, levels: np.ndarray, rng: np.random.Generator) -> Self:
        """Line the rows up by their ``(R, n)`` groups, from fine to coarse, and pair near ones."""
        n = levels.shape[1]
        if n * (n - 1) // 2 <= N_PAIRS:
            rows = np.array(np.triu_indices(n, 1))
            return cls(rows, np.full(rows.shape[1], 1 / rows.shape[1], np.float32))
        order, firsts = np.lexsort([rng.permutation(n), *levels]), np.arange(N_PAIRS) % n
        steps = ((n // 2 + 1) ** ((rng.permutation(N_PAIRS) + 0.5) / N_PAIRS)).astype(int)
        firsts = rng.permutation(n)[firsts]
        weights = 1 / np.log1p(1 / steps)  # a step's chance is its share of the logarithms
        return cls(
            order[[firsts, (firsts + steps) % n]], (weights / weights.sum()).astype(np.float32)
        )

    def adjusted_rand(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the ``(A, B)`` indices between two populations; 0 where both have one group."""
        in_a, in_b = self._together(a), self._together(b)
        both, share_a, share_b = (
            (in_a.T * self.weights) @ in_b,
            self.weights @ in_a,
            self.weights @ in_b,
        )
        by_chance = np.outer(share_a, share_b)
        return (both - by_chance) / np.maximum((share_a[:, None] + share_b) / 2 - by_chance, 1e-6)

    def _together(self, population: np.ndarray) -> np.ndarray:
        one, other = np.ascontiguousarray(population.T)[self.rows]
        return (one == other).astype(np.float32)
