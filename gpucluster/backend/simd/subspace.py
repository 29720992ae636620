"""Choose the subspace in which `candidates` bounds distances.

It decides only how much work is skipped, never a label or a bit of a sum.
"""

from typing import NamedTuple

import numpy as np

from gpucluster.backend.simd.frame import ROW_MULTIPLE, round_up
from gpucluster.backend.simd.threads import allowed_threads, run_tasks
from gpucluster.backend.tensor import spans

RANKS = tuple(ROW_MULTIPLE * multiple for multiple in (1, 2, 3, 4, 6))
MOST_WORK = 0.85
"""The share of a whole product's multiply-adds above which a rank is not worth trying."""
MEASURE_COST = 10
"""Multiply-adds in a product that take as long as one in a single distance, read from memory."""
AXES_ROWS, WIDEST_GRAM = 2048, 1024
RENEWAL = 64
"""The axes are found again whenever the rows seen have grown by this factor."""
TRIAL_ROWS = 32
FEWEST_CENTRES = 192
"""Fewer do not repay finding the axes."""
KEPT_BYTES = 256 << 20


class Reduction(NamedTuple):
    basis: np.ndarray  # (d, rank), orthonormal; with no columns, vectors are taken whole
    projected: np.ndarray  # (n, at least rank + 1): each row's |x|^2 and y; empty if not kept
    factors: np.ndarray  # (K, rank + 1): y_c and t_c; or the (K, d) centres
    slack: float


class Subspace:
    """The leading axes of the rows, and the projection of a block that is searched repeatedly.

    A block is known by its address. It is held, so no other can take that, and is never written to.
    """

    def __init__(self, n_threads: int | None) -> None:
        self._n_threads, self._n_seen, self._n_due = n_threads, 0, 0
        self._form: tuple[int, np.dtype] | None = None
        self._axes = self._block = self._projected = np.empty((0, 0))

    def reduce(
        self,
        X: np.ndarray,
        rows: np.ndarray,
        to_beat: np.ndarray,
        points: np.ndarray,
        norms: np.ndarray,
    ) -> Reduction:
        """Return the reduction of `points` that a few of the `rows` show to cost least.

        `to_beat` is about the squared distance from each row of X to its present centre.
        """
        K, d = points.shape
        best, columns = Reduction(X[:0].T, X[:0], points, _slack(X, 0)), round_up(K, ROW_MULTIPLE)
        if len(rows) < K or not np.isfinite(norms).all():
            return best
        if K >= FEWEST_CENTRES:
            self._look_at(X, rows)
        axes, least = self._axes, MOST_WORK * columns * d
        if len(axes) != d or axes.dtype != X.dtype:
            return best
        projected = self._projected if same_block(X, self._block) else X[:0]
        per_rank = columns + (0 if len(projected) else d)
        few = _spread(rows, TRIAL_ROWS)
        trial, y_c = X[few], points[:, :0]
        own, y_x = np.einsum("nd,nd->n", trial, trial), trial @ axes
        nearest = np.minimum((norms / 2 - trial @ points.T).min(1), (abs(to_beat[few]) - own) / 2)
        for rank in RANKS:
            if rank > axes.shape[1] or rank * per_rank >= least:
                break
            y_c, slack = np.hstack([y_c, points @ axes[:, y_c.shape[1] : rank]]), _slack(X, rank)
            factors = _with_rest(y_c, norms, slack)
            bounds = norms * ((1 - slack) / 2) - _with_rest(y_x[:, :rank], own, slack) @ factors.T
            counts = np.count_nonzero(bounds <= (nearest + slack * own)[:, None], axis=1)
            work = rank * per_rank + MEASURE_COST * d * np.maximum(counts - 1, 0).mean()
            if work < least:
                best, least = Reduction(axes[:, :rank], projected, factors, slack), work
        if best.basis.size:
            self._keep(X)
        return best

    def _look_at(self, X: np.ndarray, rows: np.ndarray) -> None:
        if self._form != (form := (X.shape[1], X.dtype)):
            self._form, self._n_seen, self._n_due = form, 0, 2 * AXES_ROWS
        self._n_seen += len(rows)
        if self._n_seen >= self._n_due:
            self._n_due = RENEWAL * self._n_seen
            count = AXES_ROWS if X.shape[1] <= WIDEST_GRAM else WIDEST_GRAM
            rank = max(rank for rank in (0, *RANKS) if 2 * rank <= X.shape[1])
            self._axes = _principal_axes(X[_spread(rows, count)], rank)
            self._projected = np.empty((0, 0))

    def _keep(self, X: np.ndarray) -> None:
        """Project a block that has come a second time. A part of it does not displace it."""
        if not same_block(X, self._block):
            if len(X) >= len(self._block):
                self._block, self._projected = X, X[:0]
        elif not len(self._projected) and len(X) * self._axes[0].nbytes <= KEPT_BYTES:
            projected = np.empty((len(X), 1 + self._axes.shape[1]), X.dtype)

            def project(rows: slice) -> None:
                projected[rows, 0] = np.einsum("nd,nd->n", X[rows], X[rows])
                projected[rows, 1:] = X[rows] @ self._axes

            run_tasks(project, spans(len(X), 1, AXES_ROWS), self._n_threads or allowed_threads())
            self._projected = projected


def same_block(X: np.ndarray, other: np.ndarray) -> bool:
    return X.__array_interface__ == other.__array_interface__


def _spread(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(np.int64)]


def _principal_axes(rows: np.ndarray, rank: int) -> np.ndarray:
    """Return up to `rank` axes, widest first, from the smaller of the two Gram matrices."""
    rows, tall = rows / (abs(rows).max() or 1), len(rows) >= rows.shape[1]
    leading = np.linalg.eigh(rows.T @ rows if tall else rows @ rows.T)[1][:, ::-1][:, :rank]
    axes = leading if tall else np.linalg.qr((rows.T @ leading).astype(np.float64))[0]
    return np.ascontiguousarray(axes, rows.dtype)


def _slack(X: np.ndarray, rank: int) -> float:
    """Bound the rounding in a score, as a share of (|x|^2 + |c|^2) / 2.

    Each coordinate of y is a sum of d terms, so y errs by at most d eps sqrt(rank) / 2 of the
    vector's length. The products and the squared lengths add less than 2 d eps.
    """
    return (rank**0.5 + 2) * (X.shape[1] + 8) * float(np.finfo(X.dtype).eps)


def _with_rest(y: np.ndarray, norms: np.ndarray, slack: float) -> np.ndarray:
    """Append to each y an upper bound on the length of the rest of its vector."""
    rest = np.maximum(norms - np.einsum("kr,kr->k", y, y), 0) + slack * norms
    return np.column_stack([y, np.sqrt(rest)])
