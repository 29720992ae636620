from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from gpucluster.backend import select_backend
from gpucluster.backend.device_input import is_device_array
from gpucluster.backend.missing.sums import cell_counts
from gpucluster.backend.records import Array, Centres
from gpucluster.backend.updates import mean_shifts
from gpucluster.data import ResidentRows, Rows
from gpucluster.data.reading import METRICS, MISSING, Reading
from gpucluster.data.rows import PerRow
from gpucluster.estimators.bases.estimator import (
    Search,
    require_rows,
    solver_visits,
    warn_unconverged,
)
from gpucluster.estimators.bases.incremental import Incremental
from gpucluster.estimators.bases.mixed_table import MIXED_TABLE, EncodedCentreModel
from gpucluster.estimators.bases.parameters import at_least, finite_array, integer, one_of
from gpucluster.solvers.lloyd import lloyd
from gpucluster.solvers.sizes.bounded import bounded_kmeans
from gpucluster.solvers.sizes.prices import Limits, cheapest
from gpucluster.solvers.sphere import directions
from gpucluster.solvers.starts.seeding import kmeans_plus_plus, random_rows, seeding_sample
from gpucluster.solvers.stepwise import running_means

SEEDERS = {"k-means++": kmeans_plus_plus, "random": random_rows}
INIT = [one_of(*SEEDERS), "array-like", callable]
AUTO_ROWS_PER_CLUSTER = 512


def count_starts(n_init: int | str, init: Any) -> int:
    """Return the number of starts that an `n_init` parameter asks for."""
    if not isinstance(n_init, str):
        return n_init
    return 10 if callable(init) or (isinstance(init, str) and init == "random") else 1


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
    points = unit_starts(points, rows.reading)
    return Centres(points, np.ones(points.shape[:2], bool)).map(rows.backend.upload)


def unit_starts(points: np.ndarray, reading: Reading) -> np.ndarray:
    """Return given starts, at unit length if rows count by direction."""
    if not reading.spherical:
        return points
    if not points.any(axis=-1).all():
        raise ValueError('init has a row of zeros, which has no direction for metric="cosine".')
    return directions(np, points, points)


def _called(
    init: Callable[..., Any], rows: Rows, n_clusters: int, n_init: int, rng: np.random.Generator
) -> Iterator[Any]:
    """Yield starts from ``init(X, n_clusters, random_state)``, with X a NumPy array of the rows."""
    at_hand = isinstance(rows, ResidentRows) and not rows.sparse
    source = rows if at_hand else seeding_sample(rows, n_clusters, rng)
    X = rows.backend.download(source.take(np.arange(source.n_rows)).X)
    random_state = np.random.RandomState(rng.integers(2**32, size=4))
    return (init(X, n_clusters, random_state=random_state) for _ in range(n_init))


class KMeans(EncodedCentreModel, Incremental, Search):
    """K-means by Lloyd's algorithm, with all starts run as one batch.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of clusters.
    init : {"k-means++", "random"}, array or callable, default="k-means++"
        An array of shape (n_clusters, n_features) is a single start, whatever `n_init` says.
        A callable returns one for each start, as ``init(X, n_clusters, random_state)``.
    n_init : int or "auto", default="auto"
        The number of starts. "auto" is 1 for k-means++, and 10 for random rows or a callable.
    max_iter : int, default=300
        The most steps that a run may take.
    tol : float, default=1e-4
        Stop when the centres' squared moves add up to at most this share of the columns' mean
        variance. With 0, stop when no label changes.
    min_size : int or None, default=None
        The fewest rows in a cluster. It works as `max_size` does.
    max_size : int or None, default=None
        The most rows in a cluster, which holds exactly in `labels_`. `predict` gives a row the
        centre whose squared distance plus price is least, so new rows fall into the same regions,
        and their numbers are not limited. Such a fit takes no `sample_weight`.
    search_size : int, "auto" or None, default=None
        Train on a weighted sample of this many rows, and label all. None trains on all rows.
        "auto" is 512 rows for each cluster, and at least 20,000, or 200,000 on a GPU.
    metric : {"euclidean", "cosine"}, default="euclidean"
        With "cosine", rows count by direction: they and the centres are scaled to unit length,
        where a squared distance is 2 (1 - cosine).
    algorithm : {"lloyd", "elkan"}, default="lloyd"
        Accepted for programs written for scikit-learn. Both mean the same steps.
    copy_x : bool, default=True
        Accepted for the same reason. X is never written to.
    missing : {"error", "use"}, default="error"
        With "use", a row may have NaN, ``pd.NA`` or masked values. Distances and centres are then
        taken over the observed values. Such rows must be dense, and the metric Euclidean.
    categorical_features : "from_dtype", list, mask, dict or None, default="from_dtype"
        Columns of text are categories. A list of names or positions, or a mask, adds booleans and
        numeric codes, and a dict maps columns to their levels. None takes every column for a
        number. A level may always be missing, and one that the fit did not see counts as missing.
    periods : dict, default=None
        The period of each column that wraps round, by name or position: ``{"hour": 24}``.
        With periods or categories, distances are between encoded rows: one-hot levels, beside
        numbers that are scaled to a deviation of one half.
    backend : {"auto", "cupy", "cpu", "numpy"}, default="auto"
        Where to compute. "auto" chooses by the size of the job.
    random_state : int, RandomState, Generator or None, default=None
        Seeds every random choice.
    verbose : bool or int, default=False
        Show a progress bar on standard error.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        A category has its commonest level, which if it is text is shown by its position.
    columns_ : list of dict, or None if all columns are plain numbers
        Each column's `name`, `kind`, `levels` and `period`.
    labels_ : ndarray of shape (n_samples,)
        Each training row's cluster.
    inertia_ : float
        The weighted sum of squared distances from the rows to their centres.
    n_iter_ : int
        The number of steps taken.
    n_search_rows_ : int
        The number of rows that it was trained on.
    prices_ : ndarray of shape (n_clusters,)
        Only with `min_size` or `max_size`: what is added to the squared distance to each centre.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucluster import KMeans
    >>> X = np.random.default_rng(0).exponential(size=(600, 2))
    >>> model = KMeans(3, max_size=200, random_state=0).fit(X)
    >>> np.bincount(model.labels_).tolist()
    [200, 200, 200]
    """

    _takes_sparse = True
    _parameter_constraints = {
        **Search._parameter_constraints,
        "n_clusters": [integer(1)],
        "init": INIT,
        "n_init": [integer(1), one_of("auto")],
        "max_iter": [integer(1)],
        "min_size": [integer(0), None],
        "max_size": [integer(1), None],
        "metric": [one_of(*METRICS)],
        "tol": [at_least(0)],
        "missing": [one_of(*MISSING)],
        "algorithm": [one_of("lloyd", "elkan")],
        "copy_x": ["boolean"],
        **MIXED_TABLE,
    }

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Any = "k-means++",
        n_init: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-4,
        min_size: int | None = None,
        max_size: int | None = None,
        search_size: int | str | None = None,
        metric: str = "euclidean",
        algorithm: str = "lloyd",
        copy_x: bool = True,
        missing: str = "error",
        categorical_features: Any = "from_dtype",
        periods: Mapping[Any, float] | None = None,
        backend: str = "auto",
        random_state: Any = None,
        verbose: int = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.min_size = min_size
        self.max_size = max_size
        self.search_size = search_size
        self.metric = metric
        self.algorithm = algorithm
        self.copy_x = copy_x
        self.missing = missing
        self.categorical_features = categorical_features
        self.periods = periods
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Fit, and return each row's cluster."""
        found = super().fit_predict(X, sample_weight=sample_weight)
        if not self._is_limited:
            return found
        if not is_device_array(found):
            return self.labels_
        return select_backend("cupy", found).upload(self.labels_)

    @property
    def _is_limited(self) -> bool:
        return bool(self.min_size or self.max_size)

    def _visits(self) -> float:
        return solver_visits(self.n_clusters, self.n_init)

    def _passes_are_few(self) -> bool:
        return self.search_size is not None and not self._is_limited

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        require_rows(rows, "n_clusters", self.n_clusters)
        limits = self._limits(rows)
        sample = self._search_rows(
            rows, rng, AUTO_ROWS_PER_CLUSTER * self.n_clusters, own_units=False
        )
        n_init = count_starts(self.n_init, self.init)
        init = self._encoded_init(self.init, self.n_clusters)
        starts = initial_centres(sample, init, self.n_clusters, n_init, rng)
        with self._schedule(self.max_iter, self.tol) as schedule:
            if limits is None:
                run, best = lloyd(sample, starts, schedule), 0
                if len(starts) > 1:
                    best = int(sample.assign(run.state).squares.sum(axis=1).argmin())
                sums = self._keep(rows, run.state[best : best + 1], label=True)
                n_iter, converged = run.n_iter[best], run.converged[best]
            else:
                found = bounded_kmeans(rows, sample, starts, limits, schedule)
                self._set_centres(rows, found.points)
                self.n_clusters_, self.prices_ = self.n_clusters, found.prices
                self.labels_, sums = found.labels, found.sums
                n_iter, converged = found.n_iter, found.converged
        self.inertia_, self.n_iter_ = float(sums.squares.sum()), int(n_iter)
        self._running = {"counts": cell_counts(sums)[0].copy()}
        if rows.reading.spherical:  # the centres are only the directions of the means
            self._running["centres"] = (self._centres().points + mean_shifts(np, sums.moments))[0]
        if not converged:
            warn_unconverged("K-means", self.max_iter)

    def _limits(self, rows: Rows) -> Limits | None:
        if not self._is_limited:
            return None
        limits = Limits.of(self.min_size, self.max_size, rows.n_rows, self.n_clusters)
        if rows.reduce(lambda chunk: int((chunk.weights != 1).sum())):
            raise ValueError(
                "min_size and max_size count rows, so they cannot be combined with sample_weight. "
                "Drop the weights, or repeat each row as often as it counts."
            )
        return limits

    def _labeller(self) -> PerRow:
        if hasattr(self, "prices_"):
            return cheapest(self._centres().points[0], self.prices_)
        return super()._labeller()

    def _label_training_rows(self, rows: Rows) -> None:
        """The last pass of a fit, or of a batch, has found the labels."""

    def _update(self, rows: Rows) -> None:
        if self._is_limited or hasattr(self, "prices_"):
            raise ValueError(
                "min_size and max_size hold for one whole table, so partial_fit cannot go on from "
                "it. Call fit on all rows: they may be in a memory map or on Dask."
            )
        self._require_unchanged("n_clusters", self.n_clusters_)
        self._require_unchanged("metric", rows.reading.metric)
        # Late steps are too small for float32 centres to take.
        before = self._running.get("centres", self._centres().points[0])
        centres, counts = running_means(rows, before, self._running["counts"])
        self._running = {"centres": centres, "counts": counts}
        self._set_centres(rows, centres)
        sums, self.labels_ = rows.assign_and_label(self._centres())
        self.inertia_ = float(sums.squares.sum())
        self.n_iter_ += 1
