"""Take out of the rows what ties would add to the evidence for groups.

A repeated row is one piece of evidence, whether it is repeated by copies or by its weight. A value
on a coarse grid stands for its whole step, and a pile of zeros for the gap beside it, or
those gaps would be valleys.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpucluster.backend import Backend
from gpucluster.backend.records import Array
from gpucluster.data import Chunk

N_PROBES = 64
PILE = 16  # a value is a pile if one row in so many has it
MOST_COLUMNS = 64  # beyond which no column's pile can divide the rows


@dataclass(frozen=True, eq=False)
class Distinct:
    """The different rows that have weight. The arrays are on the host."""

    positions: np.ndarray
    counts: np.ndarray  # of copies
    weights: np.ndarray  # of all copies

    @classmethod
    def of(cls, chunk: Chunk, scales: np.ndarray) -> Self:
        """Find the first of each set of equal rows. `scales` are about the columns' spreads."""
        backend, d = chunk.backend, len(scales)
        # Equal rows, and in practice no others, have the same sum with irrational coefficients.
        coefficients = backend.upload(np.exp(np.arange(d) / d) / scales)
        sums = ((tile.block.X * coefficients).sum(axis=1) for tile in chunk.tiles(d))
        keys = np.concatenate([backend.download(part) for part in sums])
        weights = backend.download(chunk.weights).astype(np.float64)
        (kept,) = weights.nonzero()
        _, firsts, which = np.unique(keys[kept], return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        return cls(
            kept[firsts[order]], np.bincount(which)[order], np.bincount(which, weights[kept])[order]
        )


@dataclass(frozen=True, eq=False)
class Ties:
    """What the tied values of each column stand for, among scaled rows."""

    steps: np.ndarray  # (d,) of the columns' grids
    piles: np.ndarray  # (d,) each column's commonest value, such as a zero or a cap
    gaps: np.ndarray  # (d,) from there to the other values; 0 if the value is not common
    spreads: np.ndarray  # (d,) of the columns, in which a view may measure them

    @classmethod
    def of(cls, X: np.ndarray, steps: np.ndarray, spreads: np.ndarray) -> Self:
        piles, gaps = np.zeros((2, X.shape[1]))
        for j in range(X.shape[1] if X.shape[1] <= MOST_COLUMNS else 0):
            values, counts = np.unique(X[:, j], return_counts=True)
            piles[j], size = values[counts.argmax()], counts.max()
            if len(X) > size > max(len(X) / PILE, 2):
                gaps[j] = np.sort(abs(X[:, j] - piles[j]))[min(size + size // PILE, len(X) - 1)]
        return cls(steps, piles, gaps, spreads)

    def coarse(self, backend: Backend, X: Array) -> Self:
        """Keep the steps and the gaps that are long enough to part nearest neighbours in X."""
        if len(X) < 2:
            return replace(self, steps=0 * self.steps, gaps=0 * self.gaps)
        probes = np.unique(np.linspace(0, len(X) - 1, N_PROBES).astype(int))
        X = backend.by_column(
            "divide", X, backend.upload(self.spreads.astype(np.float64)), backend.xp.empty_like(X)
        )
        near = backend.nearest_rows(X, 1, backend.take(X, backend.upload(probes)), probes)
        reach = 0.99 * self.spreads * np.sqrt(np.median(backend.download(near.squares)))
        steps = self.steps * (self.steps >= reach)
        return replace(self, steps=steps, gaps=self.gaps * (self.gaps >= reach) * (steps == 0))

    def spread(self, backend: Backend, X: Array, rng: np.random.Generator) -> Array:
        """Move each value at random within its step, and each value of a pile across its gap."""
        if not (self.steps.any() or self.gaps.any()):
            return X
        steps, piles, gaps = (
            backend.upload(each.astype(np.float32)) for each in (self.steps, self.piles, self.gaps)
        )
        widths = steps + 2 * gaps * (abs(X - piles) <= 1e-4 * gaps)
        return X + widths * backend.upload(rng.random(X.shape, np.float32) - 0.5)
