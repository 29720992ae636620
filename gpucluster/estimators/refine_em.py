from typing import Any

import numpy as np

from gpucluster.data import Rows
from gpucluster.estimators.bases.subsample_model import SubsampleModel
from gpucluster.solvers.starts.refine import Refine


class RefineEM(SubsampleModel):
    """A Gaussian mixture whose EM starts from the consensus of many small samples.

    EM runs on every sample. K-means then clusters all the means they found, once from each
    sample's solution, and the tightest result starts EM on all rows (Fayyad, Reina and Bradley
    1998). `GaussianMixture` offers the same start as ``init_params="refine"``.

    Parameters
    ----------
    n_components : int, default=2
        The number of components.
    n_subsamples : int, default=40
        The number of small samples.
    subsample_size : int, default=None
        None is 4 x n_components x (n_features + 1), kept between 60 and 2,000. A group too small
        to show in the samples is found only if k-means finds it.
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
        The mixture, with the other attributes of `GaussianMixture`.

    Notes
    -----
    Unlike the published method, it starts each sample from its own k-means, and not from shared
    centres, and it picks the smoothed solution with the least sum of squares. It shrinks
    covariances and guards small groups as `CrossEntropyEM` does.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> from gpucluster import RefineEM
    >>> X, _ = make_blobs(150, centers=[[0, 0], [12, 0]], random_state=0)
    >>> model = RefineEM(2, n_subsamples=8, random_state=0).fit(X)
    >>> model.weights_.round(2).tolist()
    [0.5, 0.5]
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        n_subsamples: int = 40,
        subsample_size: int | None = None,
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
        self.covariance_type = covariance_type
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.tol = tol
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        sampling, rule = self._plan(rows)
        start = Refine(sampling)(rows, np.array([self.n_components]), rule, rng)
        self._finish(rows, start, rule, self.max_iter, self.tol)
        self._warn_if_unused(rows)
