"""Choose the subspace in which `candidates` bounds distances.

It decides only how much work is skipped, never a label or a bit of a sum.
"""

from typing import NamedTuple

import numpy as np

from gpucluster.backend.simd.frame import ROW_MULTIPLE

RANKS = tuple(ROW_MULTIPLE * multiple for multiple in (1, 2, 3, 4, 6))
MOST_WORK = 0.7
"""The share of a whole product's multiply-adds above which a rank is not worth trying."""
MEASURE_COST = 12
"""Multiply-adds in a product that take as long as one in a single distance, read from memory."""
AXES_ROWS, WIDEST_GRAM = 2048, 1024
RENEWAL = 64
"""The axes are found again whenever the rows seen have grown by this factor."""
TRIAL_ROWS = 32


class Reduction(NamedTuple):
    basis: np.ndarray  # (d, rank), orthonormal; with no columns, vectors are taken whole
    factors: np.ndarray  # (K, rank + 1): y_c and t_c; or the (K, d) centres
    slack: float


class Subspace:
    """Keeps the leading axes of the rows that it is shown, once enough have come to repay them."""

    def __init__(self) -> None:
        self._axes = np.empty((0, 0))
        self._n_seen, self._n_due = 0, 2 * AXES_ROWS

    def reduce(
        self, X: np.ndarray, rows: np.ndarray, points: np.ndarray, norms: np.ndarray
    ) -> Reduction:
        """Return the reduction of `points` that a few of the rows show to cost least."""
        K, d = points.shape
        best, least = Reduction(X[:0].T, points, _slack(X, 0)), K * d
        ranks = [rank for rank in RANKS if rank * (K + d) <= MOST_WORK * K * d]
        if not ranks or len(rows) < K or not np.isfinite(norms).all():
            return best
        self._look_at(X, rows)
        axes = self._axes
        if len(axes) != d or axes.dtype != X.dtype:
            return best
        trial = X[_spread(rows, TRIAL_ROWS)]
        own, nearest = np.einsum("nd,nd->n", trial, trial), (norms / 2 - trial @ points.T).min(1)
        y_x, y_c = trial @ axes, points[:, :0]
        for rank in ranks:
            if rank > axes.shape[1] or rank * (K + d) >= least:
                break
            y_c, slack = np.hstack([y_c, points @ axes[:, y_c.shape[1] : rank]]), _slack(X, rank)
            factors = _with_rest(y_c, norms, slack)
            bounds = norms * ((1 - slack) / 2) - _with_rest(y_x[:, :rank], own, slack) @ factors.T
            n_measured = np.count_nonzero(bounds <= (nearest + slack * own)[:, None]) / len(trial)
            if (work := rank * (K + d) + MEASURE_COST * d * (n_measured - 1)) < least:
                best, least = Reduction(axes[:, :rank], factors, slack), work
        return best

    def _look_at(self, X: np.ndarray, rows: np.ndarray) -> None:
        self._n_seen += len(rows)
        if self._n_seen >= self._n_due:
            self._n_due = RENEWAL * self._n_seen
            count = AXES_ROWS if X.shape[1] <= WIDEST_GRAM else WIDEST_GRAM
            rank = max(rank for rank in (0, *RANKS) if rank <= MOST_WORK * X.shape[1])
            self._axes = _principal_axes(X[_spread(rows, count)], rank)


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
