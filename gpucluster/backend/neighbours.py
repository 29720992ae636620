"""The neighbours pass: each row's k nearest rows, a tile of rows at a time.

One product screens all rows by |y|^2 - 2 x.y. The best few are then measured exactly, by
differences. A row for which rounding may have kept a nearer one out is done again with more.
A device makes its selection by a kernel; the host by array operations.
"""

from dataclasses import dataclass

import numpy as np

from gpucluster.backend.cuda.selection import DeviceScreen
from gpucluster.backend.interface import Backend
from gpucluster.backend.records import Array, Record
from gpucluster.backend.tensor import spans

SPARE = 8  # candidates beyond k
BUNDLE = 8  # rows that the screen first judges by the best among them


@dataclass(frozen=True, eq=False)
class Neighbours(Record):
    """Nearest first; of equals, the earlier row. No row is its own neighbour. On the host."""

    positions: np.ndarray  # (m, k)
    squares: np.ndarray  # (m, k) float64: squared distances


def nearest_rows(
    backend: Backend, X: Array, k: int, queries: np.ndarray | None = None
) -> Neighbours:
    """Find the `k` nearest other rows of each row of X, or of those at positions `queries`."""
    queries = np.arange(len(X)) if queries is None else queries
    found = Neighbours(np.empty((len(queries), k), np.int64), np.empty((len(queries), k)))
    # The product errs by less than this share of |x|^2 + |y|^2.
    rounding = 4 * float(np.finfo(X.dtype).eps) * (X.shape[1] ** 0.5 + 2)
    screen = (DeviceScreen if backend.on_device else _Screen)(backend, X, rounding)
    open_, n_kept = np.arange(len(queries)), k + SPARE
    while len(open_):
        n_kept, doubtful = min(n_kept, len(X) - 1), []
        for span in spans(len(open_), len(X), 4 * backend.tile_values()):
            tile = open_[span]
            positions, squares, beyond = screen.measured(queries[tile], n_kept)
            order = np.lexsort([positions, squares], axis=1)[:, :k]
            found.positions[tile] = np.take_along_axis(positions, order, axis=1)
            found.squares[tile] = np.take_along_axis(squares, order, axis=1)
            doubtful.append(tile[(found.squares[tile, -1] >= beyond) & (n_kept < len(X) - 1)])
        open_, n_kept = np.concatenate(doubtful), 4 * n_kept
    return found


class _Screen:
    """Lower bounds on squared distances, from one product."""

    def __init__(self, backend: Backend, X: Array, rounding: float) -> None:
        n, d = X.shape
        lengths = (X * X).sum(axis=1) * (1 - rounding)
        # Rows (y, |y|^2), filled up to whole bundles with ones that are never near.
        last = np.r_[lengths, np.full(-n % BUNDLE, np.finfo(X.dtype).max)].astype(X.dtype)
        self.targets = np.zeros((len(last), d + 1), X.dtype)
        self.targets[:n, :d], self.targets[:, d] = X, last
        self.X, self.lengths = X, lengths.astype(np.float64)
        self.budget = backend.tile_values() // 8  # to stay in cache

    def measured(self, queries: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
        """Return `count` likely neighbours, their squared distances, and a bound on others."""
        each = np.arange(len(queries))[:, None]
        sources = self.targets[queries] * -2
        sources[:, -1] = 1
        scores = sources @ self.targets.T
        scores[each, queries[:, None]] = np.inf
        # The best `count` rows lie in the `count` bundles whose best rows are best.
        n_bundles = len(self.targets) // BUNDLE
        best = scores.reshape(len(queries), BUNDLE, n_bundles).min(axis=1)
        bundles = np.argpartition(best, min(count, n_bundles) - 1, axis=1)[:, :count]
        members = bundles[:, None] + n_bundles * np.arange(BUNDLE)[:, None]
        members = members.reshape(len(queries), -1)
        chosen = members[each, np.argpartition(scores[each, members], count - 1, axis=1)[:, :count]]
        beyond = scores[each, chosen].max(axis=1) + self.lengths[queries]
        return chosen, self._squares(queries, chosen), beyond

    def _squares(self, queries: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the ``(m, c)`` squared distances from rows to `others`, by differences."""
        X, squares = self.X, np.empty(others.shape)
        for span in spans(len(queries), others.shape[1] * X.shape[1], self.budget):
            z = X[others[span]]
            z -= X[queries[span, None]]
            squares[span] = np.einsum("mcd,mcd->mc", z, z)
        return squares
