from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpucluster.backend.missing.sums import cell_counts
from gpucluster.backend.records import Centres
from gpucluster.backend.updates import mean_shifts
from gpucluster.data import ResidentRows, Rows
from gpucluster.data.reading import METRICS, MISSING
from gpucluster.estimators.bases.centre_model import CentreModel
from gpucluster.estimators.bases.estimator import require_rows, solver_visits, warn_unconverged
from gpucluster.estimators.bases.incremental import Incremental
from gpucluster.estimators.bases.parameters import at_least, finite_array, integer, one_of
from gpucluster.solvers.lloyd import lloyd
from gpucluster.solvers.sphere import directions
from gpucluster.solvers.starts.seeding import kmeans_plus_plus, random_rows, seeding_sample
from gpucluster.solvers.stepwise import running_means

SEEDERS = {"k-means++": kmeans_plus_plus, "random": random_rows}
INIT = [one_of(*SEEDERS), "array-like", callable]


def initial_centres(
    rows: Rows, init: Any, n_clusters: int, n_init: int, rng: np.random.Generator
) -> Centres:
    """Return the starts that an `init` parameter asks for. An array is a single start."""
    require_rows(rows, "n_clusters", n_clusters)
    rows.backend.require(
        64.0 * n_init * n_clusters * rows.n_features,
        f"Fitting {n_init} starts of {n_clusters} centres",
        "Lower n_init or n_clusters.",
    )
    if isinstance(init, str):
        return SEEDERS[init](rows, np.full(n_init, n_clusters), rng)
    given = _called(init, rows, n_clusters, n_init, rng) if callable(init) else [init]
    points = np.stack([finite_array("init", one, (n_clusters, rows.n_features)) for one in given])
    if rows.reading.spherical:
        if not points.any(axis=-1).all():
            raise ValueError('init has a row of zeros, which has no direction for metric="cosine".')
        points = directions(np, points, points)
    return Centres(points, np.ones(points.shape[:2], bool)).map(rows.backend.upload)


def _called(
    init: Callable[..., Any], rows: Rows, n_clusters: int, n_init: int, rng: np.random.Generator
) -> Iterator[Any]:
    """Yield starts from ``init(X, n_clusters, random_state)``, with X a NumPy array of the rows."""
    at_hand = isinstance(rows, ResidentRows) and not rows.sparse
    source = rows if at_hand else seeding_sample(rows, n_clusters, rng)
    X = rows.backend.download(source.take(np.arange(source.n_rows)).X)
    random_state = np.random.RandomState(rng.integers(2**32, size=4))
    return (init(X, n_clusters, random_state=random_state) for _ in range(n_init))


class KMeans(CentreModel, Incremental):
    """K-means by Lloyd's algorithm, with all starts run as one batch.

    Parameters
    ----------
    n_clusters : int, default=8
    init : {"k-means++", "random"}, array or callable, default="k-means++"
        An array of shape (n_clusters, n_features) is a single start, whatever `n_init` says.
        A callable returns one for each start, as ``init(X, n_clusters, random_state)``.
    n_init : int or "auto", default="auto"
        The number of starts. "auto" is 1 for k-means++, and 10 for random rows or a callable.
    max_iter : int, default=300
    tol : float, default=1e-4
        Stop when the centres' squared moves add up to at most this share of the columns' mean
        variance. With 0, stop when no label changes.
    metric : {"euclidean", "cosine"}, default="euclidean"
        With "cosine", rows count by direction: they and the centres are scaled to unit length,
        where a squared distance is 2 (1 - cosine).
    algorithm : {"lloyd", "elkan"}, default="lloyd"
        Taken for programs written for scikit-learn. Both mean the same steps.
    copy_x : bool, default=True
        Taken likewise. X is never written to.
    missing : {"error", "use"}, default="error"
        With "use", a row may have NaN, ``pd.NA`` or masked cells. Distances and centres are then
        taken over the observed cells. Such rows must be dense, and the metric Euclidean.
    backend : {"auto", "cupy", "cpu", "numpy"}, default="auto"
    random_state : int, RandomState, Generator or None, default=None
    verbose : bool or int, default=False

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
    labels_ : ndarray of shape (n_samples,)
    inertia_ : float
        The weighted sum of squared distances from the rows to their centres.
    n_iter_ : int
    """

    _takes_sparse = True
    _parameter_constraints = {
        **CentreModel._parameter_constraints,
        "n_clusters": [integer(1)],
        "init": INIT,
        "n_init": [integer(1), one_of("auto")],
        "max_iter": [integer(1)],
        "metric": [one_of(*METRICS)],
        "tol": [at_least(0)],
        "missing": [one_of(*MISSING)],
        "algorithm": [one_of("lloyd", "elkan")],
        "copy_x": ["boolean"],
    }

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Any = "k-means++",
        n_init: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-4,
        metric: str = "euclidean",
        algorithm: str = "lloyd",
        copy_x: bool = True,
        missing: str = "error",
        backend: str = "auto",
        random_state: Any = None,
        verbose: int = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.metric = metric
        self.algorithm = algorithm
        self.copy_x = copy_x
        self.missing = missing
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def _visits(self) -> float:
        return solver_visits(self.n_clusters, self.n_init)

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        n_init = self.n_init
        if isinstance(n_init, str):
            drawn = callable(self.init) or (isinstance(self.init, str) and self.init == "random")
            n_init = 10 if drawn else 1
        starts = initial_centres(rows, self.init, self.n_clusters, n_init, rng)
        with self._schedule(self.max_iter, self.tol) as schedule:
            run = lloyd(rows, starts, schedule)
        best = int(rows.assign(run.state).squares.sum(axis=1).argmin()) if len(starts) > 1 else 0
        sums = self._keep(rows, run.state[best : best + 1])
        self.inertia_ = float(sums.squares.sum())
        self._running = {"counts": cell_counts(sums)[0].copy()}
        if rows.reading.spherical:  # the centres are only the directions of the means
            self._running["centres"] = (self._centres().points + mean_shifts(np, sums.moments))[0]
        self.n_iter_ = int(run.n_iter[best])
        if not run.converged[best]:
            warn_unconverged("K-means", self.max_iter)

    def _update(self, rows: Rows) -> None:
        self._require_unchanged("n_clusters", self.n_clusters_)
        self._require_unchanged("metric", rows.reading.metric)
        # Late steps are too small for float32 centres to take.
        before = self._running.get("centres", self._centres().points[0])
        centres, counts = running_means(rows, before, self._running["counts"])
        self._running = {"centres": centres, "counts": counts}
        self._set_centres(rows, centres)
        self.inertia_ = float(rows.assign(self._centres()).squares.sum())
        self.n_iter_ += 1
