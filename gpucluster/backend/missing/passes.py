"""The passes over incomplete rows as tensor operations, in float64, on NumPy or CuPy arrays.

Split z = x - mean into its observed part o and its m missing values h, and let L = W W' be a
component's precision. Given o, the missing values are Gaussian with

    covariance C = inverse(L_hh)   and   mean -C L_ho z_o.

With that mean filled in, the density of the observed values is the whole density times
sqrt(det(2 pi C)). So a row costs one m x m factorisation, whatever patterns the others have.
The E-step's moments are those of the filled rows, with C added (Ghahramani and Jordan 1994).
Throughout, r is a row's weight times its responsibility.
"""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from gpucluster.backend.formulas import differences, log_joint, posteriors, squared_distances
from gpucluster.backend.memory import Memory, spans
from gpucluster.backend.missing.sums import ObservedSums
from gpucluster.backend.records import (
    Array,
    Block,
    Centres,
    Gaussians,
    GaussianSums,
    Moments,
    RowScores,
    Scatter,
)
from gpucluster.backend.updates import relative_pivots

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True, eq=False)
class Conditioned:
    """What each component makes of some rows, which all lack m values."""

    rows: Array  # (n,) their positions in the block
    places: Array  # (n, m, d): one for the column of each missing value, else zero
    z: Array  # (P, K, n, d), with conditional means for the missing values
    covariances: Array  # C: (P, K, n, m, m), or (P, K, n, m) for its diagonal alone
    joint: Array  # (P, K, n): log(weight * density of the observed values)


@dataclass(frozen=True)
class MissingPasses:
    """The passes of `Backend` that an incomplete block has. Each sees only observed values."""

    backend: Memory
    whiten: Callable[[Array, Array], Array]

    @property
    def xp(self) -> Any:
        return self.backend.xp

    def assign(
        self, block: Block, centres: Centres, scatter: Scatter | None = None
    ) -> ObservedSums:
        if centres.anchors is not None:
            raise TypeError("Anchors need rows with no missing value.")
        slots = self.xp.arange(centres.points.shape[1])[:, None]

        def sums(rows: slice, z: Array, squares: Array) -> ObservedSums:
            weights = self._weights(block, centres, rows, z.shape[2])
            r = (squares.argmin(axis=1)[:, None] == slots) * weights[:, None]
            costs = (r * squares.min(axis=1, keepdims=True)).sum(axis=-1)
            present = r @ (~self.xp.isnan(block.X[rows])).astype(np.float64)
            return ObservedSums(_moments(z, r, scatter), costs, None, present)

        return reduce(operator.add, (sums(*tile) for tile in self._compared(block, centres)))

    def assign_rows(self, block: Block, centres: Centres) -> RowScores:
        scores = self._blank_scores(block, len(centres))
        for rows, _, squares in self._compared(block, centres):
            scores.labels[:, rows] = squares.argmin(axis=1)
            scores.costs[:, rows] = squares.min(axis=1)
        return scores

    def gaussian(self, block: Block, gaussians: Gaussians, moments: bool = True) -> GaussianSums:
        def sums(tile: Conditioned) -> GaussianSums:
            weights = self._weights(block, gaussians, tile.rows, len(tile.rows))
            p, log_density = posteriors(self.xp, tile.joint)
            surprise = -(p * self.xp.log(self.xp.where(p > 0, p, 1))).sum(axis=1)
            totals = [(weights * each).sum(axis=1) for each in (log_density, surprise, 1)]
            expected = _expected(tile, p * weights[:, None], gaussians.scatter) if moments else None
            return GaussianSums(totals[0], totals[1], totals[2], expected)

        return reduce(operator.add, map(sums, self._conditioned(block, gaussians)))

    def gaussian_rows(self, block: Block, gaussians: Gaussians) -> RowScores:
        scores = self._blank_scores(block, len(gaussians))
        most = float(np.finfo(block.X.dtype).max) / 1e8
        for tile in self._conditioned(block, gaussians):
            scores.labels[:, tile.rows] = tile.joint.argmax(axis=1)
            scores.costs[:, tile.rows] = self.xp.minimum(-posteriors(self.xp, tile.joint)[1], most)
        return scores

    def conditional_means(self, block: Block, mixture: Gaussians) -> Array:
        """Return the ``(n, d)`` rows with each missing value at its mean under one mixture."""
        xp, filled = self.xp, block.X.copy()
        for tile in self._conditioned(block, mixture):
            p, X = posteriors(xp, tile.joint)[0][0], block.X[tile.rows]
            means = (p[..., None] * (tile.z[0] + mixture.means[0][:, None])).sum(axis=0)
            filled[tile.rows] = xp.where(xp.isnan(X), means, X)
        return filled

    def _compared(self, block: Block, centres: Centres) -> Iterator[tuple[slice, Array, Array]]:
        """Yield runs of rows, with their differences from the centres and squared distances."""
        for rows in spans(len(block.X), centres.points.size, self.backend.tile_values()):
            z = self._differences(block.X[rows], centres.points)
            yield rows, z, squared_distances(self.xp, z, centres.active)

    def _conditioned(self, block: Block, gaussians: Gaussians) -> Iterator[Conditioned]:
        """Yield all rows, in tiles that have one number of missing values."""
        xp, W, (P, K, d) = self.xp, gaussians.whiteners, gaussians.means.shape
        full = gaussians.scatter == "full"
        precisions = W @ W.swapaxes(-1, -2) if full else W**2
        n_missing = self.backend.download(xp.isnan(block.X).sum(axis=1))
        for m in np.unique(n_missing).tolist():
            alike = self.backend.upload(np.flatnonzero(n_missing == m))
            per_row = d * (P * K * (1 + m * full) + m)
            for span in spans(len(alike), per_row, self.backend.tile_values()):
                yield self._condition(block, alike[span], gaussians, precisions)

    def _condition(self, block: Block, rows: Array, gaussians: Gaussians, L: Array) -> Conditioned:
        xp, X = self.xp, block.X[rows]
        missing = xp.isnan(X).nonzero()[1].reshape(len(X), -1)
        places = (missing[..., None] == xp.arange(X.shape[1])).astype(np.float64)
        z, m = self._differences(X, gaussians.means), missing.shape[1]
        if gaussians.scatter == "diagonal":
            covariances = 1 / L[:, :, missing]
            deviations = xp.sqrt(covariances)
        else:
            among = L[:, :, missing[:, :, None], missing[:, None, :]]
            roots = self.whiten(among, relative_pivots(among)) if m else among
            covariances = roots @ roots.swapaxes(-1, -2)
            deviations = roots.diagonal(axis1=-2, axis2=-1)
            each = xp.arange(len(X))[:, None]
            pulls = (z @ L)[:, :, each, missing][..., None]
            z[:, :, each, missing] = -(roots @ (roots.swapaxes(-1, -2) @ pulls))[..., 0]
        joint = log_joint(xp, z, gaussians) + xp.log(deviations).sum(axis=-1) + m * LOG_ROOT_2PI
        return Conditioned(rows, places, z, covariances, joint)

    def _differences(self, X: Array, points: Array) -> Array:
        return self.xp.where(self.xp.isnan(X), 0, differences(X.astype(np.float64), points))

    def _weights(self, block: Block, models: Centres | Gaussians, rows: Array, n: int) -> Array:
        weights = self.xp.ones((len(models), n))
        if block.weights is not None:
            weights *= block.weights[rows]
        if models.masks is not None:
            weights *= models.masks[:, rows]
        return weights

    def _blank_scores(self, block: Block, n_models: int) -> RowScores:
        shape = n_models, len(block.X)
        return RowScores(self.xp.empty(shape, np.int32), self.xp.empty(shape, block.X.dtype))


def _moments(z: Array, r: Array, scatter: Scatter | None) -> Moments:
    weighted, second = z * r[..., None], None
    if scatter is not None:
        second = weighted.swapaxes(-1, -2) @ z if scatter == "full" else (weighted * z).sum(axis=2)
    return Moments(r.sum(axis=-1), weighted.sum(axis=2), second)


def _expected(tile: Conditioned, r: Array, scatter: Scatter) -> Moments:
    """Return the moments of the filled rows, plus the covariances of their missing values."""
    moments, (P, K, n, d) = _moments(tile.z, r, scatter), tile.z.shape
    places = tile.places.reshape(n * tile.places.shape[1], d)
    if not len(places):
        return moments
    if scatter == "full":
        spread = (tile.covariances * r[..., None, None]) @ tile.places
        doubt = places.T @ spread.reshape(P, K, -1, d)
    else:
        doubt = (tile.covariances * r[..., None]).reshape(P, K, -1) @ places
    return Moments(moments.counts, moments.first, moments.second + doubt)
