"""Starts that suit size limits: centres leave clusters that are too small, to split large ones.

Prices could only drag them there through the clusters in between.
"""

import numpy as np

from gpucluster.backend.records import Centres
from gpucluster.data import Rows
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import lloyd
from gpucluster.solvers.sizes.prices import Limits

MOST_ROUNDS, STEPS = 6, 3
RATIO = 2.5
"""A centre moves only to a cluster this much larger, whose halves are still clearly larger."""
NUDGE = 0.01
"""It stops this share of its way short, so that the next step divides that cluster."""


def spread_by_size(rows: Rows, starts: Centres, limits: Limits, tol: float | None) -> Centres:
    """Alternate a few plain steps with moves of centres, until no move would even out the sizes."""
    centres = starts
    for _ in range(MOST_ROUNDS):
        centres = lloyd(rows, centres, Schedule(STEPS, tol)).state.map(rows.backend.download)
        sizes = rows.backend.download(rows.assign(centres).moments.counts)
        if not sum(_relocate(*model, limits) for model in zip(centres.points, sizes, strict=True)):
            break
    return centres


def _relocate(points: np.ndarray, sizes: np.ndarray, limits: Limits) -> int:
    """Move the centres of the smallest clusters beside those of the largest, and count them."""
    order, busy, n_moved = np.argsort(sizes, kind="stable"), np.zeros(len(sizes), bool), 0
    for small in order:
        large = order[-1 - n_moved]
        within = limits.least <= sizes[small] and sizes[large] <= limits.most
        if within or sizes[large] <= RATIO * sizes[small]:
            break
        squares = ((points - points[small]) ** 2).sum(axis=1)
        squares[small] = np.inf
        heir = squares.argmin()  # which is likely to take its rows
        if busy[small] or busy[heir]:
            continue
        busy[[small, heir]], n_moved = True, n_moved + 1
        points[small] = points[large] + NUDGE * (points[small] - points[large])
    return n_moved
