"""How finely each column was recorded."""

import numpy as np

from gpucluster.data import Rows

RELATIVE_FLOOR = 1e-6  # the least variance of a component, in its column's squared unit


def resolution_floor(rows: Rows) -> np.ndarray:
    """Return the variances below which a component would gain by sitting on one rounded value."""
    return RELATIVE_FLOOR * rows.units**2 + (rows.steps / 2) ** 2
