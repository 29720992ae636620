"""The neighbours pass: each row's k nearest rows, a tile of rows at a time.

One product screens all rows by |y|^2 - 2 x.y. The best few are then measured exactly, by
differences. A row for which rounding may have kept a nearer one out is done again with more.
Each backend has a screen of its own for picking and measuring those few.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from gpucluster.backend.memory import Memory, spans
from gpucluster.backend.records import Array, Record
from gpucluster.backend.threads import allowed_threads, one_blas_thread, run_tasks

SPARE = 8  # candidates beyond k
WIDEST_VECTOR = 16  # lanes: a row of scores is filled up to whole vectors


@dataclass(frozen=True, eq=False)
class Neighbours(Record):
    """Nearest first; of equals, the earlier row. No row is its own neighbour. On the host."""

    positions: np.ndarray  # (m, k)
    squares: np.ndarray  # (m, k) float64: squared distances


class Screen(Protocol):
    def measured(self, queries: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
        """Return `count` likely neighbours, their squared distances, and a bound on others."""


def nearest_rows(backend: Any, X: Array, k: int, queries: np.ndarray | None = None) -> Neighbours:
    """Find the `k` nearest other rows of each row of X, or of those at positions `queries`."""
    asked = np.arange(len(X)) if queries is None else queries
    found = Neighbours(np.empty((len(asked), k), np.int64), np.empty((len(asked), k)))
    # The product errs by less than this share of |x|^2 + |y|^2.
    rounding = 4 * float(np.finfo(X.dtype).eps) * (X.shape[1] ** 0.5 + 2)
    screen = backend.screen(X, rounding)
    doubtful, count = np.ones(len(asked), bool), k + SPARE

    def settle(count: int, tile: np.ndarray) -> None:
        positions, squares, beyond = screen.measured(asked[tile], count)
        order = np.lexsort([positions, squares], axis=1)[:, :k]
        found.positions[tile] = np.take_along_axis(positions, order, axis=1)
        found.squares[tile] = np.take_along_axis(squares, order, axis=1)
        doubtful[tile] = (found.squares[tile, -1] >= beyond) & (count < len(X) - 1)

    n_threads = 1 if backend.on_device else allowed_threads()
    budget = min(2 * backend.tile_values(), len(X) * -(-len(asked) // n_threads))
    with one_blas_thread():
        while len(open_ := np.flatnonzero(doubtful)):
            tiles = [open_[span] for span in spans(len(open_), len(X), budget)]
            run_tasks(partial(settle, min(count, len(X) - 1)), tiles, n_threads)
            count *= 4
    return found


class TensorScreen:
    """Lower bounds on squared distances, from one product."""

    def __init__(self, backend: Memory, X: Array, rounding: float) -> None:
        n, d = X.shape
        lengths = np.einsum("nd,nd->n", X, X) * (1 - rounding)
        self.targets = np.zeros((n + -n % WIDEST_VECTOR, d + 1), X.dtype)  # rows (y, |y|^2)
        self.targets[:n, :d], self.targets[:n, d] = X, lengths
        self.X, self.lengths = np.ascontiguousarray(X), lengths.astype(np.float64)
        self.budget = backend.tile_values() // 8  # to stay in cache

    def measured(self, queries: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
        """Return `count` likely neighbours, their squared distances, and a bound on others."""
        sources = self.targets[queries] * -2
        sources[:, -1] = 1
        scores = sources @ self.targets.T
        scores[np.arange(len(queries)), queries] = scores[:, len(self.X) :] = np.inf
        positions, squares, worst = self._picked(queries, scores, count)
        return positions, squares, worst + self.lengths[queries]

    def _picked(self, queries: np.ndarray, scores: np.ndarray, count: int) -> tuple[Array, ...]:
        X, positions = self.X, np.argpartition(scores, count - 1, axis=1)[:, :count]
        squares = np.empty(positions.shape)
        for span in spans(len(queries), count * X.shape[1], self.budget):
            z = X[positions[span]] - X[queries[span, None]]
            squares[span] = np.einsum("mcd,mcd->mc", z, z)
        return positions, squares, np.take_along_axis(scores, positions, axis=1).max(axis=1)
