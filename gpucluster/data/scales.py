"""Whether the columns of a table share a unit."""

import numpy as np

from gpucluster.data.rows import Rows

WIDEST_RATIO = 10
"""A column of a tenth of another's spread has a hundredth of its say in a squared distance."""
MANY_COLUMNS = 32
MOST_INFLATION = 3
"""Outliers and far groups may raise a standard deviation to this many times the local scale."""


def at_least_half_a_step(spreads: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Give a rare yes the spread of a common one. By its own it would outweigh any measurement."""
    return np.maximum(spreads, steps / 2)


def spread_ratio(spreads: np.ndarray) -> float:
    """Return the widest spread over the narrowest or, of many columns, over the median.

    Vectors and images have dead dimensions and blank margins, which do no harm as they are.
    """
    spreads = spreads[spreads > 0]
    if not len(spreads):
        return 1.0
    typical = np.median(spreads) if len(spreads) >= MANY_COLUMNS else spreads.min()
    return float(spreads.max() / typical)


def share_a_unit(spreads: np.ndarray) -> bool:
    """Tell from the columns' spreads, zero for a constant one, whether to leave them unscaled.

    Of d columns one may also be sqrt(d) times the typical width, as a common word is among word
    counts: it then has no more say than all the others together.
    """
    return spread_ratio(spreads) <= max(WIDEST_RATIO, np.count_nonzero(spreads) ** 0.5)


def column_spreads(rows: Rows) -> np.ndarray:
    """Return the columns' standard deviations, as far as their local scales bear them out."""
    units, deviations = rows.units, np.sqrt(rows.summary.variance)
    return at_least_half_a_step(np.clip(deviations, units, MOST_INFLATION * units), rows.steps)


def distance_scales(rows: Rows) -> np.ndarray:
    """Return what to divide the columns by for distances: one unit for all, or each its spread."""
    units, varying = rows.units, rows.summary.variance > 0
    if rows.reading.spherical or share_a_unit(at_least_half_a_step(units, rows.steps) * varying):
        return np.full(len(units), units.max())
    return column_spreads(rows)
