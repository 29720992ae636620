"""What every estimator promises. A subclass supplies `_fit` and `_labeller`."""

import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from tqdm.auto import tqdm

from gpucluster.backend import BACKEND_NAMES
from gpucluster.backend.choice import backend_for_size, chooses_by_size
from gpucluster.backend.device_input import is_device_array, to_host
from gpucluster.backend.records import Array
from gpucluster.data import Rows, as_table, header, importance_sample, is_lazy, opened
from gpucluster.data.missing import require_values
from gpucluster.data.reading import Reading, working_dtype
from gpucluster.data.rows import PerRow
from gpucluster.data.sparse import is_sparse, stored_values
from gpucluster.estimators.bases.parameters import integer, one_of
from gpucluster.solvers.iteration import Schedule

SEARCH_ROWS_ON_CPU = 20_000
SEARCH_ROWS_ON_GPU = 200_000
SEARCH_VISITS = 200_000
"""The clusters that a row meets in a default search, roughly. A Gaussian counts as three."""
ALIKE_STARTS = 16
"""Up to this many starts count as one, so that adding starts does not change the backend."""
LEARNED = "cluster_centers_", "weights_", "means_", "covariances_", "precisions_cholesky_"


class Estimator(BaseEstimator, ABC):
    """Fitted state is NumPy arrays, plain values and estimators, so it saves and loads anywhere."""

    _parameter_constraints: dict[str, list[Any]] = {
        "backend": [one_of(*BACKEND_NAMES)],
        "random_state": ["random_state", np.random.Generator],
        "verbose": ["verbose"],
    }
    _takes_sparse = False
    backend: str
    random_state: Any
    verbose: Any  # a flag, or a level as scikit-learn takes

    @abstractmethod
    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        """Set `n_clusters_`, `cluster_centers_` and the method's own results."""

    @abstractmethod
    def _labeller(self) -> PerRow:
        """Return the function that labels rows. It may travel, so it must not hold `self`."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the clusters of X.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            An array, memory map or frame, on the host, a CUDA device or Dask. Never changed.
        y : ignored
        sample_weight : array-like of shape (n_samples,), default=None
            How many observations each row stands for.

        Returns
        -------
        self
        """
        with self._refitting(), self._open(X, sample_weight, fitting=True) as rows:
            self._offset, self.backend_ = rows.offset, rows.census.backend_name
            self._metric = rows.reading.metric
            require_values(rows, getattr(self, "feature_names_in_", None))
            self._fit(rows, self._generator())
            require_finite_fit(self)
            self._label_training_rows(rows)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Fit, and return each row's cluster."""
        labels = self.fit(X, sample_weight=sample_weight).labels_
        on_device = is_device_array(X._meta if is_lazy(X) else stored_values(X))
        return self.predict(X) if on_device else labels

    def predict(self, X: Any) -> Array:
        """Return each row's cluster, as an array of shape (n_samples,)."""
        with self._open(X) as rows:
            return rows.collect(self._labeller())

    @classmethod
    @cache
    def _get_param_names(cls) -> list[str]:
        """Spare each fit the reading of a signature."""
        return super()._get_param_names()

    def __getstate__(self) -> dict[str, Any]:
        """Leave out lazy results: they are recipes that hold X, not values."""
        return {name: value for name, value in super().__getstate__().items() if not is_lazy(value)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give a parameter that is newer than the pickle its default."""
        parameters = inspect.signature(type(self)).parameters.items()
        defaults = {name: p.default for name, p in parameters if p.default is not p.empty}
        super().__setstate__(defaults | state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self._takes_sparse
        reading = self._reading()
        tags.input_tags.allow_nan = reading.missing == "use" and not reading.spherical
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_clusters_")

    def _visits(self) -> float:
        """Estimate how many clusters each row meets in a fit, for the choice of backend."""
        return SEARCH_VISITS

    def _passes_are_few(self) -> bool:
        """Tell whether a fit passes over all rows too seldom to repay a copy of them."""
        return False

    def _locations(self) -> np.ndarray:
        """Return the ``(k, d)`` points by which rows are labelled. They may be set by hand."""
        return np.asarray(self.cluster_centers_)

    def _origin(self, n_features: int) -> np.ndarray:
        """Return what new rows are centred on, in the dtype that they are computed in."""
        points = self._locations()
        if points.shape[1:] != (n_features,):
            raise ValueError(
                f"X has {n_features} features, but the centres of this {type(self).__name__} have "
                f"shape {points.shape}. Give each centre one value for each feature."
            )
        if hasattr(self, "_offset"):
            return self._offset
        if self._reading().spherical:  # rows have unit length, however long the centres are
            return np.zeros(n_features, working_dtype(points.dtype))
        return np.median(points, axis=0).astype(working_dtype(points.dtype))

    def _implied_state(self) -> dict[str, Any]:
        """Return what a fit would have stored beside results that were set by hand."""
        if hasattr(self, "_offset") or not self.__sklearn_is_fitted__():
            return {}
        points = self._locations()
        return {
            "n_clusters_": len(points),
            "n_features_in_": points.shape[1],
            "cluster_centers_": points,
            "_offset": self._origin(points.shape[1]),
            "_metric": getattr(self, "metric", "euclidean"),
        }

    def _label_training_rows(self, rows: Rows) -> None:
        """Set `labels_`, and any other result with an entry for each row."""
        self.labels_ = rows.collect(self._labeller(), host=True)

    @contextmanager
    def _refitting(self) -> Iterator[None]:
        """Forget the last fit, but bring it back if this one fails."""
        self._validate_params()
        before = dict(vars(self))
        for name in before:
            if name.endswith("_") and not name.startswith("_"):
                delattr(self, name)
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    @contextmanager
    def _open(
        self, X: Any, sample_weight: Any = None, *, fitting: bool = False, filling: bool = False
    ) -> Iterator[Rows]:
        """Check X and open it on the backend. New rows are read as the training rows were.

        Rows for `filling` may have missing values. They are not centred, so the rest stay exact.
        """
        if not fitting:
            check_is_fitted(self)
        table = self._table(X, fitting=fitting)
        if not self._takes_sparse and is_sparse(table._meta if is_lazy(table) else table):
            raise TypeError(
                f"X is sparse, but {type(self).__name__} needs dense rows. Use KMeans, "
                "GeneticKMeans or AutoCluster, reduce X with sklearn.decomposition.TruncatedSVD, "
                "or pass X.toarray() if it is small."
            )
        validate_data(self, header(X, table), reset=fitting, skip_check_array=True)
        offset = None if fitting else self._origin(table.shape[1])
        reading = self._reading(as_fitted=not fitting and hasattr(self, "_offset"))
        if filling:
            offset = np.zeros(table.shape[1], working_dtype(table.dtype))
            reading = Reading(missing="use")
        backend = backend_name_for(self, table, fitting=fitting)
        briefly = self._passes_are_few()
        with opened(table, sample_weight, backend, offset, reading, briefly=briefly) as rows:
            yield rows

    def _table(self, X: Any, *, fitting: bool) -> Array:
        """Return X as a table of numbers, where it lives."""
        return as_table(X)

    def _reading(self, *, as_fitted: bool = False) -> Reading:
        metric = getattr(self, "_metric" if as_fitted else "metric", "euclidean")
        return Reading(metric, getattr(self, "missing", "error"))

    def _generator(self) -> np.random.Generator:
        return generator(self.random_state)

    @contextmanager
    def _schedule(self, max_iter: int, tol: float | None) -> Iterator[Schedule]:
        """Return a solver's limits, with a progress bar if asked."""
        if not self.verbose:
            yield Schedule(max_iter, tol)
            return
        with tqdm(total=max_iter, unit=" steps") as bar:
            yield Schedule(max_iter, tol, on_step=bar.update)
            bar.total = bar.n


class Clusterer(ClusterMixin, Estimator):
    """An estimator that scikit-learn counts as a clusterer, not as a density estimator."""

    fit_predict = Estimator.fit_predict
    """Fit, and return each row's cluster."""


class Search(Estimator):
    """An estimator that searches on a bounded sample, and finishes on all rows."""

    _parameter_constraints = {
        **Estimator._parameter_constraints,
        "search_size": [integer(100), one_of("auto"), None],
    }
    search_size: int | str | None

    def _search_rows(
        self, rows: Rows, rng: np.random.Generator, at_least: int = 0, *, own_units: bool = True
    ) -> Rows:
        """Return the rows to search on: `rows` itself, or a sample. Sets `n_search_rows_`.

        `at_least` raises the default size, for a search with many clusters.
        """
        size = self.search_size
        if isinstance(size, str):
            size = SEARCH_ROWS_ON_GPU if rows.backend.on_device else SEARCH_ROWS_ON_CPU
            size = max(size, at_least)
        n_clusters = getattr(self, "n_clusters", None) or getattr(self, "n_components", None) or 1
        sample = (
            rows
            if size is None
            else importance_sample(rows, size, rng, n_clusters, own_units=own_units)
        )
        self.n_search_rows_ = sample.n_rows
        return sample


def generator(random_state: Any) -> np.random.Generator:
    """Return the source of random numbers that a `random_state` parameter means."""
    if isinstance(random_state, np.random.Generator | int | np.integer):
        return np.random.default_rng(random_state)
    return np.random.default_rng(check_random_state(random_state).randint(2**31, size=4))


def backend_name_for(estimator: Estimator, table: Array, *, fitting: bool = False) -> str:
    """Return what the estimator's `backend` means for a table. "auto" is left to seek a GPU.

    New rows get no lesser backend than the fit had, so `predict` agrees with `labels_`.
    """
    if is_lazy(table) or not chooses_by_size(estimator.backend, stored_values(table)):
        return estimator.backend
    visits = estimator._visits() if fitting else 10 * len(estimator._locations())
    least = "numpy" if fitting else getattr(estimator, "backend_", "numpy")
    names = backend_for_size(table.shape[0], table.shape[1], visits), least
    return "auto" if "cupy" in names else "numpy" if set(names) == {"numpy"} else "cpu"


def solver_visits(n_clusters: int, n_init: int | str) -> float:
    """Estimate the clusters that a row meets in k-means from `n_init` starts, of 30 steps each."""
    return 30 * n_clusters * (1 if isinstance(n_init, str) else max(1, n_init / ALIKE_STARTS))


def require_rows(rows: Rows, name: str, n_clusters: int) -> None:
    """Refuse more clusters than rows. `name` is the parameter that asks for them."""
    if rows.n_rows < n_clusters:
        raise ValueError(
            f"X has fewer rows than clusters: n_samples={rows.n_rows}, {name}={n_clusters}. "
            f"Lower {name}, or pass more rows."
        )


def size_range(rows: Rows, n_components: int | None, least: int, most: int) -> tuple[int, int]:
    """Return the fewest and the most components that a search may try."""
    if n_components:
        least = most = n_components
    if least > most:
        raise ValueError(f"min_clusters={least} exceeds max_clusters={most}. Lower it.")
    require_rows(rows, "n_components" if n_components else "min_clusters", least)
    return least, most


def non_finite_result(estimator: Estimator) -> str | None:
    """Name a learned parameter that holds NaN or infinity, here or in an estimator inside."""
    for name, value in vars(estimator).items():
        if name in LEARNED and not np.isfinite(to_host(value)).all():
            return name
        if isinstance(value, Estimator) and (inner := non_finite_result(value)):
            return f"{name}.{inner}"
    return None


def require_finite_fit(estimator: Estimator) -> None:
    if name := non_finite_result(estimator):
        raise ValueError(
            f"This {type(estimator).__name__} fit ended with NaN or infinity in {name}, and is "
            "discarded. Scale the columns of X, or fit on float64."
        )


def warn(message: str) -> None:
    """Raise a `ConvergenceWarning` about a fit."""
    warnings.warn(message, ConvergenceWarning, stacklevel=2)


def warn_unconverged(solver: str, max_iter: int) -> None:
    warn(f"{solver} did not converge in max_iter={max_iter} steps. Raise max_iter or tol.")


def warn_out_of_time(max_time: float | None) -> None:
    warn(f"The search used up max_time={max_time}; the result is its best so far.")


def warn_if_at_cap(n_clusters: int, cap: int) -> None:
    if n_clusters >= cap:
        warn(f"The answer sits at the cap of {cap} clusters. Raise max_clusters.")


def warn_if_empty(counts: np.ndarray) -> None:
    """Warn if any cluster, given the weight of its rows, has none."""
    n_found = int((counts > 0).sum())
    if n_found < len(counts):
        warn(
            f"Only {n_found} of the {len(counts)} clusters have rows; X may have too few distinct "
            "rows. Ask for fewer clusters."
        )
