"""Look for a valley beside whole groups, in rows that played no part in finding them.

A half's group gives a direction: its discriminant against the rest. All rows of the other half are
projected on it. Any log-concave density has one peak in every projection, so a valley is real.
"""

import numpy as np

from gpucluster.autocluster.cells import means_of
from gpucluster.autocluster.metric import MOST_COLUMNS
from gpucluster.autocluster.stability import DOUBTFUL, Halves
from gpucluster.autocluster.valleys import bin_edges, deepest
from gpucluster.backend import Backend
from gpucluster.backend.records import Array

MOST_SIDE_BY_SIDE = 3  # groups in each dimension; more are slices
MOST_DIRECTIONS, MOST_HALVES = 256, 16
RIDGE = 0.1  # of the mean variance
LEAST_ROWS = 3
MARGIN = 1.0
"""The best of k scores is about sqrt(2 log k) by chance. In its mean over the halves, Gaussians,
boxes and lognormals stay below that plus this."""


def has_valley(backend: Backend, X: Array, halves: Halves) -> bool:
    """Tell whether the halves' best groups are parted by at least one valley."""
    sliced = np.log(halves.n_groups) > halves.graph.dimension * np.log(MOST_SIDE_BY_SIDE)
    if halves.agreement < DOUBTFUL or sliced:
        return False
    labels = halves.labels[halves.best]
    n_groups = int(labels.max()) + 1
    n_halves = int(np.clip(MOST_DIRECTIONS // n_groups, 2, min(len(labels), MOST_HALVES)))
    whitener = _whitener(backend, X) if X.shape[1] <= MOST_COLUMNS else None
    scores = []
    for groups, members in zip(labels[:n_halves], halves.members, strict=False):
        directions = _directions(
            backend, X[backend.upload(np.flatnonzero(members))], groups[members]
        )
        if whitener is not None:
            directions = directions @ whitener
        others = X[backend.upload(np.flatnonzero(~members))]
        t = backend.download(backend.upload(directions.astype(X.dtype)) @ others.T)
        scores.append(_best_score(t.astype(np.float64), groups[~members]))
    return bool(np.mean(scores) > np.sqrt(2 * np.log(n_groups)) + MARGIN)


def _whitener(backend: Backend, X: Array) -> np.ndarray:
    mean = means_of(backend, X, np.zeros(len(X), int))
    covariance = backend.download(X.T @ X) / len(X) - mean.T @ mean
    ridge = RIDGE * max(covariance.trace() / len(covariance), 1e-30)
    return np.linalg.inv(covariance + ridge * np.eye(len(covariance)))


def _directions(backend: Backend, X: Array, groups: np.ndarray) -> np.ndarray:
    """Return the steps from the mean of all rows to each group's."""
    means = means_of(backend, X, groups)
    return means - np.bincount(groups) @ means / len(groups)


def _best_score(t: np.ndarray, groups: np.ndarray) -> float:
    """Return the best score of a valley in ``(K, n)`` projections, between group and rest."""
    inside = groups == np.arange(len(t))[:, None]
    usable = np.minimum(inside.sum(axis=1), (~inside).sum(axis=1)) >= LEAST_ROWS
    if not usable.any():
        return 0.0
    t, sides = t[usable], np.stack([~inside[usable], inside[usable]])
    both = np.broadcast_to(t, sides.shape)
    means, deviations = both.mean(axis=2, where=sides), both.std(axis=2, where=sides)
    deviations = np.maximum(deviations, 1e-3 * t.std(axis=1) + 1e-30)
    edges = bin_edges(deviations.T, np.maximum(means[1] - means[0], 0))
    below = ((t - means[0][:, None])[:, None] < edges[..., None]).sum(axis=2)
    return float(deepest(np.diff(below), edges, np.ones((len(t), 2)))[0].max())
