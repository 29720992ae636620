from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpucluster.backend.latent import Classes, Prior, in_own_units
from gpucluster.backend.records import Array
from gpucluster.data import Chunk, Rows
from gpucluster.data.mixed.schema import Schema
from gpucluster.data.mixed.totals import layout_of
from gpucluster.data.reading import MISSING
from gpucluster.data.rows import PerRow
from gpucluster.estimators.bases.density_model import DensityModel
from gpucluster.estimators.bases.estimator import (
    Clusterer,
    Search,
    require_rows,
    size_range,
    warn_if_at_cap,
    warn_if_empty,
    warn_out_of_time,
    warn_unconverged,
)
from gpucluster.estimators.bases.mixed_table import MIXED_TABLE, MixedTableModel
from gpucluster.estimators.bases.parameters import above, at_least, finite_array, integer, one_of
from gpucluster.search.latent_search import ClassSearch
from gpucluster.search.mixture_search import ROWS_PER_COMPONENT
from gpucluster.solvers import latent_model
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.criteria import CRITERIA
from gpucluster.solvers.em import WORKING_COPIES
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.latent import (
    evidence,
    expect,
    latent_em,
    n_parameters,
    partition_totals,
    prior_for,
)

LEAST_ROWS = 0.01  # a class with less is empty


class LatentClassMixture(Clusterer, Search, MixedTableModel, DensityModel):
    """Latent classes of a table with categories, numbers and periodic columns.

    Within a class the columns are independent: levels are categorical, numbers Gaussian, and
    periodic columns von Mises. A population of models takes EM steps as one batch, and evolves by
    removing and splitting classes.

    Parameters
    ----------
    n_components : int, default=None
        None searches from `min_clusters` to `max_clusters`.
    categorical_features : "from_dtype", list, mask, dict or None, default="from_dtype"
        Text, boolean and categorical columns are categories. A list of names or positions, or a
        mask, adds columns of numeric codes, and a dict maps columns to their levels. None takes
        every column for a number. A level that the fit did not see counts as missing.
    periods : dict, default=None
        The period of each column that wraps round, by name or position: ``{"hour": 24}``.
    min_clusters : int, default=1
        The fewest clusters to try.
    max_clusters : int, default=32
        The most clusters to try.
    criterion : {"bic", "icl", "aic"}, default="bic"
        The information criterion to minimise.
    n_init : int, default=16
        The number of starts, which is the size of the population.
    patience : int or "auto", default="auto"
        Stop after this many generations without a gain of about 0.001 in log-likelihood a row.
        "auto" is 12 for up to 1,000 rows, and falls to 3 at 4,000. With 0, the starts alone count.
    labels_init : array of shape (n_samples,), default=None
        A class for each row, or -1. EM then starts from this partition, with no search.
    smoothing : float, default=1.0
        The number of imaginary rows that each class is given, with the levels of the whole table
        and each column's local scale. With 0, the fit is by maximum likelihood.
    reg_covar : float or "resolution", default="resolution"
        Added to every variance. "resolution" is the square of half the step that the column was
        recorded in, so that no class gains by sitting on one integer or rounded value.
    missing : {"use", "error"}, default="use"
        Missing values are left out of the likelihood. "error" refuses a missing number.
    max_time : float, default=None
        Seconds after which the best model so far is returned, with a warning, as on Ctrl-C.
    max_iter : int, default=1000
        The most steps that a run may take.
    tol : float, default=1e-6
        The final EM stops when a step changes the mean log-likelihood by less than this.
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
    columns_ : list of dict, or None if all columns are plain numbers
        Each column's `name`, `kind`, `levels` and `period`.
    weights_ : ndarray of shape (n_clusters,)
        The classes' shares, the largest first.
    category_probabilities_ : dict of ndarray of shape (n_clusters, n_levels)
        For each category, by name or else position, the probabilities of its levels.
    means_, variances_ : ndarray of shape (n_clusters, n_numbers)
        The Gaussian of each class in each column of numbers.
    directions_, concentrations_ : ndarray of shape (n_clusters, n_periodic)
        A direction is in the column's own unit.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        Means, directions and likeliest levels. A level of text is shown by its position.
    criterion_by_k_ : dict of int to float
        The lowest criterion that the search met for each number of classes, on its own rows.
    history_ : ndarray
        The lowest criterion after each generation.
    lower_bound_ : float
        The mean log-likelihood at the last step.
    converged_ : bool
        Whether the steps met their tolerance.
    n_iter_ : int
        The number of steps of the final EM.
    n_search_rows_ : int
        The number of rows that the search saw. A search on a sample passes over any category that
        has fewer than 50 rows for each level, though the final EM on all rows uses it.

    Examples
    --------
    >>> import polars as pl
    >>> from gpucluster import LatentClassMixture
    >>> visits = pl.DataFrame(
    ...     {
    ...         "plan": ["monthly"] * 60 + ["yearly"] * 40,
    ...         "hour": [23, 0, 1] * 20 + [11, 12, 13, 14] * 10,
    ...     }
    ... )
    >>> model = LatentClassMixture(periods={"hour": 24}, random_state=0).fit(visits)
    >>> model.category_probabilities_["plan"].round(1).tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """

    _parameter_constraints = {
        **Search._parameter_constraints,
        **MIXED_TABLE,
        "n_components": [integer(1), None],
        "min_clusters": [integer(1)],
        "max_clusters": [integer(1)],
        "criterion": [one_of(*CRITERIA)],
        "n_init": [integer(1)],
        "patience": [integer(0), one_of("auto")],
        "labels_init": ["array-like", None],
        "smoothing": [at_least(0)],
        "reg_covar": [at_least(0), one_of("resolution")],
        "missing": [one_of(*MISSING)],
        "max_time": [above(0), None],
        "max_iter": [integer(1)],
        "tol": [at_least(0)],
    }

    def __init__(
        self,
        n_components: int | None = None,
        *,
        categorical_features: Any = "from_dtype",
        periods: Mapping[Any, float] | None = None,
        min_clusters: int = 1,
        max_clusters: int = 32,
        criterion: str = "bic",
        n_init: int = 16,
        patience: int | str = "auto",
        labels_init: Any = None,
        smoothing: float = 1.0,
        reg_covar: float | str = "resolution",
        missing: str = "use",
        max_time: float | None = None,
        max_iter: int = 1000,
        tol: float = 1e-6,
        search_size: int | str | None = "auto",
        backend: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.categorical_features = categorical_features
        self.periods = periods
        self.min_clusters = min_clusters
        self.max_clusters = max_clusters
        self.criterion = criterion
        self.n_init = n_init
        self.patience = patience
        self.labels_init = labels_init
        self.smoothing = smoothing
        self.reg_covar = reg_covar
        self.missing = missing
        self.max_time = max_time
        self.max_iter = max_iter
        self.tol = tol
        self.search_size = search_size
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def impute(self, X: Any) -> Array:
        """Return X as an array, with each missing value filled from the values that its row has.

        A number gets its mean, a periodic value its mean direction, and a category its likeliest
        level. A level of text is shown by its position. This works whatever `missing` says.
        """
        with self._open(X, filling=True) as rows:
            fill = partial(latent_model.filled, self._all_columns, self._classes(), self._offset)
            return rows.collect(fill, layout_of(self._all_columns).width)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows, and return them with their classes. A level of text is shown by position."""
        labels, rng = self._drawn_labels(n_samples)
        return latent_model.drawn(self._all_columns, self._classes(), labels, rng), labels

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        schema, given = self._all_columns, self.reg_covar
        floors = None if isinstance(given, str) else np.full(rows.n_features, given)
        prior = prior_for(rows, layout_of(schema), self.smoothing, floors)
        with Clock(self.max_time) as clock:
            if self.labels_init is None:
                totals = self._search(rows, prior, Schedule(self.max_iter, self.tol, clock), rng)
            else:
                totals = partition_totals(rows, prior.layout, *self._given_start(rows))
            with self._schedule(self.max_iter, self.tol) as schedule:
                run = latent_em(rows, totals, prior, replace(schedule, clock=clock))
            timed_out = clock.expired and not clock.interrupted
        self._keep(rows.backend.latent_maximise(run.state.totals, prior).map(rows.backend.download))
        self.lower_bound_ = float(run.state.log_likelihood[0]) / rows.summary.weight
        self.n_iter_, self.converged_ = int(run.n_iter[0]), bool(run.converged[0])
        if timed_out:
            warn_out_of_time(self.max_time)
        elif not (self.converged_ or clock.interrupted):
            warn_unconverged("EM", self.max_iter)
        warn_if_empty(self.weights_ * rows.summary.n_observations > LEAST_ROWS)
        if (
            self.n_components is None
            and self.labels_init is None
            and self.min_clusters < self.max_clusters
        ):
            warn_if_at_cap(self.n_clusters_, self.max_clusters)

    def _search(
        self, rows: Rows, prior: Prior, schedule: Schedule, rng: np.random.Generator
    ) -> Array:
        least, most = size_range(rows, self.n_components, self.min_clusters, self.max_clusters)
        sample = self._search_rows(rows, rng, ROWS_PER_COMPONENT * most)
        most = max(least, min(most, sample.n_rows // 2))
        rows.backend.require(
            WORKING_COPIES * 8.0 * self.n_init * most * prior.layout.width,
            f"EM on {self.n_init} models of {most} classes",
            "Lower n_init or the number of classes.",
        )
        patience = None if isinstance(self.patience, str) else self.patience
        search = ClassSearch(least, most, self.criterion, self.n_init, patience, self.verbose)
        found = search.run(sample, rows, self._all_columns, prior, schedule, rng)
        self.history_, self.criterion_by_k_ = found.history, found.by_size
        return found.totals

    def _given_start(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        labels = finite_array("labels_init", self.labels_init, (rows.n_rows,))
        n_classes = self.n_components or int(labels.max()) + 1
        if (labels % 1).any() or labels.min() < -1 or not 0 <= labels.max() < n_classes:
            raise ValueError(
                "labels_init must give rows classes from 0 to n_components - 1, and the rest -1."
            )
        require_rows(rows, "n_components", n_classes)
        return labels[None].astype(np.int32), np.array([n_classes])

    def _keep(self, classes: Classes) -> None:
        """Store the first model as the result, its largest class first."""
        order = np.argsort(-classes.weights[0], kind="stable")
        best, schema = classes.map(lambda array: array[0, order]), self._all_columns
        layout = layout_of(schema)
        self.n_clusters_, self.weights_ = len(order), best.weights
        self.means_, self.variances_ = best.means, best.variances
        self.directions_ = in_own_units(best.directions, layout.periods)
        self.concentrations_ = best.concentrations
        tables = layout.by_category(best.probabilities)
        self.category_probabilities_ = {
            column.name: table.copy()
            for column, table in zip(schema.categories.values(), tables, strict=True)
        }
        self.cluster_centers_ = latent_model.typical_rows(schema, self._classes())

    def _name_columns(self, names: list[str]) -> None:
        super()._name_columns(names)
        tables = self.category_probabilities_
        self.category_probabilities_ = {names[int(j)]: table for j, table in tables.items()}

    @property
    def _all_columns(self) -> Schema:
        return self._schema or Schema.of_numbers(range(self.n_features_in_))

    def _classes(self) -> Classes:
        """Return the result as a population of one, on the host."""
        turns = 2 * np.pi / layout_of(self._all_columns).periods
        tables = [np.empty((self.n_clusters_, 0)), *self.category_probabilities_.values()]
        measured = self.means_, self.variances_, self.directions_ * turns, self.concentrations_
        return Classes(self.weights_, *measured, np.hstack(tables)).map(lambda array: array[None])

    def _log_joint(self) -> PerRow:
        return partial(latent_model.log_joint, layout_of(self._all_columns), self._classes())

    def _labeller(self) -> PerRow:
        log_joint = self._log_joint()

        def labels(chunk: Chunk, n_classes: int = self.n_clusters_) -> Array:
            parts = [log_joint(tile).argmax(axis=0) for tile in chunk.tiles(n_classes)]
            return chunk.backend.xp.concatenate(parts).astype(np.int32)

        return labels

    def _scores(self, rows: Rows) -> tuple[float, float]:
        sums = expect(rows, layout_of(self._all_columns), self._classes())
        fit = evidence(sums.map(rows.backend.download), 0, 0)
        return float(fit.log_likelihood[0]), float(fit.entropy[0])

    def _n_parameters(self) -> int:
        n_levels = [table.any(axis=0).sum() for table in self.category_probabilities_.values()]
        return n_parameters(layout_of(self._all_columns), self.n_clusters_, np.array(n_levels))
