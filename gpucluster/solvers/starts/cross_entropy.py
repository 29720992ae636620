"""A start for EM from the likeliest of many small samples (Volkovich, Avros and Golani 2011)."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from gpucluster.backend.records import Array
from gpucluster.backend.states import Mixtures, Progress
from gpucluster.data import Rows
from gpucluster.solvers.covariance import CovarianceRule
from gpucluster.solvers.iteration import Run, Schedule, iterate
from gpucluster.solvers.starts.subsamples import Sampling, Subsamples


@dataclass(frozen=True)
class CrossEntropy:
    """The method's settings. Calling it gives starts, as any `Starter` does."""

    sampling: Sampling = field(default_factory=Sampling)
    elite_fraction: float = 0.25
    init: str = "random"
    stopping: str = "log_likelihood"
    rounds: Schedule = field(default_factory=lambda: Schedule(20, 1e-3))

    def __call__(
        self, rows: Rows, sizes: np.ndarray, rule: CovarianceRule, rng: np.random.Generator
    ) -> Mixtures:
        return self.run(rows, sizes, rule, rng).state

    def run(
        self, rows: Rows, sizes: np.ndarray, rule: CovarianceRule, rng: np.random.Generator
    ) -> Run[Mixtures]:
        samples, xp = Subsamples(rows, sizes, rule, self.sampling, rng), rows.xp
        n_elite = max(1, int(self.elite_fraction * samples.count + 1e-9))

        def elite_fit(starts: Mixtures, shared: Mixtures | None) -> Progress:
            """Steps 2 to 5: fit every sample, and refit on the union of the likeliest."""
            fits = samples.fit(starts, samples.masks[: len(starts)])
            scores = rows.backend.download(fits.log_likelihood).reshape(-1, samples.count)
            elite = np.argsort(-scores, axis=1, kind="stable")[:, :n_elite]
            unions = samples.unions(elite)
            if shared is not None:
                return _unmasked(samples.fit(shared, unions))
            # The first round has no shared parameters, so each elite sample's own are tried.
            models = elite + samples.count * np.arange(len(elite))[:, None]
            tried = fits.mixtures[rows.backend.upload(models.ravel())]
            refits = samples.fit(tried, unions.repeat(n_elite, axis=0))
            best = refits.log_likelihood.reshape(-1, n_elite).argmax(axis=1)
            return _unmasked(refits)[best + n_elite * xp.arange(len(elite))]

        def step(before: Progress) -> tuple[Progress, Array]:
            starts = before.mixtures.map(lambda array: array.repeat(samples.count, axis=0))
            after = elite_fit(starts, before.mixtures)
            if self.stopping == "parameters":
                change = parameter_change(samples.rows, before.mixtures, after.mixtures)
            else:
                change = abs(after.log_likelihood - before.log_likelihood)
            return after, change <= self.rounds.tol

        first = elite_fit(samples.first_guesses(self.init, rng), None)
        run = iterate(rows.backend, first, step, self.rounds)
        starts = samples.with_rare_groups(run.state.mixtures, rule, rng)
        return Run(starts, run.n_iter, run.converged)


def parameter_change(rows: Rows, before: Mixtures, after: Mixtures) -> np.ndarray:
    """Sum the squared changes of means and covariances, in the columns' standard deviations.

    Components are paired so that the fewest rows change cluster.
    """
    backend, (n_models, n_slots) = rows.backend, before.weights.shape

    def labels(mixtures: Mixtures) -> np.ndarray:
        gaussians = backend.factor(mixtures)
        return rows.collect(lambda tile: tile.gaussian_rows(gaussians).labels.T, host=True)

    models = np.arange(n_models)
    overlaps = np.zeros((n_models, n_slots, n_slots)) + 0.5 * np.eye(n_slots)  # ties stay in place
    np.add.at(overlaps, (models, labels(before), labels(after)), 1)
    partners = np.array([linear_sum_assignment(table, maximize=True)[1] for table in overlaps])
    old, new = before.map(backend.download), after.map(backend.download)
    scales = np.maximum(np.sqrt(rows.summary.variance), rows.units)
    squares = np.outer(scales, scales) if old.covariances.ndim == 4 else scales**2
    means = (new.means[models[:, None], partners] - old.means) / scales
    covariances = (new.covariances[models[:, None], partners] - old.covariances) / squares
    return (means**2).sum(axis=(1, 2)) + (covariances**2).reshape(n_models, -1).sum(axis=1)


def _unmasked(fits: Progress) -> Progress:
    return replace(fits, mixtures=replace(fits.mixtures, masks=None))
