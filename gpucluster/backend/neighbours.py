"""The neighbours pass: each row's k nearest rows, a tile of rows at a time.

One product screens all rows by |y|^2 - 2 x.y. The best few are then measured exactly, by
differences. A row for which rounding may have kept a nearer one out is done again with more.
It is all array operations, so every backend runs this one form.
"""

from dataclasses import dataclass

import numpy as np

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
    screen, open_, n_kept = _Screen(backend, X), np.arange(len(queries)), k + SPARE
    while len(open_):
        n_kept, doubtful = min(n_kept, len(X) - 1), []
        for span in spans(len(open_), len(X), 4 * backend.tile_values()):
            tile = open_[span]
            positions, beyond = screen.candidates(queries[tile], n_kept)
            squares = _squares(backend, X, queries[tile], positions)
            order = np.lexsort([positions, squares], axis=1)[:, :k]
            found.positions[tile] = np.take_along_axis(positions, order, axis=1)
            found.squares[tile] = np.take_along_axis(squares, order, axis=1)
            doubtful.append(tile[(found.squares[tile, -1] >= beyond) & (n_kept < len(X) - 1)])
        open_, n_kept = np.concatenate(doubtful), 4 * n_kept
    return found


class _Screen:
    """Lower bounds on squared distances, from one product."""

    def __init__(self, backend: Backend, X: Array) -> None:
        xp, (n, d) = backend.xp, X.shape
        # The product errs by less than this share of |x|^2 + |y|^2.
        rounding = 4 * float(np.finfo(X.dtype).eps) * (d**0.5 + 2)
        lengths = backend.download((X * X).sum(axis=1)) * (1 - rounding)
        # Rows (y, |y|^2), filled up to whole bundles with ones that are never near.
        last = np.r_[lengths, np.full(-n % BUNDLE, np.finfo(X.dtype).max)].astype(X.dtype)
        self.targets = xp.zeros((len(last), d + 1), X.dtype)
        self.targets[:n, :d], self.targets[:, d] = X, backend.upload(last)
        self.factors = backend.upload(np.r_[np.full(d, -2), 0].astype(X.dtype))
        self.backend, self.lengths = backend, lengths.astype(np.float64)

    def candidates(self, queries: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return `count` likely neighbours, and a squared distance that all others reach."""
        xp, upload = self.backend.xp, self.backend.upload
        each, own = upload(np.arange(len(queries))[:, None]), upload(queries[:, None])
        sources = self.targets[own[:, 0]] * self.factors
        sources[:, -1] = 1
        scores = sources @ self.targets.T
        scores[each, own] = np.inf
        # The best `count` rows lie in the `count` bundles whose best rows are best.
        n_bundles = len(self.targets) // BUNDLE
        best = scores.reshape(len(queries), BUNDLE, n_bundles).min(axis=1)
        bundles = xp.argpartition(best, min(count, n_bundles) - 1, axis=1)[:, :count]
        members = bundles[:, None] + upload(n_bundles * np.arange(BUNDLE)[:, None])
        members = members.reshape(len(queries), -1)
        chosen = members[each, xp.argpartition(scores[each, members], count - 1, axis=1)[:, :count]]
        worst = self.backend.download(scores[each, chosen]).max(axis=1)
        return self.backend.download(chosen), worst + self.lengths[queries]


def _squares(backend: Backend, X: Array, queries: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the ``(m, c)`` squared distances from rows to `others`, by differences."""
    xp, squares = backend.xp, np.empty(others.shape)
    budget = backend.tile_values() // (1 if backend.on_device else 8)  # to stay in cache
    for span in spans(len(queries), others.shape[1] * X.shape[1], budget):
        z = X[backend.upload(others[span])]
        z -= X[backend.upload(queries[span, None])]
        sums = (z * z).sum(axis=2) if backend.on_device else xp.einsum("mcd,mcd->mc", z, z)
        squares[span] = backend.download(sums)
    return squares
