from typing import Any

import numpy as np

from gpucluster.backend.states import LEAST_WEIGHT
from gpucluster.data import Rows
from gpucluster.data.reading import MISSING
from gpucluster.data.resolution import resolution_floor
from gpucluster.estimators.bases.estimator import (
    Clusterer,
    Search,
    size_range,
    warn_if_at_cap,
    warn_if_empty,
    warn_out_of_time,
    warn_unconverged,
)
from gpucluster.estimators.bases.mixture_model import MixtureModel
from gpucluster.estimators.bases.parameters import above, at_least, integer, one_of
from gpucluster.search.mixture_search import (
    LEAST_GAIN,
    ROWS_PER_COMPONENT,
    SHRINKAGE,
    Found,
    MixtureSearch,
)
from gpucluster.search.mixtures import MixtureSpace, affordable_types
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.covariance import COVARIANCE_TYPES, CovarianceRule
from gpucluster.solvers.criteria import CRITERIA
from gpucluster.solvers.em import require_memory
from gpucluster.solvers.iteration import Schedule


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
        The fewest clusters to try.
    max_clusters : int, default=64
        The most clusters to try.
    covariance_type : {"auto", "full", "tied", "diag", "spherical"} or list, default="auto"
        "auto" searches all four, less "full" and "tied" if there are over 64 columns, or no more
        than two rows a column. A list races those types, and soon follows the leader: quicker,
        but it can miss the best type.
    criterion : {"bic", "icl", "aic"}, default="bic"
        The information criterion to minimise.
    missing : {"error", "use"}, default="error"
        "use" fits and labels rows with NaN from the values that they have.
    max_time : float, default=None
        Seconds after which the best mixture so far is returned, with a warning, as on Ctrl-C.
    population_size : int, default=16
        The number of candidates in each generation.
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
        The most steps that a run may take.
    tol : float, default=1e-5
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
    covariance_type_ : str
        The form of `covariances_`.
    weights_, means_, covariances_ : ndarray
        The mixture, with the other attributes of `GaussianMixture`.
    criterion_by_k_ : dict of int to float
        The lowest criterion that the search met for each number of components that it tried.
        Far from the best number, these are upper bounds from barely refined mixtures.
    history_ : ndarray
        The lowest criterion after each generation. After a search on a sample, it and
        `criterion_by_k_` are on the sample's scale.
    n_search_rows_ : int
        The number of rows that the search saw.

    Notes
    -----
    The first generation is made of k-means partitions whose sizes are spread geometrically, and of
    the best bisection of the whitened rows, which finds long groups that lie side by side. Each
    child is made in one of these ways, and then takes ten EM steps:

    - It takes each parent's components on that parent's side of a random hyperplane.
    - It merges pairs of components that are cheap to merge, splits heavy and wide ones, or both.
    - It gains a component at a row that the best mixture explains badly.
    - It changes its covariance type.

    The best mixture of each type survives, and then the best others, at most two of one size and
    type. Covariances are shrunk slightly during the search, so that a few collinear rows cannot win
    it. The best three mixtures are refined and compared on all rows. On a sample, a component pays
    less of the criterion's penalty where rows were drawn more densely, which keeps small, distant
    groups.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> from gpucluster import GeneticGaussianMixture
    >>> X, _ = make_blobs(150, centers=[[0, 0], [12, 0], [0, 12]], random_state=0)
    >>> model = GeneticGaussianMixture(max_clusters=6, patience=3, random_state=0).fit(X)
    >>> model.n_clusters_
    3
    """

    _parameter_constraints = {
        **Search._parameter_constraints,
        "n_components": [integer(1), None],
        "min_clusters": [integer(1)],
        "max_clusters": [integer(1)],
        "covariance_type": [one_of("auto", *COVARIANCE_TYPES), list],
        "criterion": [one_of(*CRITERIA)],
        "missing": [one_of(*MISSING)],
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
        missing: str = "error",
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
        self.missing = missing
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
        space = self._space(rows)
        patience = None if isinstance(self.patience, str) else self.patience
        with Clock(self.max_time) as clock:
            sample = self._search_rows(rows, rng, ROWS_PER_COMPONENT * space.most)
            schedule = Schedule(self.max_iter, self.tol, clock)
            search = MixtureSearch(
                space, schedule, self.population_size, patience, self.shrinkage, self.verbose
            )
            found = search.run(sample, rows, rng, sampled=sample is not rows)
        self._store(rows, found)
        if found.cut_short:
            warn_out_of_time(self.max_time)
        warn_if_empty(self.weights_ > 2 * LEAST_WEIGHT)
        if not (self.converged_ or clock.expired):
            warn_unconverged("EM", self.max_iter)
        if self.n_components is None and self.min_clusters < self.max_clusters:
            warn_if_at_cap(self.n_clusters_, self.max_clusters)

    def _store(self, rows: Rows, found: Found) -> None:
        self._keep(rows, found.mixture, found.kind)
        self.lower_bound_, self.n_iter_ = found.log_likelihood, found.n_iter
        self.converged_ = found.converged
        self.history_, self.criterion_by_k_ = found.history, found.by_size

    def _space(self, rows: Rows) -> MixtureSpace:
        least, most = size_range(rows, self.n_components, self.min_clusters, self.max_clusters)

        names = self.covariance_type
        if isinstance(names, str):
            names = affordable_types(rows) if names == "auto" else [names]
        if not names or any(name not in list(COVARIANCE_TYPES) for name in names):
            raise ValueError(f"covariance_type is {names}. List some of {[*COVARIANCE_TYPES]}.")
        floor: Any = self.reg_covar
        if floor == "resolution":
            floor = resolution_floor(rows)
        shrinkage = max(self.shrinkage, SHRINKAGE)
        rules = [
            CovarianceRule.for_rows(rows, COVARIANCE_TYPES[name], floor, shrinkage)
            for name in names
        ]

        space = MixtureSpace(rules, least, most, self.criterion, self.covariance_type == "auto")
        remedy = 'Ask for fewer clusters, or use covariance_type="diag".'
        n_slots = min(most, rows.n_rows)
        require_memory(rows, space.widest.kind, self.population_size, n_slots, remedy)
        return space


def holding(found: Found, rows: Rows, inputs: dict[str, Any]) -> GeneticGaussianMixture:
    """Return a fitted estimator for a mixture found elsewhere.

    `inputs` are its attributes that say how rows are read, such as `n_features_in_`.
    """
    model = GeneticGaussianMixture(reg_covar="resolution", shrinkage=SHRINKAGE, tol=LEAST_GAIN)
    for name, value in inputs.items():
        setattr(model, name, value)
    model._store(rows, found)
    return model
