"""Evolve Gaussian mixtures on a sample, and refine the best of them."""

from dataclasses import dataclass, replace

import numpy as np

from gpucluster.backend.states import Mixtures
from gpucluster.data import Rows
from gpucluster.search.evolution import Budget, evolve
from gpucluster.search.mixtures import Candidates, MixtureEncoding, MixtureSpace
from gpucluster.solvers.covariance import CovarianceType
from gpucluster.solvers.em import em
from gpucluster.solvers.iteration import Schedule

SHRINKAGE = 0.1  # rows: the least that a search may use
ROWS_PER_COMPONENT = 200  # that a default sample should have
N_FINALISTS = 3
MOST_PATIENCES = 5  # on large real tables, small gains never cease
LEAST_GAIN = 1e-3  # in log-likelihood a row


@dataclass(frozen=True, eq=False)
class Found:
    """A mixture, with how it was reached."""

    mixture: Mixtures  # a population of one, on the host
    kind: CovarianceType
    log_likelihood: float  # mean per row
    n_iter: int
    converged: bool
    history: np.ndarray  # the lowest criterion after each generation
    by_size: dict[int, float]  # the lowest criterion for each number of components
    cut_short: bool = False  # whether the search ran out of time


@dataclass(frozen=True)
class MixtureSearch:
    space: MixtureSpace
    schedule: Schedule  # of the final EM; its clock is the whole search's
    population_size: int = 16
    patience: int | None = None
    """None is 24 for up to 1,000 rows, and falls to 8 at 3,000."""
    shrinkage: float = SHRINKAGE  # of the result
    verbose: bool = False

    def run(self, sample: Rows, rows: Rows, rng: np.random.Generator, *, sampled: bool) -> Found:
        """Search on `sample`, whose weights come from a draw if `sampled`. Finish on `rows`."""
        clock, space = self.schedule.clock, self.space
        space = replace(space, most=max(space.least, min(space.most, sample.n_rows // 2)))
        searching = clock.part(0.8 if sample is rows else 0.6)
        encoding = MixtureEncoding(sample, space, self.population_size, searching, sampled=sampled)
        min_gain = 2 + 2 * LEAST_GAIN * sample.summary.n_effective
        patience = self.patience
        if patience is None:  # few rows make generations cheap, and local optima many
            patience = int(np.clip(24_000 // sample.n_rows, 8, 24))
        budget = Budget(MOST_PATIENCES * patience, patience, min_gain, searching)
        evolution = evolve(encoding, budget, rng, self.verbose)
        cut_short = searching.expired and not clock.interrupted

        finalists = evolution.population.genomes[: 1 if clock.expired else N_FINALISTS]
        refined = space.refine(sample, finalists, self.schedule)
        if sample is not rows and not clock.expired:
            refined = space.refine(rows, refined.genomes, Schedule(1))
        costs = enumerate(encoding.best_by_size)
        by_size = {k: float(cost) for k, cost in costs if np.isfinite(cost)}
        found = self._finish(rows, refined.best(1).genomes)
        return replace(found, history=evolution.history, by_size=by_size, cut_short=cut_short)

    def _finish(self, rows: Rows, best: Candidates) -> Found:
        """Run EM on all rows, without the search's shrinkage if the mixture can do without."""
        start, rule = self.space.of_type(best, best.types[0]), self.space.rules[best.types[0]]
        n_needed = rows.n_features + 1 if rule.kind.scatter == "full" else 2
        if start.weights.min() * rows.summary.n_observations > n_needed:
            rule = replace(rule, shrinkage=self.shrinkage * rows.summary.row_weight)
        run = em(rows, start, rule, self.schedule)
        mixture = run.state.mixtures.map(rows.backend.download)
        scores = float(run.state.log_likelihood[0]), int(run.n_iter[0]), bool(run.converged[0])
        return Found(mixture, rule.kind, *scores, np.empty(0), {})
