"""How finely each column was recorded."""

import numpy as np

from gpucluster.backend.cuda.columns import median_gaps
from gpucluster.backend.records import Array
from gpucluster.data import Chunk, Rows
from gpucluster.data.summary import by_columns

RELATIVE_FLOOR = 1e-6  # the least variance of a component, in its column's squared unit


def resolution(rows: Rows) -> np.ndarray:
    """Return each column's median gap between neighbouring values; zero if it is constant.

    For integers or rounded measurements this is the step of their grid. For a continuous column
    it is far below any spread that matters.
    """
    return rows.backend.download(rows.probe(_median_gaps))


def resolution_floor(rows: Rows) -> np.ndarray:
    """Return the variances below which a component would gain by sitting on one rounded value."""
    return RELATIVE_FLOOR * rows.units**2 + (resolution(rows) / 2) ** 2


def _median_gaps(probe: Chunk) -> Array:
    if probe.backend.on_device:
        return median_gaps(probe.backend.xp, probe.block)
    # A row without weight becomes a copy of the heaviest, and so a tie.
    counted = (probe.weights > 0) | (probe.weights.max() == 0)
    positions = np.where(counted, np.arange(len(counted)), probe.weights.argmax())
    return by_columns(lambda X: steps_of(X[positions]), probe)


def steps_of(X: np.ndarray) -> np.ndarray:
    """Return the `resolution` of rows on the host. A hole counts as a tie."""
    columns = X.T.copy()
    columns.sort()
    gaps = np.fmax(np.diff(columns, prepend=columns[:, :1]), 0)
    gaps.sort()
    return gaps[np.arange(len(gaps)), ((gaps == 0).sum(axis=1) + len(X) - 1) // 2]
