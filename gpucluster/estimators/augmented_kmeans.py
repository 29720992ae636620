from typing import Any

import numpy as np

from gpucluster.data import Rows
from gpucluster.estimators.bases.centre_model import CentreModel
from gpucluster.estimators.bases.estimator import solver_visits, warn, warn_unconverged
from gpucluster.estimators.bases.parameters import at_least, integer, one_of
from gpucluster.estimators.kmeans import INIT, initial_centres
from gpucluster.solvers.augmented import Firmness, augmented_kmeans
from gpucluster.solvers.logistic import LINKS, require_memory


class AugmentedKMeans(CentreModel):
    """K-means in which rows that lie between clusters do not move the centres.

    Each step fits a logistic regression to the current labels, and leaves out of the means every
    row whose two largest probabilities are alike (Howe). The regression has an L2 penalty
    with C = 1, so the result depends on the scale of X: on a small scale few rows are firm.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of clusters.
    init : {"k-means++", "random"} or array of shape (n_clusters, n_features), default="k-means++"
        An array is a single start, whatever `n_init` says.
    ratio : float, default=1.5
        A row is firm when its largest probability exceeds this multiple of the next.
    multi_class : {"multinomial", "ovr"}, default="multinomial"
        "multinomial" follows the paper's equations; a step's work grows as the square of
        n_clusters x n_features. "ovr" is one-versus-rest with a penalised intercept, as in
        liblinear. It comes nearer to the paper's tables, and is cheaper for many clusters.
    n_init : int, default=1
        Starts, run as one batch. The one with the least `inertia_` is kept.
    max_iter : int, default=300
        The most steps that a run may take.
    tol : float, default=1e-5
        Stop when the sum of squares repeats to within this share. A run that cycles stops at
        the best state of its cycle.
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
        Each row's nearest centre, whether it is firm or not.
    scatter_mask_ : ndarray of shape (n_samples,)
        True for the rows that are not firm.
    inertia_ : float
        The weighted sum of squared distances from all rows to their centres.
    n_iter_ : int
        The number of steps taken.

    Notes
    -----
    The paper names no penalty for the regression, so both forms are our reading of it. They are
    solved by Newton's method. The paper says that convergence is monotonic, but runs can cycle. A
    cluster with no firm row keeps its centre, and one with no rows at all is reseeded.

    References
    ----------
    Howe, "Improved clustering with augmented k-means".

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from gpucluster import AugmentedKMeans
    >>> X = load_iris().data
    >>> model = AugmentedKMeans(3, random_state=0).fit(X)
    >>> border = X[model.scatter_mask_]  # the rows between two clusters
    >>> 0 < len(border) < 15
    True
    """

    _parameter_constraints = {
        **CentreModel._parameter_constraints,
        "n_clusters": [integer(1)],
        "init": INIT,
        "ratio": [at_least(1)],
        "multi_class": [one_of(*LINKS)],
        "n_init": [integer(1)],
        "max_iter": [integer(1)],
        "tol": [at_least(0)],
    }

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Any = "k-means++",
        ratio: float = 1.5,
        multi_class: str = "multinomial",
        n_init: int = 1,
        max_iter: int = 300,
        tol: float = 1e-5,
        backend: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.ratio = ratio
        self.multi_class = multi_class
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def _visits(self) -> float:
        return 3 * solver_visits(self.n_clusters, self.n_init)

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        firmness = Firmness(LINKS[self.multi_class], self.ratio)
        remedy = 'Lower n_clusters or n_init, pass fewer columns, or use multi_class="ovr".'
        require_memory(rows, firmness.link, self.n_init, self.n_clusters, remedy)
        starts = initial_centres(rows, self.init, self.n_clusters, self.n_init, rng)
        with self._schedule(self.max_iter, self.tol) as schedule:
            run = augmented_kmeans(rows, starts, firmness, schedule)
        best = int(run.state.inertias[:, 0].argmin())
        state = run.state[best : best + 1].map(rows.backend.download)
        self.inertia_ = float(self._keep(rows, state.centres).squares.sum())
        self.n_iter_ = int(run.n_iter[best])
        coefficients = state.coefficients
        self.scatter_mask_ = rows.collect(
            lambda tile: ~firmness.of_rows(tile, coefficients)[0], coefficients.size, host=True
        )
        if not run.converged[best]:
            warn_unconverged("Augmented k-means", self.max_iter)
        if not state.firm_counts.any():
            warn(
                "The regression places no row firmly, so the centres could not move. Scale X up, "
                "for example with StandardScaler, or lower ratio."
            )
