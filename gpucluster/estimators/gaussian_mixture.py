import copy
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from gpucluster.backend.records import Array, Centres
from gpucluster.backend.states import LEAST_WEIGHT, Mixtures
from gpucluster.data import Rows
from gpucluster.data.reading import MISSING
from gpucluster.estimators.bases.estimator import require_rows, solver_visits, warn_if_empty
from gpucluster.estimators.bases.given_mixtures import entries_of, inverse
from gpucluster.estimators.bases.incremental import Incremental
from gpucluster.estimators.bases.mixture_model import MixtureModel
from gpucluster.estimators.bases.parameters import at_least, finite_array, integer, one_of, share
from gpucluster.solvers.covariance import COVARIANCE_TYPES, CovarianceRule, CovarianceType
from gpucluster.solvers.em import require_memory
from gpucluster.solvers.iteration import concatenate
from gpucluster.solvers.starts.cross_entropy import CrossEntropy
from gpucluster.solvers.starts.mixtures import STARTERS, Starter, UnitFreeRows
from gpucluster.solvers.starts.refine import Refine
from gpucluster.solvers.starts.seeding import seeding_sample
from gpucluster.solvers.stepwise import stepwise_em
from gpucluster.solvers.trace import Trace


def _in_turn(starter: Starter) -> Starter:
    """Draw one start after another, so that none depends on how many follow.

    This costs little where a single start is already a population of samples.
    """

    def start(
        rows: Rows, sizes: np.ndarray, rule: CovarianceRule, rng: np.random.Generator
    ) -> Mixtures:
        return concatenate(rows.xp, [starter(rows, size, rule, rng) for size in sizes[:, None]])

    return start


INIT_PARAMS = STARTERS | {"cross-entropy": _in_turn(CrossEntropy()), "refine": _in_turn(Refine())}


class GaussianMixture(MixtureModel, Incremental):
    """A Gaussian mixture fitted by EM, with all starts run as one batch.

    Parameters
    ----------
    n_components : int, default=1
        The number of components.
    covariance_type : {"full", "tied", "diag", "spherical"}, default="full"
        The form of the covariances, as in scikit-learn.
    n_init : int, default=1
        The number of starts. For one seed, more of them never give a less likely mixture.
    init_params : str, default="kmeans"
        The first partition: by "kmeans", around "k-means++" seeds or "random_from_data" rows,
        or "random". Columns are brought to a common scale for it, so their units do not matter.
        "cross-entropy" and "refine" start as `CrossEntropyEM` and `RefineEM` do.
    weights_init : array of shape (n_components,), default=None
        The starting weights.
    means_init : array of shape (n_components, n_features), default=None
        The starting means. Whatever else is not given comes from the rows nearest each of them.
    precisions_init : array, default=None
        Inverse covariances, in the shape of `covariances_`.
    reg_covar : float, default=None
        Added to every variance. None adds 1e-6 of each column's squared scale.
    max_iter : int, default=100
        The most steps that a run may take.
    tol : float, default=1e-3
        Stop when a step changes the mean log-likelihood by less.
    learning_decay : float, default=0.7
        `partial_fit` gives a batch its share of all rows so far, raised to this power. With 1,
        all rows count alike; with less, what early and worse models summed is forgotten.
    warm_start : bool, default=False
        Start `fit` from the mixture that the model already has, if it has one.
    verbose_interval : int, default=10
        With `verbose`, report the mean log-likelihood after every so many steps.
    missing : {"error", "use"}, default="error"
        With "use", a row may have NaN, ``pd.NA`` or masked values. EM then maximises the
        likelihood of the observed values.
    backend : {"auto", "cupy", "cpu", "numpy"}, default="auto"
        Where to compute. "auto" chooses by the size of the job.
    random_state : int, RandomState, Generator or None, default=None
        Seeds every random choice.
    verbose : bool or int, default=False
        Show a progress bar on standard error.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        Each component's share of the rows.
    means_ : ndarray of shape (n_components, n_features)
        Each component's mean.
    covariances_, precisions_, precisions_cholesky_ : ndarray
        Of shape (k, d, d) if full, (d, d) if tied, (k, d) if diag and (k,) if spherical.
    labels_ : ndarray of shape (n_samples,)
        Each training row's cluster.
    lower_bound_ : float
        The mean log-likelihood at the last E-step.
    lower_bounds_ : list of float
        The same at each E-step of the latest call, for the start that was kept.
    converged_ : bool
        Whether the steps met their tolerance.
    n_iter_ : int
        The number of steps taken.

    Notes
    -----
    A model whose `weights_`, `means_` and `precisions_cholesky_` or `covariances_` are set by hand
    predicts, scores and samples as a fitted one does.

    A column's scale is its standard deviation, or a local scale from the gaps between its quantiles
    if that is smaller. Distant groups and outliers hardly change the local one.

    It differs from scikit-learn's class in these ways:

    - A covariance gains a few units of rounding on its diagonal, so a collapsed component does not
      stop a fit, even with ``reg_covar=0``.
    - With ``max_iter=0``, the starts "k-means++" and "random_from_data" give the means of the rows
      around the seeds, and not the seeds themselves.
    - `sample` draws from `precisions_cholesky_` if the model has it, and returns rows in the
      model's precision.
    - A fitted model reads its arrays as `covariance_type_` says. Setting `means_` by hand leaves
      `cluster_centers_` as it was.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> from gpucluster import GaussianMixture
    >>> X, _ = make_blobs(150, centers=[[0, 0], [12, 0], [0, 12]], random_state=0)
    >>> model = GaussianMixture(3, n_init=4, random_state=0).fit(X)
    >>> sorted(model.means_.round().astype(int).tolist())
    [[0, 0], [0, 12], [12, 0]]
    """

    _parameter_constraints = {
        **MixtureModel._parameter_constraints,
        "n_components": [integer(1)],
        "covariance_type": [one_of(*COVARIANCE_TYPES)],
        "n_init": [integer(1)],
        "init_params": [one_of(*INIT_PARAMS)],
        "weights_init": ["array-like", None],
        "means_init": ["array-like", None],
        "precisions_init": ["array-like", None],
        "reg_covar": [at_least(0), None],
        "max_iter": [integer(0)],
        "tol": [at_least(0)],
        "missing": [one_of(*MISSING)],
        "learning_decay": [share("right")],
        "warm_start": ["boolean"],
        "verbose_interval": [integer(1)],
    }

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "full",
        n_init: int = 1,
        init_params: str = "kmeans",
        weights_init: Any = None,
        means_init: Any = None,
        precisions_init: Any = None,
        reg_covar: float | None = None,
        max_iter: int = 100,
        tol: float = 1e-3,
        learning_decay: float = 0.7,
        warm_start: bool = False,
        verbose_interval: int = 10,
        missing: str = "error",
        backend: str = "auto",
        random_state: Any = None,
        verbose: int = False,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.n_init = n_init
        self.init_params = init_params
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.tol = tol
        self.learning_decay = learning_decay
        self.warm_start = warm_start
        self.verbose_interval = verbose_interval
        self.missing = missing
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def _visits(self) -> float:
        if self.init_params not in STARTERS:
            return super()._visits()
        return 3 * solver_visits(self.n_components, self.n_init)

    @contextmanager
    def _refitting(self) -> Iterator[None]:
        """For a warm start, keep the last fit at hand until this one ends."""
        last = copy.copy(self) if self.warm_start and self.__sklearn_is_fitted__() else None
        with super()._refitting():
            self._last = last
            yield
            del self._last

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        kind = COVARIANCE_TYPES[self.covariance_type]
        require_rows(rows, "n_components", self.n_components)
        remedy = 'Lower n_init or n_components, or use covariance_type="diag".'
        require_memory(rows, kind, self.n_init, self.n_components, remedy)
        rule = CovarianceRule.for_rows(rows, kind, self.reg_covar)
        last = getattr(self, "_last", None)
        starts = self._starts(rows, rule, rng) if last is None else self._resumed(last, rows)

        def report(n_steps: int, log_likelihoods: Array) -> None:
            if self.verbose and n_steps % self.verbose_interval == 0:
                best = rows.backend.download(log_likelihoods).max()
                tqdm.write(f"Step {n_steps}: mean log-likelihood {best:.6g}", sys.stderr)

        trace = Trace(getattr(last, "lower_bound_", -np.inf), report)
        self._finish(rows, starts, rule, self.max_iter, self.tol, trace)
        warn_if_empty(self.weights_ > 2 * LEAST_WEIGHT)
        self._running = {"weight": rows.summary.weight, "floor": rows.backend.download(rule.floor)}

    def _update(self, rows: Rows) -> None:
        self._require_unchanged("n_components", self.n_clusters_)
        self._require_unchanged("covariance_type", self.covariance_type_)
        kind, running = COVARIANCE_TYPES[self.covariance_type], self._running
        # A batch may be one row, which has no scale, so the default floor is that of the first.
        floor = running["floor"] if self.reg_covar is None else self.reg_covar
        rule = CovarianceRule.for_rows(rows, kind, floor)
        # Late steps are too small for float32 results to take, so the mixture is also kept whole.
        parts = running.get("mixture") or [
            self.weights_,
            self.means_,
            kind.expand(self.covariances_, *self.means_.shape),
        ]
        before = Mixtures(*(part[None].astype(np.float64) for part in parts))
        weight = running["weight"] + rows.summary.weight
        step = (rows.summary.weight / weight) ** self.learning_decay
        progress = stepwise_em(rows, before, rule, step)
        after = progress.mixtures
        mixture = [after.weights[0], after.means[0], after.covariances[0]]
        self._running = {**running, "weight": weight, "mixture": mixture}
        self._keep(rows, after, kind)
        self.lower_bound_ = float(progress.log_likelihood[0])
        self.lower_bounds_ = [self.lower_bound_]
        self.n_iter_ += 1

    def _resumed(self, last: "GaussianMixture", rows: Rows) -> Mixtures:
        """Return the mixture of the `last` fit as a start, if it suits this one."""
        mixture, k, d = last._gaussians(), self.n_components, rows.n_features
        had, needed = (*mixture.means.shape[1:], last._kind().name), (k, d, self.covariance_type)
        if had != needed:
            raise ValueError(
                f"warm_start=True, but (n_components, n_features, covariance_type) was {had} and "
                f"is now {needed}. Set warm_start=False to start again."
            )
        if mixture.scatter == "full":
            factors = np.linalg.inv(mixture.whiteners)
            covariances = factors.swapaxes(-1, -2) @ factors
        else:
            covariances = mixture.whiteners**-2
        weights = np.maximum(np.asarray(last.weights_, np.float64), LEAST_WEIGHT)
        return Mixtures(weights[None], mixture.means, covariances)

    def _starts(self, rows: Rows, rule: CovarianceRule, rng: np.random.Generator) -> Mixtures:
        k, given = self.n_components, self._given_parameters(rows.n_features, rule.kind)
        given = {name: rows.backend.upload(value[None]) for name, value in given.items()}
        if len(given) == 3:
            return Mixtures(**given)
        if "means" in given:
            sample = UnitFreeRows(seeding_sample(rows, k, rng))
            units = rows.backend.upload(sample.units)
            centres = Centres(given["means"] / units, rows.xp.ones((1, k), bool))
            return replace(sample.mixtures(centres, rule), **given)
        starts = INIT_PARAMS[self.init_params](rows, np.full(self.n_init, k), rule, rng)
        return replace(starts, **{name: one.repeat(self.n_init, 0) for name, one in given.items()})

    def _given_parameters(self, n_features: int, kind: CovarianceType) -> dict[str, np.ndarray]:
        k, given = self.n_components, {}
        if self.weights_init is not None:
            weights = finite_array("weights_init", self.weights_init, (k,))
            if weights.min() < 0 or not np.isclose(weights.sum(), 1):
                raise ValueError("weights_init must not be negative, and must add up to 1.")
            given["weights"] = np.maximum(weights, LEAST_WEIGHT)
        if self.means_init is not None:
            given["means"] = finite_array("means_init", self.means_init, (k, n_features))
        if self.precisions_init is not None:
            precisions = entries_of("precisions_init", self.precisions_init, kind, (k, n_features))
            given["covariances"] = inverse("precisions_init", precisions)
        return given
