"""How alike two partitions of the same rows are. Leading axes hold many pairs of them."""

import numpy as np

PAIRS_LEAD = 0.1  # more than counting pairs, not rows, adds where groups are about as firm


def label_counts(labels: np.ndarray, count: int) -> np.ndarray:
    """Count the rows that have each label below `count`."""
    shape = labels.shape[:-1]
    firsts = count * np.arange(np.prod(shape, dtype=int)).reshape(*shape, 1)
    return np.bincount((labels + firsts).ravel(), minlength=count * firsts.size).reshape(*shape, -1)


def likeness(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the adjusted Rand index, as far as a count of rows bears it out.

    The index counts pairs, so one whole group among slices can hold most of those that stay
    together. Goodman and Kruskal's tau gives each row one say.
    """
    both, in_a, in_b = _margins(a, b)
    taus = _tau(both.sum(axis=-1), in_a, in_b) + _tau(both.sum(axis=-2), in_b, in_a)
    return np.minimum(_rand(both, in_a, in_b), taus / 2 + PAIRS_LEAD)


def adjusted_rand(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """As scikit-learn's, without its checks, and 0 where both have one group."""
    return _rand(*_margins(a, b))


def _margins(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the pairs of rows that share each label of `a` and of `b`, and the labels' sizes."""
    n_a, n_b = int(a.max()) + 1, int(b.max()) + 1
    table = label_counts(a.astype(np.int32) * n_b + b, n_a * n_b)
    table = table.reshape(*table.shape[:-1], n_a, n_b)
    return _pairs(table), table.sum(axis=-1), table.sum(axis=-2)


def _pairs(sizes: np.ndarray) -> np.ndarray:
    return sizes * (sizes - 1)


def _rand(both: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    in_a, in_b = (_pairs(sizes).sum(axis=-1, dtype=float) for sizes in (a, b))
    expected = in_a * in_b / _pairs(a.sum(axis=-1))
    return (both.sum(axis=(-2, -1)) - expected) / np.maximum((in_a + in_b) / 2 - expected, 1)


def _tau(both: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the mean share of a row's fellows in `a` that are so in `b` too, above chance."""
    n = a.sum(axis=-1)
    kept = (both / np.maximum(a - 1, 1)).sum(axis=-1) / n
    expected = _pairs(b).sum(axis=-1) / _pairs(n)
    return (kept - expected) / np.maximum(1 - expected, 1 / n)
