"""The ways of measuring distance that are plausible for a table.

Which of them shows the groups cannot be told beforehand, so candidates are proposed in each.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import eigh
from scipy.stats import rankdata

from gpucluster.autocluster.graph import N_LISTED, Graph
from gpucluster.autocluster.labels import pooled_covariance, whitener_of
from gpucluster.backend import Backend
from gpucluster.backend.neighbours import Neighbours
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.sphere import directions

MOST_COLUMNS, N_COORDINATES = 64, 32  # a wider table is cut to so many principal components
FEWEST_FOR_DIRECTIONS = 6  # columns; in fewer, a direction loses too much of a row
RANKED_COLUMNS = range(4, 101)  # fewer make a shape, which ranks bend; more make a vector
POOLING_RESOLUTIONS = np.array([2.0, 1.0, 0.5])
POOLING_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class View:
    name: str
    coordinates: np.ndarray  # (n, r): the leading principal components
    near: Neighbours

    @classmethod
    def of(cls, backend: Backend, name: str, points: np.ndarray) -> Self:
        points = points.astype(np.float32)
        near = backend.nearest_rows(points, min(N_LISTED, len(points) - 1))
        d = points.shape[1]
        coordinates = principal_components(points, d if d <= MOST_COLUMNS else N_COORDINATES)
        return cls(name, coordinates, near)

    @property
    def graph(self) -> Graph:
        return Graph(self.near.positions[None])


def views_of(
    backend: Backend, X: np.ndarray, spreads: np.ndarray, spherical: bool, clock: Clock
) -> list[View]:
    """Return the views of scaled rows, the likeliest first. `spreads` are their columns' own."""
    views = []
    for view in _plausible(backend, X, spreads, spherical):
        views.append(view)
        if clock.expired:
            break
    return views


def _plausible(
    backend: Backend, X: np.ndarray, spreads: np.ndarray, spherical: bool
) -> Iterator[View]:
    yield (first := View.of(backend, "plain", from_mean(X) if spherical else X))
    if spherical:  # the columns of unit vectors have no meaning of their own
        return
    if X.shape[1] > 1:
        yield _pooled(backend, first)
    if X.shape[1] >= FEWEST_FOR_DIRECTIONS:
        yield View.of(backend, "directions", from_mean(X))
    if np.quantile(spreads, 0.95) > 1.5 * np.quantile(spreads, 0.05):
        yield View.of(backend, "standardised", X / spreads)
    if X.shape[1] in RANKED_COLUMNS:
        yield View.of(backend, "ranks", rankdata(X, axis=0) / len(X))


def from_mean(X: np.ndarray) -> np.ndarray:
    """Return each row's direction from the mean.

    In many dimensions the rows nearest the mean are everyone's neighbours, so that a broad group
    links to a tight one. Directions have no such hubs (Suzuki et al.).
    """
    X = X - X.mean(axis=0)
    return directions(np, X, X)


def principal_components(X: np.ndarray, count: int) -> np.ndarray:
    X = X - X.mean(axis=0)
    gram = X.T @ X if len(X) >= X.shape[1] else X @ X.T
    leading = max(0, len(gram) - count), len(gram) - 1
    variances, axes = eigh(gram.astype(np.float64), subset_by_index=leading)
    if len(X) < X.shape[1]:
        return np.ascontiguousarray((axes * np.sqrt(abs(variances)))[:, ::-1], np.float32)
    return X @ axes[:, ::-1].astype(np.float32)


def _pooled(backend: Backend, view: View) -> View:
    """Return the view in which groups are round: Mahalanobis distance by their pooled covariance.

    Columns often rise and fall together, as measurements do with size, and Euclidean distance then
    cuts long groups into slices. Slices already show which way is long, and better groups better.
    """
    Z = view.coordinates
    for _ in range(POOLING_ROUNDS):
        levels = view.graph.partitions(backend, POOLING_RESOLUTIONS, seed=0)[1:]
        covariance = np.mean([pooled_covariance(labels, Z) for labels in levels], axis=0)
        view = View.of(backend, "pooled", Z @ whitener_of(covariance))
    return view
