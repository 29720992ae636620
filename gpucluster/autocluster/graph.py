"""The neighbour graph: an arc from each row to its r-th nearest, of weight 1 / r.

Ranks, unlike distances, mean the same in dense and in sparse regions, and in any dimension.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from gpucluster.backend import Backend
from gpucluster.backend.neighbours import Neighbours
from gpucluster.backend.records import Array
from gpucluster.data.chunk import product

N_ARCS = 15
N_LISTED = 40  # enough to find nearly every row's arcs within half of the rows
N_FOR_DIMENSION = 20
FAR = 3
"""An arc is far if it is this many times as long as its target's longest."""
LEAST_ROWS = 8  # of a group that far arcs set apart


@dataclass(frozen=True, eq=False)
class Graph:
    backend: Backend
    targets: np.ndarray  # (n, listed): each row's neighbours, nearest first
    usable: np.ndarray  # (n, listed) bool
    dimension: float  # of the rows, at the scale of their neighbours
    whitener: np.ndarray | None = None  # (d, d): distances are those of X @ whitener

    @classmethod
    def of(cls, backend: Backend, X: Array, whitener: np.ndarray | None = None) -> Self:
        """Link at least two rows."""
        X = X if whitener is None else product(backend, X, whitener)
        near = nearest_rows(backend, X, min(N_LISTED, len(X) - 1))
        usable = ~_between_far_groups(near)
        return cls(backend, near.positions, usable, _dimension(near.squares), whitener)

    def __len__(self) -> int:
        return len(self.targets)

    @property
    def hubness(self) -> float:
        """The share of arcs that would have to move for every row to be the target of as many.

        This is the Robin Hood index (Feldbauer and Flexer). It is about 0.2 in a few dimensions.
        """
        targets = self.targets[:, :N_ARCS]
        counts = np.bincount(targets.ravel(), minlength=len(self))
        return float(np.maximum(counts - targets.shape[1], 0).sum() / targets.size)

    def arcs(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the arcs from every row to the rows of a mask: ``(n, k)`` targets and weights."""
        k = int(np.clip(len(self) // 8, 1, N_ARCS))  # a small table has small groups
        allowed, size = members[self.targets] & self.usable, self.targets.size
        places = np.arange(size, dtype=np.int32).reshape(allowed.shape) + np.int32(size) * ~allowed
        chosen = np.sort(places, axis=1)[:, :k]
        return self.targets.take(chosen, mode="wrap"), (chosen < size) / np.arange(1, k + 1)


def nearest_rows(backend: Backend, X: Array, k: int, asked: np.ndarray | None = None) -> Neighbours:
    queries = None if asked is None else backend.take(X, backend.upload(asked))
    return backend.nearest_rows(X, k, queries, asked).map(backend.download)


def neighbours_reach(n_rows: int, n_features: int) -> float:
    """Return about how far a row's arcs reach, among rows whose columns have a spread of 1."""
    return (N_ARCS / n_rows) ** (1 / n_features)


def symmetric(targets: np.ndarray, weights: np.ndarray) -> csr_array:
    """Return the matrix of edges, each of which weighs the sum of its two arcs."""
    n, k = targets.shape
    starts = np.arange(0, n * k + 1, k, dtype=np.int32)
    arcs = csr_array((weights.ravel(), targets.astype(np.int32).ravel(), starts), (n, n))
    return arcs + arcs.T


def _between_far_groups(near: Neighbours) -> np.ndarray:
    """Mark the arcs that lead from one group to another, where all such arcs are far.

    A small, distant group has to fill its lists with strangers. A stray row keeps its arcs.
    """
    far = near.squares > FAR**2 * near.squares[near.positions, -1]
    parts = connected_components(symmetric(near.positions, 1.0 - far), directed=False)[1]
    large = np.bincount(parts)[parts] >= LEAST_ROWS
    return (parts[:, None] != parts[near.positions]) & large[:, None] & large[near.positions]


def _dimension(squares: np.ndarray) -> float:
    """Estimate the dimension from how distances grow with rank (Levina and Bickel).

    The median of the rows' own estimates is taken, as a few near copies would sink their mean.
    """
    squares = squares[squares[:, 0] > 0, :N_FOR_DIMENSION]
    growth = np.log(squares[:, -1:] / squares[:, :-1]).sum(axis=1)
    typical = np.median(growth) if len(growth) else 0
    # Each row's is a gamma variable, whose median is a third below its mean.
    return float(2 * (squares.shape[1] - 4 / 3) / typical) if typical > 0 else np.inf
