"""How finely each column was recorded."""

import numpy as np

from gpucluster.data import Rows

RELATIVE_FLOOR = 1e-6  # the least variance of a component, in its column's squared unit


def resolution(rows: Rows) -> np.ndarray:
    """Return each column's median gap between neighbouring values; zero if it is constant.

    For integers or rounded measurements this is the step of their grid. For a continuous column
    it is far below any spread that matters.
    """
    return rows.backend.download(rows.probe(lambda probe: probe.backend.median_gaps(probe.block)))


def resolution_floor(rows: Rows) -> np.ndarray:
    """Return the variances below which a component would gain by sitting on one rounded value."""
    return RELATIVE_FLOOR * rows.units**2 + (resolution(rows) / 2) ** 2
