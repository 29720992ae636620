from collections.abc import Mapping
from typing import Any

import numpy as np

from gpucluster.backend.records import Centres
from gpucluster.data import Rows
from gpucluster.data.precision import narrowed
from gpucluster.data.reading import METRICS, MISSING
from gpucluster.estimators.bases.estimator import Search, require_rows, warn_unconverged
from gpucluster.estimators.bases.mixed_table import MIXED_TABLE, EncodedCentreModel
from gpucluster.estimators.bases.parameters import above, at_least, integer, one_of
from gpucluster.search.centroids import CentroidEncoding, Centroids
from gpucluster.search.evolution import Budget, Scored, evolve
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import lloyd

ROWS_PER_CLUSTER = 200  # in a search sample, by default
STEPS_PER_CHILD = 10
"""A child is mostly its parents' settled centres, and later generations finish the rest."""
SCOUTS, SCOUT_PATIENCE = 4, 6
N_FINALISTS = 4


class GeneticKMeans(Search, EncodedCentreModel):
    """Search for the centres with the lowest sum of squares.

    A population of k-means solutions is recombined and mutated, and every child is improved by
    k-means. A brief search with a small population comes first, so that there is a good answer
    early if `max_time` is short. Ctrl-C returns the best so far, with a warning.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of clusters.
    max_time : float, default=None
        Seconds after which to return the best so far.
    population_size : int, default=64
        The number of candidates in each generation.
    patience : int, default=10
        Stop after this many generations without a gain.
    tol : float, default=1e-5
        The share of the sum of squares that counts as a gain.
    max_iter : int, default=1000
        The most steps of the final k-means, which runs until no label changes.
    search_size : int, "auto" or None, default="auto"
        Search on a weighted sample of about this many rows; None searches on all.
    metric : {"euclidean", "cosine"}, default="euclidean"
        With "cosine", rows count by direction: they and the centres are scaled to unit length,
        where a squared distance is 2 (1 - cosine).
    missing : {"error", "use"}, default="error"
        With "use", a row may have NaN, ``pd.NA`` or masked values. Distances and centres are then
        taken over the observed values. Such rows must be dense, and the metric Euclidean.
    categorical_features : "from_dtype", list, mask, dict or None, default="from_dtype"
        The columns that are categories, as in `KMeans`.
    periods : dict, default=None
        The periodic columns, as in `KMeans`.
    backend : {"auto", "cupy", "cpu", "numpy"}, default="auto"
        Where to compute. "auto" chooses by the size of the job.
    random_state : int, RandomState, Generator or None, default=None
        Seeds every random choice.
    verbose : bool, default=False
        Show a progress bar on standard error.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The centre of each cluster.
    labels_ : ndarray of shape (n_samples,)
        Each training row's cluster.
    inertia_ : float
        The weighted sum of squared distances from the rows to their centres.
    history_ : ndarray
        The lowest sum of squares on the search's rows after each generation.
    n_iter_ : int
        Steps of the final k-means.
    n_search_rows_ : int
        The number of rows that the search saw.
    columns_ : list of dict or None
        As in `KMeans`.

    Notes
    -----
    Crossover pairs the parents' centres and gives one of each pair to either of two children, after
    HG-means (Gribel and Vidal 2019). Mutation moves a centre that is cheap to lose into a cluster
    of high error, after breathing k-means (Fritzke 2020). Of solutions with the same sum of
    squares, one survives.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from gpucluster import GeneticKMeans
    >>> round(GeneticKMeans(3, random_state=0).fit(load_iris().data).inertia_, 2)
    78.85
    """

    _takes_sparse = True
    _parameter_constraints = {
        **Search._parameter_constraints,
        **MIXED_TABLE,
        "n_clusters": [integer(1)],
        "max_time": [above(0), None],
        "population_size": [integer(2)],
        "patience": [integer(1)],
        "tol": [at_least(0)],
        "missing": [one_of(*MISSING)],
        "max_iter": [integer(1)],
        "metric": [one_of(*METRICS)],
    }

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        max_time: float | None = None,
        population_size: int = 64,
        patience: int = 10,
        tol: float = 1e-5,
        max_iter: int = 1000,
        search_size: int | str | None = "auto",
        metric: str = "euclidean",
        missing: str = "error",
        categorical_features: Any = "from_dtype",
        periods: Mapping[Any, float] | None = None,
        backend: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.max_time = max_time
        self.population_size = population_size
        self.patience = patience
        self.tol = tol
        self.max_iter = max_iter
        self.search_size = search_size
        self.metric = metric
        self.missing = missing
        self.categorical_features = categorical_features
        self.periods = periods
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        k = self.n_clusters
        require_rows(rows, "n_clusters", k)
        rows.backend.require(
            64.0 * k * (self.population_size * rows.n_features + k),
            f"Evolving {self.population_size} sets of {k} centres",
            "Lower n_clusters or population_size, or use KMeans.",
        )
        with Clock(self.max_time) as clock:
            sample = self._search_rows(rows, rng, at_least=ROWS_PER_CLUSTER * k)
            # After a search on a sample, k-means on all rows still has far to go.
            found = self._search(sample, clock if sample is rows else clock.part(0.5), rng)
            points = found.best(1 if sample is rows else N_FINALISTS).genomes.points
            finalists = Centres(points, np.ones(points.shape[:2], bool))
            run = lloyd(rows, finalists, Schedule(self.max_iter, 0, clock))
            best = int(rows.assign(run.state).squares.sum(axis=1).argmin())
        self.inertia_ = float(self._keep(rows, run.state[best : best + 1]).squares.sum())
        self.n_iter_ = int(run.n_iter[best])
        if not (run.converged[best] or clock.expired):
            warn_unconverged("K-means", self.max_iter)

    def _search(self, sample: Rows, clock: Clock, rng: np.random.Generator) -> Scored[Centroids]:
        # The scouts do not join the main population, which they would soon take over.
        stages = [(SCOUTS, SCOUT_PATIENCE), (self.population_size, self.patience)]
        schedule, evolutions = Schedule(STEPS_PER_CHILD, 0, clock), []
        for size, patience in stages:
            encoding = CentroidEncoding(sample, self.n_clusters, size, schedule)
            budget = Budget(patience=patience, min_share=self.tol, clock=clock)
            evolutions.append(evolve(encoding, budget, rng, self.verbose))
            if clock.expired:
                break
            # The scouts show how near rows lie to their centres, and so what precision will do.
            sample = narrowed(sample, (evolutions[0].history[-1] / sample.summary.weight) ** 0.5)
        self.history_ = np.minimum.accumulate(np.concatenate([e.history for e in evolutions]))
        return evolutions[0].population.joined(evolutions[-1].population)
