import math
from typing import Any

import numpy as np

from gpucluster.backend.states import Mixtures
from gpucluster.data import Rows
from gpucluster.estimators.bases.estimator import Clusterer, Search, warn, warn_if_at_cap
from gpucluster.estimators.bases.mixture_model import MixtureModel
from gpucluster.estimators.bases.parameters import at_least, integer, one_of, share
from gpucluster.search.evolution import Budget, evolve
from gpucluster.search.medoids import MedoidEncoding
from gpucluster.solvers.covariance import FULL, CovarianceRule
from gpucluster.solvers.em import require_memory
from gpucluster.solvers.starts.mixtures import single_component

DEFAULT_MOST_CLUSTERS = 64


class GAKREM(Clusterer, Search, MixtureModel):
    """Find a Gaussian mixture and its number of components by evolving sets of medoids.

    A set of medoids partitions the rows and so starts a mixture. Its fitness is the
    log-likelihood that five EM steps promise, less a penalty for the number of components.
    The fittest is finished by full EM (Nguyen and Cios 2008), after a play-off on all rows
    between the best of four sizes.

    Parameters
    ----------
    max_clusters : int, default=None
        None is the square root of the number of rows, up to 64. The search starts at 2.
    population_size : int, default=64
        The number of candidates in each generation.
    n_offspring : int, default=4000
        Children bred in all, a population's worth at a time.
    criterion : {"log_k", "bic", "icl"}, default="log_k"
        The paper's "log_k" merges clusters nearer than about six standard deviations. "icl"
        separates clusters that touch, and "bic" also those that overlap.
    mutation_rate : float, default=0.15
        The chance that a child gains or loses a medoid.
    reg_covar : float, default=None
        Added to every variance. None adds 1e-6 of each column's squared scale.
    max_iter : int, default=500
        The most steps that a run may take.
    tol : float, default=1e-6
        The tolerance of the final EM, as in `GaussianMixture`.
    search_size : int, "auto" or None, default="auto"
        Search on a weighted sample of about this many rows; None searches on all.
    backend : {"auto", "cupy", "cpu", "numpy"}, default="auto"
        Where to compute. "auto" chooses by the size of the job.
    random_state : int, RandomState, Generator or None, default=None
        Seeds every random choice.
    verbose : bool, default=False
        Show a progress bar on standard error.

    Attributes
    ----------
    n_clusters_ : int
        The number of clusters found.
    labels_ : ndarray of shape (n_samples,)
        Each training row's cluster.
    weights_, means_, covariances_ : ndarray
        The mixture, with the other attributes of `GaussianMixture`.
    history_ : ndarray
        The lowest cost after each generation: minus the paper's fitness, or the BIC or ICL.
    n_search_rows_ : int
        The number of rows that the search saw.

    Notes
    -----
    It departs from the paper in these ways:

    - The log-likelihood is the mean per row. Equation 16 does not say which step it extrapolates
      to, so it is used with t = 100.
    - Children are bred and scored a population at a time, and none is scored twice. Fitness is
      shifted to be positive for roulette selection.
    - Mutation adds or removes a medoid with equal odds, because flipping a random row would hardly
      ever remove one.
    - Medoids partition columns that have been brought to a common scale. A component with fewer
      than d + 1 rows is unfit. If every chromosome is unfit, the result is one cluster, with a
      warning.
    - By default k is at most 64, where the paper allows the square root of the number of rows. An
      answer at the cap draws a warning.

    References
    ----------
    Nguyen and Cios, "GAKREM: a novel hybrid clustering algorithm", Information Sciences, 2008.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> from gpucluster import GAKREM
    >>> X, _ = make_blobs(150, centers=[[0, 0], [12, 0], [0, 12]], random_state=0)
    >>> model = GAKREM(n_offspring=256, random_state=0).fit(X)
    >>> model.n_clusters_
    3
    """

    _parameter_constraints = {
        **Search._parameter_constraints,
        "max_clusters": [integer(2), None],
        "population_size": [integer(2)],
        "n_offspring": [integer(0)],
        "criterion": [one_of("log_k", "bic", "icl")],
        "mutation_rate": [share()],
        "reg_covar": [at_least(0), None],
        "max_iter": [integer(1)],
        "tol": [at_least(0)],
    }

    def __init__(
        self,
        max_clusters: int | None = None,
        *,
        population_size: int = 64,
        n_offspring: int = 4000,
        criterion: str = "log_k",
        mutation_rate: float = 0.15,
        reg_covar: float | None = None,
        max_iter: int = 500,
        tol: float = 1e-6,
        search_size: int | str | None = "auto",
        backend: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.max_clusters = max_clusters
        self.population_size = population_size
        self.n_offspring = n_offspring
        self.criterion = criterion
        self.mutation_rate = mutation_rate
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.tol = tol
        self.search_size = search_size
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        rule = CovarianceRule.for_rows(rows, FULL, self.reg_covar)
        cap = self.max_clusters or min(max(2, math.isqrt(rows.n_rows)), DEFAULT_MOST_CLUSTERS)
        start = self._search(rows, rule, cap, rng)
        if start is None:
            require_memory(rows, FULL, 1, 1, "Reduce the number of columns, for example by PCA.")
            warn(
                f"No two clusters with the {rows.n_features + 1} rows that a covariance needs "
                "were found, so the result is one cluster. Pass more rows or fewer columns."
            )
            start = single_component(rows, rule)
        self._finish(rows, start, rule, self.max_iter, self.tol)
        warn_if_at_cap(self.n_clusters_, cap)

    def _search(
        self, rows: Rows, rule: CovarianceRule, cap: int, rng: np.random.Generator
    ) -> Mixtures | None:
        """Return the fittest mixture, or None if no chromosome is fit."""
        sample = self._search_rows(rows, rng)
        supported = int(sample.summary.n_observations // (sample.n_features + 1))
        most = min(cap, supported, sample.n_rows)
        if most < 2:
            self.history_ = np.array([np.inf])
            return None
        remedy = "Lower population_size or max_clusters."
        require_memory(sample, FULL, self.population_size, most, remedy)
        encoding = MedoidEncoding(
            sample,
            rule,
            criterion=self.criterion,
            max_clusters=most,
            population_size=self.population_size,
            n_offspring=self.n_offspring,
            mutation_rate=self.mutation_rate,
        )
        budget = Budget(math.ceil(self.n_offspring / self.population_size))
        self.history_ = evolve(encoding, budget, rng, self.verbose).history
        return encoding.winner(rows)
