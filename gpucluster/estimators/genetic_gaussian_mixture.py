from dataclasses import replace
from typing import Any

import numpy as np

from gpucluster.data import Rows
from gpucluster.data.resolution import resolution
from gpucluster.estimators.bases.estimator import (
    Clusterer,
    Search,
    require_rows,
    warn,
    warn_if_at_cap,
    warn_if_empty,
    warn_unconverged,
)
from gpucluster.estimators.bases.mixture_model import MixtureModel
from gpucluster.estimators.bases.parameters import above, at_least, integer, one_of
from gpucluster.search.evolution import Budget, evolve
from gpucluster.search.mixtures import Candidates, MixtureEncoding, MixtureSpace
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.covariance import COVARIANCE_TYPES, RELATIVE_FLOOR, CovarianceRule
from gpucluster.solvers.criteria import CRITERIA
from gpucluster.solvers.em import LEAST_WEIGHT, em, require_memory
from gpucluster.solvers.iteration import Schedule

SEARCH_SHRINKAGE = 0.1  # rows
SEARCH_ROWS_PER_COMPONENT = 200
N_FINALISTS = 3
MOST_PATIENCES = 5  # on large real tables, small gains never cease
LEAST_GAIN = 1e-3  # in log-likelihood a row
MOST_COLUMNS_FOR_MATRICES = 64


class GeneticGaussianMixture(Clusterer, Search, MixtureModel):
    """Find the best Gaussian mixture, with its size and covariance type searched or fixed.

    A population of mixtures evolves by splitting, merging and exchanging components, with a few
    EM steps for every child. Components are not always groups: an odd shape takes several, which
    `AutoCluster` joins.

    Parameters
    ----------
    n_components : int, default=None
        None searches from `min_clusters` to `max_clusters`.
    min_clusters : int, default=1
    max_clusters : int, default=64
    covariance_type : {"auto", "full", "tied", "diag", "spherical"} or list, default="auto"
        "auto" searches all four, less "full" and "tied" if there are over 64 columns, or no more
        than two rows a column. A list races those types, and soon follows the leader: quicker,
        but it can miss the best type.
    criterion : {"bic", "icl", "aic"}, default="bic"
    max_time : float, default=None
        Seconds after which the best mixture so far is returned, with a warning, as on Ctrl-C.
    population_size : int, default=16
    patience : int or "auto", default="auto"
        Stop after this many generations without a gain of about 0.001 in log-likelihood a row,
        or after five times as many in all.
        "auto" is 24 for up to 1,000 rows, and falls to 8 at 3,000.
    reg_covar : float or "resolution", default=None
        Added to every variance. None adds 1e-6 of each column's squared scale. "resolution" also
        adds the square of half the step that the column was recorded in, so that no component
        gains by sitting on one integer or rounded value.
    shrinkage : float, default=0.0
        The number of imaginary rows with the pooled covariance that each component is given.
        At least 0.1 is used in the search, and in a result that has a component of too few rows
        for a covariance.
    max_iter : int, default=500
    tol : float, default=1e-5
        Limits of the final EM, as in `GaussianMixture`.
    search_size : int, "auto" or None, default="auto"
        Search on a weighted sample of about this many rows; None searches on all.
    backend : {"auto", "cupy", "numba", "numpy"}, default="auto"
    random_state : int, RandomState, Generator or None, default=None
    verbose : bool, default=False

    Attributes
    ----------
    n_clusters_ : int
    labels_ : ndarray of shape (n_samples,)
    covariance_type_ : str
    weights_, means_, covariances_ : ndarray
        The mixture, with the other attributes of `GaussianMixture`.
    criterion_by_k_ : dict of int to float
        The lowest criterion that the search met for each number of components that it tried.
        Far from the best number, these are upper bounds from barely refined mixtures.
    history_ : ndarray
        The lowest criterion after each generation. After a search on a sample, it and
        `criterion_by_k_` are on the sample's scale.
    n_search_rows_ : int
    """

    _parameter_constraints = {
        **Search._parameter_constraints,
        "n_components": [integer(1), None],
        "min_clusters": [integer(1)],
        "max_clusters": [integer(1)],
        "covariance_type": [one_of("auto", *COVARIANCE_TYPES), list],
        "criterion": [one_of(*CRITERIA)],
        "max_time": [above(0), None],
        "population_size": [integer(4)],
        "patience": [integer(0), one_of("auto")],
        "reg_covar": [at_least(0), one_of("resolution"), None],
        "shrinkage": [at_least(0)],
        "max_iter": [integer(1)],
        "tol": [at_least(0)],
    }

    def __init__(
        self,
        n_components: int | None = None,
        *,
        min_clusters: int = 1,
        max_clusters: int = 64,
        covariance_type: str | list[str] = "auto",
        criterion: str = "bic",
        max_time: float | None = None,
        population_size: int = 16,
        patience: int | str = "auto",
        reg_covar: float | str | None = None,
        shrinkage: float = 0.0,
        max_iter: int = 500,
        tol: float = 1e-5,
        search_size: int | str | None = "auto",
        backend: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.min_clusters = min_clusters
        self.max_clusters = max_clusters
        self.covariance_type = covariance_type
        self.criterion = criterion
        self.max_time = max_time
        self.population_size = population_size
        self.patience = patience
        self.reg_covar = reg_covar
        self.shrinkage = shrinkage
        self.max_iter = max_iter
        self.tol = tol
        self.search_size = search_size
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        with Clock(self.max_time) as clock:
            self._search(rows, rng, clock)
        warn_if_empty(self.weights_ > 2 * LEAST_WEIGHT)
        if not (self.converged_ or clock.expired):
            warn_unconverged("EM", self.max_iter)
        if self.n_components is None and self.min_clusters < self.max_clusters:
            warn_if_at_cap(self.n_clusters_, self.max_clusters)

    def _search(self, rows: Rows, rng: np.random.Generator, clock: Clock) -> Rows:
        """Evolve mixtures, keep the best, and return the rows that were searched."""
        space = self._space(rows)
        sample = self._search_rows(rows, rng, SEARCH_ROWS_PER_COMPONENT * space.most)
        space = replace(space, most=max(space.least, min(space.most, sample.n_rows // 2)))
        searching = clock.part(0.8 if sample is rows else 0.6)
        encoding = MixtureEncoding(
            sample, space, self.population_size, searching, sampled=sample is not rows
        )
        min_gain = 2 + 2 * LEAST_GAIN * sample.summary.n_effective
        patience = self.patience
        if isinstance(patience, str):  # few rows make generations cheap, and local optima many
            patience = int(np.clip(24_000 // sample.n_rows, 8, 24))
        budget = Budget(MOST_PATIENCES * patience, patience, min_gain, searching)
        evolution = evolve(encoding, budget, rng, self.verbose)
        if searching.expired and not clock.interrupted:
            warn(f"The search used up max_time={self.max_time}; the result is its best so far.")
        self.history_ = evolution.history
        self.criterion_by_k_ = {
            k: float(cost) for k, cost in enumerate(encoding.best_by_size) if np.isfinite(cost)
        }

        schedule = Schedule(self.max_iter, self.tol, clock)
        finalists = evolution.population.genomes[: 1 if clock.expired else N_FINALISTS]
        refined = space.refine(sample, finalists, schedule)
        if sample is not rows and not clock.expired:
            refined = space.refine(rows, refined.genomes, Schedule(1))
        self._finish_best(rows, space, refined.best(1).genomes, schedule)
        return sample

    def _finish_best(
        self, rows: Rows, space: MixtureSpace, best: Candidates, schedule: Schedule
    ) -> None:
        """Run EM on all rows, without the search's shrinkage if the mixture can do without."""
        start, rule = space.of_type(best, best.types[0]), space.rules[best.types[0]]
        n_needed = rows.n_features + 1 if rule.kind.scatter == "full" else 2
        if start.weights.min() * rows.summary.n_observations > n_needed:
            rule = replace(rule, shrinkage=self.shrinkage * rows.summary.row_weight)
        run = em(rows, start, rule, schedule)
        self._keep(rows, run.state.mixtures, rule.kind)
        self.lower_bound_ = float(run.state.log_likelihood[0])
        self.n_iter_, self.converged_ = int(run.n_iter[0]), bool(run.converged[0])

    def _space(self, rows: Rows) -> MixtureSpace:
        least = self.n_components or self.min_clusters
        most = self.n_components or self.max_clusters
        if least > most:
            raise ValueError(f"min_clusters={least} exceeds max_clusters={most}. Lower it.")
        require_rows(rows, "n_components" if self.n_components else "min_clusters", least)

        names = self.covariance_type
        if isinstance(names, str):
            names = affordable_types(rows) if names == "auto" else [names]
        if not names or any(name not in list(COVARIANCE_TYPES) for name in names):
            raise ValueError(f"covariance_type is {names}. List some of {[*COVARIANCE_TYPES]}.")
        floor: Any = self.reg_covar
        if floor == "resolution":
            floor = RELATIVE_FLOOR * rows.units**2 + (resolution(rows) / 2) ** 2
        shrinkage = max(self.shrinkage, SEARCH_SHRINKAGE)
        rules = [
            CovarianceRule.for_rows(rows, COVARIANCE_TYPES[name], floor, shrinkage)
            for name in names
        ]

        space = MixtureSpace(rules, least, most, self.criterion, self.covariance_type == "auto")
        remedy = 'Ask for fewer clusters, or use covariance_type="diag".'
        n_slots = min(most, rows.n_rows)
        require_memory(rows, space.widest.kind, self.population_size, n_slots, remedy)
        return space


def affordable_types(rows: Rows) -> list[str]:
    """Name the covariance types that are worth a search on these rows."""
    d = rows.n_features
    wide = d > MOST_COLUMNS_FOR_MATRICES or rows.summary.n_observations <= 2 * d
    return [name for name, kind in COVARIANCE_TYPES.items() if kind.scatter != "full" or not wide]
