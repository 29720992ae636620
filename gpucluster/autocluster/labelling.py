"""Label rows by a mixture whose components belong to groups."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpucluster.backend.formulas import posteriors
from gpucluster.backend.records import Array, Gaussians
from gpucluster.backend.sparse import SparseMatrix
from gpucluster.data import Chunk

FEW_COMPONENTS = 256  # with more, it pays to settle the clear rows first
MAJORITY = 0.55  # of a row's density, clear of rounding
LENIENCY = 3  # in log density: confidence falls only well beyond where noise begins
LEAST_TRUST = 1e-3  # in its posteriors, that keeps an anomaly's likeliest group the first


@dataclass(frozen=True, eq=False)
class Labeller:
    """It holds arrays alone, so its methods can travel to where the rows are."""

    mixture: Gaussians
    groups: np.ndarray  # (K,) each component's
    n_groups: int
    strays: np.ndarray | None = None  # (K,) bool: left out of any group that has other components

    def labels(self, chunk: Chunk) -> Array:
        """Return each row's likeliest group."""

        def likeliest(rows: Chunk) -> Array:
            return self._of_densities(rows, lambda logs: logs.argmax(axis=0).astype(np.int32))

        backend, diagonal = chunk.backend, self.mixture.scatter == "diagonal"
        plain = diagonal and not chunk.has_missing and self.strays is None
        if not plain or len(self.groups) <= FEW_COMPONENTS:
            return likeliest(chunk)
        # A component with most of a row's density decides, whatever the others add up to.
        mixture, scores = self.mixture[0].map(backend.upload), chunk.gaussian_rows(self.mixture)
        best, X = scores.labels[0], chunk.block.X
        means, whiteners = (
            a.astype(X.dtype) for a in (mixture.means - chunk.offset, mixture.whiteners)
        )
        z = (X - means[best]) * whiteners[best]
        log_shares = mixture.log_norms[best] - (z * z).sum(axis=1) / 2 + scores.costs[0]
        labels = backend.upload(self.groups.astype(np.int32))[best]
        if len(doubtful := backend.xp.flatnonzero(abs(log_shares) > -np.log(MAJORITY))):
            labels[doubtful] = likeliest(chunk.subset(doubtful))
        return labels

    def labels_or_noise(self, ceilings: np.ndarray, chunk: Chunk) -> Array:
        """Label -1 the rows whose cost is above their group's ceiling."""
        labels, backend = self.labels(chunk), chunk.backend
        return backend.xp.where(self.costs(chunk) > backend.upload(ceilings)[labels], -1, labels)

    def costs(self, chunk: Chunk) -> Array:
        """Return minus the log density of each row's likeliest group.

        A missing value is put at its conditional mean: a density of fewer columns has other units.
        """
        costs = self._of_densities(chunk.filled(self.mixture), lambda logs: -logs.max(axis=0))
        return costs.astype(chunk.block.X.dtype)

    def probabilities(self, temperature: float, fences: np.ndarray | None, chunk: Chunk) -> Array:
        """Return the groups' tempered posteriors. They even out beyond a group's fence."""
        xp, upload, logs = chunk.backend.xp, chunk.backend.upload, self._log_densities(chunk)
        shares = posteriors(xp, logs[None] / temperature)[0][0]
        if fences is not None:
            costs = self.costs(chunk) if chunk.has_missing else -logs.max(axis=0)
            beyond = xp.maximum(costs - upload(fences)[logs.argmax(axis=0)] - LENIENCY, 0)
            trust, present = xp.maximum(xp.exp(-beyond), LEAST_TRUST), fences[:, None] > -np.inf
            shares = trust * shares + (1 - trust) * upload(present / present.sum())
        return shares.T.astype(chunk.block.X.dtype)

    def _of_densities(self, chunk: Chunk, function: Callable[[Array], Array]) -> Array:
        tiles = chunk.tiles(len(self.groups))
        return chunk.backend.xp.concatenate([function(self._log_densities(each)) for each in tiles])

    def _log_densities(self, tile: Chunk) -> Array:
        """Return each group's ``(k, n)`` log(weight * density)."""
        backend, xp = tile.backend, tile.backend.xp
        if self._one_shape is None or tile.has_missing:
            joint = tile.log_joint(self.mixture)
        else:
            joint = tile.transformed(self._one_shape[0]).log_joint(self._one_shape[1])
        if self.strays is not None:
            has_others = (np.bincount(self.groups, ~self.strays) > 0)[self.groups]
            joint = xp.where(backend.upload(self.strays & has_others)[:, None], -xp.inf, joint)
        peak = joint.max(axis=0)
        sums = backend.upload_sparse(self._members) @ xp.exp(joint - peak)
        return peak + xp.log(xp.maximum(sums, 1e-300))

    @cached_property
    def _one_shape(self) -> tuple[np.ndarray, Gaussians] | None:
        """If all covariances are multiples of one: its whitener, and the spheres that it leaves."""
        mixture = self.mixture
        if mixture.scatter != "full":
            return None
        whitener = mixture.whiteners[0, 0]
        ratios = mixture.whiteners[..., 0, :1] / whitener[0, 0]
        errors = abs(mixture.whiteners / ratios[..., None] - whitener)
        if (errors > 1e-3 * abs(whitener).max(axis=1, keepdims=True)).any():
            return None
        means = np.einsum("pkd,de->pke", mixture.means, whitener)
        whiteners = ratios.repeat(len(whitener), axis=-1)
        return whitener, replace(mixture, means=means, whiteners=whiteners)

    @cached_property
    def _members(self) -> SparseMatrix:
        starts = np.r_[0, np.bincount(self.groups, minlength=self.n_groups).cumsum()]
        order = np.argsort(self.groups, kind="stable").astype(np.int32)
        return SparseMatrix(np.ones(len(order)), order, starts, len(order))
