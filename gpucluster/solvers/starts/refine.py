"""A start for EM from clustering the solutions of small samples (Fayyad, Reina and Bradley)."""

from dataclasses import dataclass, field, replace

import numpy as np

from gpucluster.backend.records import Centres
from gpucluster.backend.states import Mixtures
from gpucluster.data import Rows
from gpucluster.solvers.covariance import CovarianceRule
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import lloyd
from gpucluster.solvers.starts.mixtures import UnitFreeRows
from gpucluster.solvers.starts.subsamples import Sampling, Subsamples, gathered


@dataclass(frozen=True)
class Refine:
    """The method's settings. Calling it gives starts, as any `Starter` does."""

    sampling: Sampling = field(default_factory=Sampling)

    def __call__(
        self, rows: Rows, sizes: np.ndarray, rule: CovarianceRule, rng: np.random.Generator
    ) -> Mixtures:
        samples, xp = Subsamples(rows, sizes, rule, self.sampling, rng), rows.xp
        fits = samples.fit(samples.first_guesses("kmeans", rng), samples.masks).mixtures

        # The means of all its samples are a start's data, and each sample's means seed k-means.
        sample = UnitFreeRows(samples.source)
        means = fits.means / rows.backend.upload(sample.units)
        pooled = gathered(sample.rows, means.reshape(-1, rows.n_features))
        starts = xp.arange(len(fits)) // samples.count
        masks = (starts[:, None] == starts.repeat(means.shape[1])) & fits.active.ravel()
        smoothed = lloyd(pooled, Centres(means, fits.active, masks), Schedule(100, tol=0)).state
        distortions = pooled.assign(smoothed).squares.sum(axis=1).reshape(len(sizes), -1)
        best = distortions.argmin(axis=1) + samples.count * xp.arange(len(sizes))
        agreed = sample.mixtures(replace(smoothed, masks=None)[best], rule)
        return samples.with_rare_groups(agreed, rule, rng)
