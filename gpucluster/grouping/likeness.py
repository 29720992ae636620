"""How alike two partitions of the same rows are."""

import numpy as np

PAIRS_LEAD = 0.1  # more than counting pairs, not rows, adds where groups are about as firm


def crossed(a: np.ndarray, b: np.ndarray, n_a: int) -> np.ndarray:
    """Count the rows that have each label of `a` with each of `b`."""
    n_b = int(b.max()) + 1
    return np.bincount(a.astype(np.int64) * n_b + b, minlength=n_a * n_b).reshape(n_a, n_b)


def likeness(a: np.ndarray, b: np.ndarray) -> float:
    """Return the adjusted Rand index, as far as a count of rows bears it out.

    The index counts pairs, so one whole group among slices can hold most of those that stay
    together. Goodman and Kruskal's tau gives each row one say.
    """
    table = crossed(a, b, int(a.max()) + 1)
    return min(_rand(table), (_tau(table) + _tau(table.T)) / 2 + PAIRS_LEAD)


def adjusted_rand(a: np.ndarray, b: np.ndarray) -> float:
    """As scikit-learn's, without its checks, and 0 where both have one group."""
    return _rand(crossed(a, b, int(a.max()) + 1))


def _pairs(sizes: np.ndarray) -> np.ndarray:
    return sizes * (sizes - 1)


def _rand(table: np.ndarray) -> float:
    both, in_a, in_b, in_all = (
        float(_pairs(sizes).sum()) for sizes in (table, table.sum(1), table.sum(0), table.sum())
    )
    expected = in_a * in_b / in_all
    return (both - expected) / max((in_a + in_b) / 2 - expected, 1)


def _tau(table: np.ndarray) -> float:
    """Return the mean share of a row's fellows in a line that share its column, above chance."""
    n = table.sum()
    kept = (_pairs(table).sum(axis=1) / np.maximum(table.sum(axis=1) - 1, 1)).sum() / n
    expected = _pairs(table.sum(axis=0)).sum() / _pairs(n)
    return float((kept - expected) / max(1 - expected, 1 / n))
