from typing import Any

import numpy as np

from gpucluster.backend.records import Centres
from gpucluster.data import Rows
from gpucluster.data.rows import PerRow
from gpucluster.estimators.bases.estimator import warn
from gpucluster.estimators.bases.parameters import at_least, integer, one_of, share
from gpucluster.estimators.bases.subsample_model import SubsampleModel
from gpucluster.solvers.em import score
from gpucluster.solvers.starts.cross_entropy import CrossEntropy


class CrossEntropyEM(SubsampleModel):
    """A Gaussian mixture whose EM starts from the likeliest of many small samples.

    EM runs on every sample, and again on the union of those with the highest log-likelihood.
    Those parameters start the next round, until they are stable (Volkovich, Avros and Golani
    2011). `GaussianMixture` offers the same start as ``init_params="cross-entropy"``.

    Parameters
    ----------
    n_components : int, default=2
        The number of components.
    n_subsamples : int, default=40
        The number of small samples.
    subsample_size : int, default=None
        None is 4 x n_components x (n_features + 1), kept between 60 and 2,000. A group too small
        to show in the samples is found only if k-means finds it.
    elite_fraction : float, default=0.25
        The share of the samples that form the union.
    assign : {"em", "centroid"}, default="em"
        "em" finishes with EM on all rows (the paper's EMM). "centroid" keeps the union's mixture
        and labels each row by its nearest mean (EM+), which need not be its likeliest component.
    init_params : {"random", "kmeans"}, default="random"
        How each sample is first partitioned. The paper deals its rows out at random; "kmeans"
        does better with more than a few components.
    stopping : {"log_likelihood", "parameters"}, default="log_likelihood"
        What has to settle: the union's mean log-likelihood, or the means and covariances of
        matching components, as a sum of squares in the columns' standard deviations.
    max_rounds : int, default=20
        The most rounds of sampling.
    round_tol : float, default=1e-3
        Stop when a round changes that by at most this much.
    covariance_type : {"full", "tied", "diag", "spherical"}, default="full"
        The form of the covariances, as in scikit-learn.
    reg_covar : float, default=None
        Added to every variance. None adds 1e-6 of each column's squared scale.
    max_iter : int, default=300
        The most steps that a run may take.
    tol : float, default=1e-4
        The tolerance of the final EM, as in `GaussianMixture`.
    backend : {"auto", "cupy", "cpu", "numpy"}, default="auto"
        Where to compute. "auto" chooses by the size of the job.
    random_state : int, RandomState, Generator or None, default=None
        Seeds every random choice.
    verbose : bool, default=False
        Show a progress bar on standard error.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        Each training row's cluster.
    weights_, means_, covariances_ : ndarray
        The mixture, with the other attributes of `GaussianMixture`. With "centroid", `n_iter_`
        and `converged_` describe the rounds.
    n_rounds_ : int
        The rounds after the first.

    Notes
    -----
    It departs from the paper in these ways:

    - Equation 1 is garbled, so the ordinary mixture log-likelihood is used. The union of the
      samples is taken as a set.
    - The paper's tables do not define R and N, so the defaults are our own.
    - Each covariance on a sample is shrunk toward the pooled one, by two imaginary rows.
    - The first union is fitted from each elite sample's solution, and not from a random start. The
      likeliest result is kept.
    - If k-means finds a group that has fewer than three rows in a sample, and its mixture is
      likelier, that mixture replaces the samples'.
    - As starts of `GaussianMixture`, all `n_init` starts share one set of samples.

    References
    ----------
    Volkovich, Avros and Golani, "On initialization of the expectation-maximization clustering
    algorithm", 2011.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> from gpucluster import CrossEntropyEM
    >>> X, _ = make_blobs(150, centers=[[0, 0], [12, 0]], random_state=0)
    >>> model = CrossEntropyEM(2, n_subsamples=8, random_state=0).fit(X)
    >>> model.weights_.round(2).tolist()
    [0.5, 0.5]
    """

    _parameter_constraints = {
        **SubsampleModel._parameter_constraints,
        "elite_fraction": [share("right")],
        "assign": [one_of("em", "centroid")],
        "init_params": [one_of("random", "kmeans")],
        "stopping": [one_of("log_likelihood", "parameters")],
        "max_rounds": [integer(1)],
        "round_tol": [at_least(0)],
    }

    def __init__(
        self,
        n_components: int = 2,
        *,
        n_subsamples: int = 40,
        subsample_size: int | None = None,
        elite_fraction: float = 0.25,
        assign: str = "em",
        init_params: str = "random",
        stopping: str = "log_likelihood",
        max_rounds: int = 20,
        round_tol: float = 1e-3,
        covariance_type: str = "full",
        reg_covar: float | None = None,
        max_iter: int = 300,
        tol: float = 1e-4,
        backend: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.n_subsamples = n_subsamples
        self.subsample_size = subsample_size
        self.elite_fraction = elite_fraction
        self.assign = assign
        self.init_params = init_params
        self.stopping = stopping
        self.max_rounds = max_rounds
        self.round_tol = round_tol
        self.covariance_type = covariance_type
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.tol = tol
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        sampling, rule = self._plan(rows)
        with self._schedule(self.max_rounds, self.round_tol) as rounds:
            method = CrossEntropy(
                sampling, self.elite_fraction, self.init_params, self.stopping, rounds
            )
            run = method.run(rows, np.array([self.n_components]), rule, rng)
        self.n_rounds_ = int(run.n_iter[0])
        self._assign = self.assign
        if self.assign == "em":
            self._finish(rows, run.state, rule, self.max_iter, self.tol)
        else:
            self._keep(rows, run.state, rule.kind)
            self.lower_bound_ = float(score(rows, run.state).log_likelihood[0])
            self.n_iter_, self.converged_ = self.n_rounds_, bool(run.converged[0])
            if not self.converged_:
                warn(
                    f"The elite samples did not settle in max_rounds={self.max_rounds} rounds. "
                    "Raise max_rounds or round_tol."
                )
        self._warn_if_unused(rows)

    def _labeller(self) -> PerRow:
        if self._assign == "em":
            return super()._labeller()
        mixture = self._gaussians()
        centres = Centres(mixture.means, mixture.active)
        return lambda tile: tile.assign_rows(centres).labels[0]
