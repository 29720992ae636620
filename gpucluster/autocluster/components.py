"""One Gaussian mixture that gives every chosen partition: each group is a set of its components."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.metrics import euclidean_distances

from gpucluster.autocluster.islands import Islands
from gpucluster.autocluster.labels import (
    LEAST_ROWS,
    group_means,
    majority,
    numbered,
    pooled_covariance,
    refinement,
    whitener_of,
)
from gpucluster.autocluster.sample import Sample
from gpucluster.autocluster.views import MOST_COLUMNS
from gpucluster.backend import Backend
from gpucluster.backend.memory import spans
from gpucluster.backend.records import Array, Block, Gaussians
from gpucluster.backend.sparse import SparseMatrix
from gpucluster.backend.states import Mixtures
from gpucluster.backend.updates import TINY, from_whiteners
from gpucluster.data import Chunk
from gpucluster.data.chunk import product
from gpucluster.data.resolution import RELATIVE_FLOOR

PROBE_ROWS = 1000
FAR = 5  # times the median distance from a piece's mean


@dataclass(frozen=True, eq=False)
class Components:
    """K Gaussians over scaled rows, which are spheres among the rows ``X @ whitener``."""

    weights: np.ndarray  # (K,), which add up to 1
    means: np.ndarray  # (K, d), among the scaled rows
    variances: np.ndarray  # (K,)
    whitener: np.ndarray | None  # (d, d), upper triangular
    groups: np.ndarray  # (P, K): in each partition, the answer first
    isolation: np.ndarray  # (K,) the share of an island's edges that stay inside; 0 for the rest

    @classmethod
    def fit(cls, sample: Sample, partitions: np.ndarray, micro: np.ndarray) -> Self:
        """Put a component on each piece of a micro-cluster.

        Of a few forms, the simplest that keeps the most labels of the first partition is taken:
        spheres or the groups' pooled shape, with one typical variance or one for each group.
        """
        X, (pieces, groups) = sample.X, refinement(partitions, micro, sample.background)
        loose = (pieces < 0) & ~sample.background
        pieces, d = _settled(X, pieces, loose, numbered(partitions[0]), groups[0]), X.shape[1]
        X, weights, pieces = X[pieces >= 0], sample.weights[pieces >= 0], pieces[pieces >= 0]
        means, sizes, labels = (
            group_means(pieces, X.astype(np.float64)),
            np.bincount(pieces),
            groups[0, pieces],
        )
        shares, forms = np.bincount(pieces, weights) / weights.sum(), []
        probes = slice(None, None, 1 + len(X) // PROBE_ROWS)
        pooled = [whitener_of(pooled_covariance(labels, X))] if 1 < d <= MOST_COLUMNS else []
        for whitener in None, *pooled:
            scatter = np.bincount(
                pieces, _squares(whitened(X - means.astype(np.float32)[pieces], whitener))
            )
            squares = euclidean_distances(
                whitened(X[probes], whitener), whitened(means, whitener), squared=True
            )
            for kin in np.zeros_like(groups[0]), groups[0]:
                variances = shrunk(scatter, sizes, d, kin)
                likeliest = (
                    squares / variances + d * np.log(variances) - 2 * np.log(shares)
                ).argmin(axis=1)
                forms.append(((groups[0, likeliest] == labels[probes]).mean(), variances, whitener))
        _, variances, whitener = max(forms, key=lambda form: form[0])
        return cls(shares, means, variances, whitener, groups, np.zeros(len(means)))

    def with_islands(
        self,
        backend: Backend,
        X: Array,
        weights: np.ndarray,
        nearest: np.ndarray,
        found: Islands,
    ) -> Self:
        """Add a component for each island of rows, which is a group of the first partition.

        The rows have `nearest` components. One of those goes if
        an island takes most of it, or if islands leave it only a stray row or two.
        """
        (rows,), K = np.nonzero(found.labels >= 0), len(self.weights)
        labels, lost, before = found.labels[rows], nearest[rows], np.bincount(nearest, weights, K)
        to_one = np.bincount(lost, weights[rows] * (labels == majority(lost, labels)[lost]), K)
        n_left = np.bincount(nearest, minlength=K) - np.bincount(lost, minlength=K)
        kept = (2 * to_one <= before) & ((to_one == 0) | (n_left >= LEAST_ROWS))
        left = 1 - np.bincount(lost, weights[rows], K) / np.maximum(before, TINY)
        shares = np.r_[
            (self.weights * left)[kept], np.bincount(labels, weights[rows]) / weights.sum()
        ]
        means, scatter = _moments(backend, X, rows, labels, self.whitener)
        variances = shrunk(
            scatter,
            np.bincount(labels),
            X.shape[1],
            0 * found.cuts.astype(int),
            np.median(self.variances),
        )
        groups = self.groups[:, majority(labels, lost)]
        groups[0] = self.groups[0].max() + 1 + np.arange(len(means))
        return type(self)(
            shares / shares.sum(),
            np.r_[self.means[kept], means],
            np.r_[self.variances[kept], variances],
            self.whitener,
            np.array([*map(numbered, np.hstack([self.groups[:, kept], groups]))]),
            np.r_[self.isolation[kept], 1 - found.cuts],
        )

    @property
    def islands(self) -> np.ndarray:
        return self.isolation > 0

    def scores(self, backend: Backend, X: Array) -> tuple[np.ndarray, np.ndarray]:
        """Return each scaled row's likeliest component and minus its log density, on the host."""
        scores = self._whitened(backend, X).gaussian_rows(self.spheres()).map(backend.download)
        return scores.labels[0], scores.costs[0]

    def log_joint(self, backend: Backend, X: np.ndarray) -> np.ndarray:
        """Return the ``(K, n)`` log(weight * density) of scaled rows, but for a constant."""
        return self._whitened(backend, X).log_joint(self.spheres())

    def _whitened(self, backend: Backend, X: Array) -> Chunk:
        chunk = Chunk(backend, Block(X), backend.upload(np.zeros(X.shape[1])))
        return chunk if self.whitener is None else chunk.transformed(self.whitener)

    def spheres(self) -> Gaussians:
        means = whitened(self.means, self.whitener)
        whiteners = np.outer(self.variances**-0.5, np.ones(means.shape[1]))
        return from_whiteners(np, self.weights[None], means[None], whiteners[None])

    def in_units(self, scales: np.ndarray, offset: np.ndarray) -> Mixtures:
        """Return the mixture over rows as the user has them."""
        shape = scales**2
        if self.whitener is not None:
            back = np.linalg.inv(self.whitener) * scales
            shape = back.T @ back
        covariances = np.multiply.outer(self.variances, shape)
        return Mixtures(self.weights[None], (self.means * scales + offset)[None], covariances[None])


def _moments(
    backend: Backend, X: Array, rows: np.ndarray, labels: np.ndarray, whitener: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means of the labelled `rows` of X, and the sums of squared distances from them."""
    sizes, d, in_order = np.bincount(labels), X.shape[1], rows[np.argsort(labels, kind="stable")]
    members = SparseMatrix(
        np.ones(len(rows)), in_order.astype(np.int32), np.r_[0, sizes.cumsum()], len(X)
    )
    members, budget, squares = backend.upload_sparse(members), 4 * backend.tile_values(), []
    sums = [backend.download(members @ X[:, columns]) for columns in spans(d, len(X), budget)]
    means = np.hstack(sums) / sizes[:, None]
    for span in spans(len(rows), d, budget):
        away = backend.take(X, backend.upload(rows[span]))
        away -= backend.upload(means[labels[span]].astype(X.dtype))
        away = away if whitener is None else product(backend, away, whitener)
        squares.append(backend.download((away * away).sum(axis=1)))
    return means, np.bincount(labels, np.concatenate(squares))


def whitened(X: np.ndarray, whitener: np.ndarray | None) -> np.ndarray:
    return X if whitener is None else X @ whitener.astype(X.dtype)


def _squares(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nd,nd->n", vectors, vectors, dtype=np.float64)


def _settled(
    X: np.ndarray, pieces: np.ndarray, loose: np.ndarray, labels: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Give a `loose` row the nearest piece of its group, and take a far row out of its piece."""
    means = group_means(pieces[pieces >= 0], X[pieces >= 0]).astype(np.float32)
    if loose.any():
        squares = euclidean_distances(X[loose], means, squared=True)
        pieces[loose] = np.where(labels[loose, None] == groups, squares, np.inf).argmin(axis=1)
    (rows,) = np.nonzero(pieces >= 0)
    own = pieces[rows]
    squares, sizes = _squares(X[rows] - means[own]), np.bincount(own)
    medians = squares[np.lexsort([squares, own])][sizes.cumsum() - (sizes + 1) // 2]
    pieces[rows[squares > FAR**2 * medians[own]]] = -1
    return pieces


def shrunk(
    scatter: np.ndarray, sizes: np.ndarray, d: int, kin: np.ndarray, otherwise: float = 0
) -> np.ndarray:
    """Return the components' variances, each drawn to its kin's typical one as by d more rows.

    In many columns a row then goes to the nearest mean, where a slightly wider component would
    otherwise take every new row. In few, components are widened, or their sum would ripple.
    """
    own, known = scatter / np.maximum(sizes - 1, 1) / d, sizes > 1
    median = max(np.median(own[known]) if known.any() else otherwise, RELATIVE_FLOOR)
    logs = np.bincount(kin, (sizes - 1) * np.log(np.maximum(own, RELATIVE_FLOOR))) + np.log(median)
    typical = np.exp(logs / (np.bincount(kin, sizes - 1) + 1))[kin]
    return (scatter / d + d * typical) / (sizes - 1 + d) * (1 + 2 / d)
