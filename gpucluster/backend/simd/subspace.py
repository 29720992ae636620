"""Choose the axes, and the number of stages, with which `candidates` bounds distances.

That decides only how much work is skipped, never a label or a bit of a sum.
"""

from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from gpucluster.backend.simd.frame import round_up
from gpucluster.backend.simd.outlines import STAGE_AXES, STAGE_VALUES, Axes, slack_of, stage_factors
from gpucluster.backend.simd.panels import Precision

MOST_STAGES = 6
MOST_WORK = 0.85
"""The share of a whole product's multiply-adds above which stages are not worth trying."""
MEASURE_COST, READ_COST = 12, 16
"""Multiply-adds in a product that take as long as one in a single distance, or reading a value."""
AXES_ROWS, WIDEST_GRAM = 2048, 1024
RENEWAL = 64
"""The axes are found again whenever the rows seen have grown by this factor."""
TRIAL_ROWS = 32
FEWEST_GROUPED, POWER_STEPS = 1 << 15, 3
"""Fewer rows do not repay sorting the centres into panels of neighbours."""
FEWEST_CENTRES = 192
"""Fewer do not repay finding the axes."""


class Reduction(NamedTuple):
    """Centres, as the search takes them."""

    axes: Axes | None  # None for whole vectors
    order: np.ndarray  # (K,): the centre in each column
    factors: np.ndarray  # (K, stages, depth), from `stage_factors`; or (K, 1, d): minus the centres
    slack: float


class Subspace:
    """Finds the leading axes of the rows that it sees. Callers take turns."""

    def __init__(self, n_threads: int | None) -> None:
        self._n_threads, self._n_seen, self._n_due = n_threads, 0, 0
        self._form: tuple[int, np.dtype] | None = None
        self._axes: Axes | None = None

    def reduce(
        self, X: np.ndarray, rows: np.ndarray, to_beat: np.ndarray, points: np.ndarray
    ) -> Reduction:
        """Return the reduction of `points` that a few of the `rows` show to cost least.

        `to_beat` is about the squared distance from each row of X to its present centre.
        """
        (K, d), order = points.shape, np.arange(len(points))
        if len(rows) >= K >= FEWEST_CENTRES:
            self._look_at(X, rows)
        if len(rows) >= K and (axes := self._axes) and self._form == (d, X.dtype):
            outlines, few = axes.outlines(points, order), _spread(rows, TRIAL_ROWS)
            if np.isfinite(outlines).all():
                columns = order
                if len(rows) >= FEWEST_GROUPED:
                    columns = _grouped(outlines[:, 1:STAGE_VALUES], Precision(X.dtype.name).panel)
                exact = (outlines[:, 0] / 2 - X[few] @ points.T)[:, columns]
                halves, factors = outlines[columns, 0] / 2, stage_factors(outlines[columns])
                trial = _Trial(axes.outlines(X, few), abs(to_beat[few]), exact, halves, factors)
                works = trial.works(d, axes.slack)
                if not axes.knows(X):
                    works += d * STAGE_AXES * np.arange(1, len(works) + 1)
                if works.min() < MOST_WORK * round_up(K, STAGE_AXES) * d:
                    return Reduction(axes, columns, factors[:, : works.argmin() + 1], axes.slack)
        return Reduction(None, order, -points[:, None], slack_of(X, 0))

    def _look_at(self, X: np.ndarray, rows: np.ndarray) -> None:
        d = X.shape[1]
        if self._form != (d, X.dtype):
            self._form, self._axes, self._n_seen, self._n_due = (d, X.dtype), None, 0, 2 * AXES_ROWS
        self._n_seen += len(rows)
        if self._n_seen >= self._n_due:
            self._n_due = RENEWAL * self._n_seen
            sample = X[_spread(rows, AXES_ROWS if d <= WIDEST_GRAM else WIDEST_GRAM)]
            if n_stages := min(MOST_STAGES, min(d // 2, len(sample)) // STAGE_AXES):
                self._axes = Axes(_principal_axes(sample, n_stages * STAGE_AXES), self._n_threads)


class _Trial(NamedTuple):
    """The search for a few rows, in arrays."""

    outlines: np.ndarray  # (m, width)
    to_beat: np.ndarray  # (m,)
    exact: np.ndarray  # (m, K): the scores with no bound in them
    halves: np.ndarray  # (K,)
    factors: np.ndarray  # (K, stages, depth)

    def works(self, d: int, slack: float) -> np.ndarray:
        """Return the multiply-adds that a row would take with each number of stages."""
        (K, n_stages, depth), panel = self.factors.shape, Precision(self.exact.dtype.name).panel
        starts, own = np.arange(0, K, panel), self.outlines[:, :1]
        offers = (self.to_beat[:, None] - own) / 2, np.minimum.reduceat(self.exact, starts, axis=1)
        bars = np.minimum.accumulate(np.hstack(offers), axis=1) + slack * own
        before, after = bars[:, :-1], bars[:, 1:].repeat(panel, axis=1)[:, :K]
        scores, n_running = self.halves * (1 - slack), float(len(starts))
        works, products = np.empty(n_stages), 0.0
        for stage in range(n_stages):
            stretch = self.outlines[:, stage * STAGE_VALUES :][:, :depth]
            scores = scores + stretch @ self.factors[:, stage].T
            products += (n_running * panel + READ_COST) * depth
            n_running = (np.minimum.reduceat(scores, starts, axis=1) <= before).sum() / len(own)
            n_needless = np.count_nonzero((scores <= after) & (self.exact > after)) / len(own)
            works[stage] = products + MEASURE_COST * d * n_needless
        return works


def _grouped(points: np.ndarray, size: int) -> np.ndarray:
    """Return an order in which each run of `size` points lies together, so that few are near a row.

    Points are halved along their widest direction, again and again. The runs of two halves
    alternate, so that a row which has no centre yet soon meets a near one.
    """

    def runs(some: np.ndarray) -> list[np.ndarray]:
        if len(some) <= size:
            return [some]
        centred = points[some] - points[some].mean(axis=0)
        centred /= abs(centred).max() or 1
        along = centred[:, 0]
        for _ in range(POWER_STEPS):
            along = centred @ (along @ centred / len(some))
        halves = np.split(some[np.argsort(along)], [round_up(len(some), size) // size // 2 * size])
        pairs = zip_longest(*map(runs, halves))
        return [run for pair in pairs for run in pair if run is not None]

    return np.concatenate(sorted(runs(np.arange(len(points))), key=len, reverse=True))


def _spread(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(np.int64)]


def _principal_axes(rows: np.ndarray, rank: int) -> np.ndarray:
    """Return up to `rank` axes, widest first, from the smaller of the two Gram matrices."""
    rows, tall = rows / (abs(rows).max() or 1), len(rows) >= rows.shape[1]
    leading = np.linalg.eigh(rows.T @ rows if tall else rows @ rows.T)[1][:, ::-1][:, :rank]
    axes = leading if tall else np.linalg.qr((rows.T @ leading).astype(np.float64))[0]
    return np.ascontiguousarray(axes, rows.dtype)
