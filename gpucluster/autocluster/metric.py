"""The metric in which groups are round: Mahalanobis distance, by their pooled covariance.

Columns of a table often rise and fall together, as measurements do with size. Euclidean distance
then measures mostly that one factor, and cuts long groups into slices.
"""

import numpy as np

from gpucluster.autocluster.cells import means_of
from gpucluster.autocluster.graph import neighbours_reach
from gpucluster.backend import Backend
from gpucluster.backend.records import Array

MOST_COLUMNS = 64  # in which covariances can be fitted, as a metric and valleys need
RIDGE = 0.003  # of the mean variance, so that a column derived from others is not blown up
WILD = 5  # times the median row's distance from the centre
ROUND = 2  # the ratio of the longest axis to the shortest that is worth another graph


def central_rows(backend: Backend, X: Array, reach: float) -> np.ndarray:
    """Return the positions of the rows within `reach` times the median distance from the origin."""
    squares = backend.download((X * X).sum(axis=1))
    return np.flatnonzero(squares <= reach**2 * np.median(squares))


def pooled_covariance(
    backend: Backend, X: Array, partitions: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Return the covariance within the groups of ``(P, n)`` labels, at a mean variance of 1.

    X is centred on its median. A column on a grid is widened, so that in this metric its `steps`
    stay too short to part neighbours.
    """
    d, kept = X.shape[1], central_rows(backend, X, WILD)
    X, total = X[backend.upload(kept)].astype(np.float64), np.zeros((d, d))
    for labels in partitions[:, kept]:
        away = X - backend.upload(means_of(backend, X, labels))[backend.upload(labels)]
        total += backend.download(away.T @ away) / len(kept) / len(partitions)
    total += np.diag((steps / neighbours_reach(*X.shape)) ** 2)
    return total * d / (total.trace() or 1) + RIDGE * np.eye(d)


def whitener_of(covariance: np.ndarray) -> np.ndarray:
    """Return W such that rows with this covariance are round as ``X @ W``, and none is longer."""
    whitener = np.linalg.inv(np.linalg.cholesky(covariance)).T
    return whitener / np.linalg.norm(whitener, 2)


def is_round(covariance: np.ndarray, whitener: np.ndarray | None, n_rows: int) -> bool:
    """Tell whether a covariance is about round as it is measured, allowing for so few rows.

    A round one's axes come out between 1 - r and 1 + r, for r^2 = d / n (Marchenko and Pastur).
    """
    if whitener is not None:
        covariance = whitener.T @ covariance @ whitener
    shortest, longest = np.sqrt(np.linalg.eigvalsh(covariance)[[0, -1]])
    error = np.sqrt(len(covariance) / n_rows)
    return bool(longest * (1 - error) <= ROUND * shortest * (1 + error))
