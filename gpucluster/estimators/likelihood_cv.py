from dataclasses import replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from gpucluster.data import Rows
from gpucluster.estimators.bases.estimator import Clusterer, Search, warn_if_at_cap
from gpucluster.estimators.bases.mixture_model import MixtureModel
from gpucluster.estimators.bases.parameters import at_least, integer, one_of
from gpucluster.solvers.covariance import COVARIANCE_TYPES, CovarianceRule
from gpucluster.solvers.em import em, require_memory, score
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.starts.mixtures import UnitFreeRows, kmeans


class LikelihoodCV(Clusterer, Search, MixtureModel):
    """Raise the number of components until the held-out log-likelihood stops rising (Smyth).

    The mixtures of all folds are fitted as one batch, each with its own fold masked out.

    Parameters
    ----------
    max_clusters : int, default=20
        The most clusters to try.
    cv : int, default=10
        The number of folds; with fewer rows than that, each row is a fold.
    covariance_type : {"full", "tied", "diag", "spherical"}, default="full"
        The form of the covariances, as in scikit-learn.
    n_init : int, default=3
        K-means runs for each fold; EM starts from the best.
    reg_covar : float, default=None
        Added to every variance. None adds 1e-6 of each column's squared scale.
    max_iter : int, default=100
        The most steps that a run may take.
    tol : float, default=1e-3
        The tolerance of each EM run. A held-out gain below it counts as none.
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
    weights_, means_, covariances_ : ndarray
        The mixture, refitted on all rows, with the other attributes of `GaussianMixture`.
    criterion_by_k_ : dict
        Minus the mean held-out log-likelihood, for each k tried.
    history_ : ndarray
        The lowest of those after each k.
    n_search_rows_ : int
        The number of rows that the search saw.

    Notes
    -----
    This is the baseline of the `GAKREM` paper. It trains on all folds but one and tests on that
    one, where the paper's text has the reverse.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> from gpucluster import LikelihoodCV
    >>> X, _ = make_blobs(150, centers=[[0, 0], [12, 0], [0, 12]], random_state=0)
    >>> model = LikelihoodCV(cv=5, random_state=0).fit(X)
    >>> model.n_clusters_
    3
    """

    _parameter_constraints = {
        **Search._parameter_constraints,
        "max_clusters": [integer(1)],
        "cv": [integer(2)],
        "covariance_type": [one_of(*COVARIANCE_TYPES)],
        "n_init": [integer(1)],
        "reg_covar": [at_least(0), None],
        "max_iter": [integer(1)],
        "tol": [at_least(0)],
    }

    def __init__(
        self,
        max_clusters: int = 20,
        *,
        cv: int = 10,
        covariance_type: str = "full",
        n_init: int = 3,
        reg_covar: float | None = None,
        max_iter: int = 100,
        tol: float = 1e-3,
        search_size: int | str | None = "auto",
        backend: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.max_clusters = max_clusters
        self.cv = cv
        self.covariance_type = covariance_type
        self.n_init = n_init
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.tol = tol
        self.search_size = search_size
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        if rows.n_rows < 2:
            raise ValueError("Cross-validation needs at least two rows, but n_samples=1.")
        kind = COVARIANCE_TYPES[self.covariance_type]
        rule = CovarianceRule.for_rows(rows, kind, self.reg_covar)
        sample = self._search_rows(rows, rng)
        n_folds = min(self.cv, sample.n_rows)
        most = min(self.max_clusters, sample.n_rows * (n_folds - 1) // n_folds)
        folds = rng.permutation(sample.n_rows) % n_folds
        training = rows.backend.upload(folds != np.arange(n_folds)[:, None])
        unit_free, schedule = UnitFreeRows(sample), Schedule(self.max_iter, self.tol)

        self.criterion_by_k_: dict[int, float] = {}
        for k in tqdm(range(1, most + 1), unit=" sizes", disable=not self.verbose):
            require_memory(rows, kind, n_folds, k, 'Lower cv, or use covariance_type="diag".')
            centres = kmeans(unit_free.rows, np.full(n_folds, k), rng, self.n_init, training)
            fitted = em(sample, unit_free.mixtures(centres, rule), rule, schedule).state.mixtures
            held_out = rows.backend.factor(replace(fitted, masks=~training))
            sums = sample.gaussian(held_out, moments=False)
            self.criterion_by_k_[k] = -float(sums.log_likelihood.sum() / sums.weight.sum())
            if k > 1 and self.criterion_by_k_[k] > self.criterion_by_k_[k - 1] - self.tol:
                break
            chosen = replace(fitted, masks=None)
        self.history_ = np.minimum.accumulate(list(self.criterion_by_k_.values()))

        best = int(score(sample, chosen).log_likelihood.argmax())
        self._finish(rows, chosen[best : best + 1], rule, self.max_iter, self.tol)
        warn_if_at_cap(self.n_clusters_, self.max_clusters)
