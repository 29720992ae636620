from typing import Any

import numpy as np

from gpucluster.data import Rows
from gpucluster.estimators.bases.estimator import solver_visits, warn_unconverged
from gpucluster.estimators.bases.fuzzy_model import FuzzyModel
from gpucluster.estimators.bases.parameters import above, at_least, integer
from gpucluster.estimators.kmeans import INIT, initial_centres
from gpucluster.solvers.fuzzy import fuzzy_cmeans
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import lloyd

N_LLOYD_STEPS = 3


class FuzzyCMeans(FuzzyModel):
    """Fuzzy c-means (Bezdek 1981), with all starts run as one batch.

    It minimises the sum of u^m times the squared distance, over all rows and clusters, where a
    row's memberships u add up to 1. `predict_proba` returns them.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of clusters.
    m : float, default=2.0
        The fuzzifier, above 1. Near 1 the result is that of k-means. Wide data needs a value
        such as 1.2, or the centres drift together.
    init : {"k-means++", "random"} or array of shape (n_clusters, n_features), default="k-means++"
        An array is a single start, whatever `n_init` says. Three k-means steps follow.
    n_init : int, default=4
        The number of starts.
    max_iter : int, default=300
        The most steps that a run may take.
    tol : float, default=1e-8
        Stop when moving the centres lowers the objective by at most this share.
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
        The cluster of each row's largest membership.
    objective_ : float
        The value of that sum at the end.
    n_iter_ : int
        The number of steps taken.

    Examples
    --------
    A point midway between two clusters belongs to both alike.

    >>> from gpucluster import FuzzyCMeans
    >>> model = FuzzyCMeans(2, random_state=0).fit([[0.0], [1.0], [9.0], [10.0]])
    >>> model.predict_proba([[5.0]]).round(2).tolist()
    [[0.5, 0.5]]
    """

    _parameter_constraints = {
        **FuzzyModel._parameter_constraints,
        "n_clusters": [integer(1)],
        "m": [above(1)],
        "init": INIT,
        "n_init": [integer(1)],
        "max_iter": [integer(1)],
        "tol": [at_least(0)],
    }

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        m: float = 2.0,
        init: Any = "k-means++",
        n_init: int = 4,
        max_iter: int = 300,
        tol: float = 1e-8,
        backend: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.m = m
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the objective on X."""
        with self._open(X, sample_weight) as rows:
            return -float(rows.fuzzy(self._centres(), self._m).objective[0])

    def _visits(self) -> float:
        return 3 * solver_visits(self.n_clusters, self.n_init)

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        m = self._m = float(self.m)
        seeds = initial_centres(rows, self.init, self.n_clusters, self.n_init, rng)
        # A centre on a row can stay pinned to it, and a remote one gets no share of any row.
        starts = lloyd(rows, seeds, Schedule(N_LLOYD_STEPS)).state
        with self._schedule(self.max_iter, self.tol) as schedule:
            run = fuzzy_cmeans(rows, starts, m, schedule)
        best = int(rows.fuzzy(run.state, m).objective.argmin()) if len(starts) > 1 else 0
        self._keep(rows, run.state[best : best + 1])
        sums = rows.fuzzy(self._centres(), m)
        self.objective_, self.n_iter_ = float(sums.objective[0]), int(run.n_iter[best])
        self._warn_if_centres_coincide(sums)
        if not run.converged[best]:
            warn_unconverged("Fuzzy c-means", self.max_iter)
