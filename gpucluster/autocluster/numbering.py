"""Give the groups of a new fit the numbers that they had in the last."""

import numpy as np
from scipy.sparse import csr_array


def kept_numbers(
    old_groups: np.ndarray,
    old_weights: np.ndarray,
    old_in_new: np.ndarray,
    new_groups: np.ndarray,
    new_weights: np.ndarray,
    new_in_old: np.ndarray,
    n_used: int,
) -> np.ndarray:
    """Return each new group's number, given where each fit's components lie in the other fit.

    A group is still there if it lies mostly in one new group, and that one mostly in it.
    """
    forward, back = (
        _homes(old_groups, old_weights, old_in_new, n_used),
        _homes(new_groups, new_weights, new_in_old, new_groups.max() + 1),
    )
    same = (back >= 0) & (forward[back] == np.arange(len(back)))
    return np.where(same, back, n_used + (~same).cumsum() - 1)


def _homes(
    groups: np.ndarray, weights: np.ndarray, placed: np.ndarray, n_groups: int
) -> np.ndarray:
    """Return for each group the other fit's group that holds the most of it, or -1."""
    table = csr_array((weights, (groups, placed + 1)), (n_groups, placed.max() + 2))
    return table.argmax(axis=1) - 1
