"""Find the rows that repeat another: exactly or, if many do, but for rounding."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from gpucluster.autocluster.graph import LEAST_ROWS, nearest_rows, symmetric
from gpucluster.data import Chunk

MOST_NEAR_COPIES = LEAST_ROWS - 1  # of one row, itself included; more are a group
NEAR = 1e-3  # of the way to the first row that cannot be a copy
SMALL_TABLE = 200  # rows, which are left as they are
N_PROBES, MANY = 64, 1 / 8  # the share of them with a near copy that is worth a whole pass


@dataclass(frozen=True, eq=False)
class Distinct:
    """The different rows that have weight, on the host."""

    positions: np.ndarray
    counts: np.ndarray  # of copies
    weights: np.ndarray  # of all copies

    def merged(self, keys: np.ndarray) -> "Distinct":
        """Let the first row with each key stand for all that have it."""
        _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        counts, weights = (np.bincount(which, each)[order] for each in (self.counts, self.weights))
        return Distinct(self.positions[firsts[order]], counts, weights)


def distinct_rows(chunk: Chunk, scales: np.ndarray) -> Distinct:
    """Return one row of each set of copies. `scales` divide the columns for distances."""
    backend, d = chunk.backend, len(scales)
    # Equal rows, and in practice no others, have the same sum with irrational coefficients.
    coefficients = backend.upload(np.exp(np.arange(d) / d) / scales)
    sums = ((tile.block.X * coefficients).sum(axis=1) for tile in chunk.tiles(d))
    keys = np.concatenate([backend.download(part) for part in sums])
    weights = backend.download(chunk.weights).astype(np.float64)
    (kept,) = weights.nonzero()
    distinct = Distinct(kept, np.ones(len(kept)), weights[kept]).merged(keys[kept])
    if len(distinct.positions) <= SMALL_TABLE:
        return distinct
    return _without_near_copies(distinct, chunk, scales)


def _without_near_copies(distinct: Distinct, chunk: Chunk, scales: np.ndarray) -> Distinct:
    """Merge near copies if many rows have one. Both halves would hold them, and agree by them."""
    n = len(distinct.positions)
    X = (chunk if n == len(chunk) else chunk.subset(distinct.positions)).rescaled(scales).block.X
    for asked in np.linspace(0, n - 1, N_PROBES).astype(int), None:
        near = nearest_rows(chunk.backend, X, MOST_NEAR_COPIES, asked)
        copies = near.squares < NEAR**2 * near.squares[:, -1:]
        if copies[:, 0].mean() < MANY:
            return distinct
    links = symmetric(near.positions, copies.astype(float))
    return distinct.merged(connected_components(links, directed=False)[1])
