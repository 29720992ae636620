"""One step of one model in other libraries, from the same start as ours.

scikit-learn and scikit-fuzzy are timed in the functions that their own loops call, so nothing but
the step counts against them. The others are timed as the difference between two fits.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec

import numpy as np
from sklearn.cluster import KMeans, kmeans_plusplus
from sklearn.cluster._k_means_lloyd import lloyd_iter_chunked_dense
from sklearn.mixture import GaussianMixture
from sklearn.mixture._gaussian_mixture import _compute_precision_cholesky
from sklearn.utils._openmp_helpers import _openmp_effective_n_threads
from threadpoolctl import ThreadpoolController

from . import seconds

EXTRA_STEPS = 8


@dataclass(frozen=True)
class Timed:
    name: str
    seconds: float
    result: tuple[np.ndarray, ...] = ()  # the parameters after one step


@cache
def thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def at_better_thread_count(function: Callable[[], object], budget: float) -> float:
    with thread_pools().limit(limits=1):
        alone = seconds(function, budget)
    return min(alone, seconds(function, budget))


def by_difference(name: str, fit: Callable, n_steps: int, budget: float) -> Iterator[Timed]:
    """Time a step of ``fit(n_steps)``, which returns centres, without the fit's fixed costs."""
    result = fit(1)
    # One slow sample of the short fit would make the step look fast, so it is timed on both sides.
    before, long, after = (seconds(partial(fit, steps), budget) for steps in (1, n_steps, 1))
    extra = long - min(before, after)
    if n_steps > 1 and extra > min(before, after) / 5:  # or it is lost in the short fit's jitter
        yield Timed(name, extra / (n_steps - 1), (result,))


def kmeans(X: np.ndarray, start: np.ndarray, budget: float, on_device: bool) -> Iterator[Timed]:
    (n, d), k = X.shape, len(start)
    weights, moved, labels = np.ones(n, X.dtype), np.empty_like(start), np.zeros(n, np.int32)
    counts, shifts = np.zeros((2, k), X.dtype)

    def step() -> None:
        n_threads = _openmp_effective_n_threads()
        lloyd_iter_chunked_dense(X, weights, start, moved, counts, labels, shifts, n_threads)

    with thread_pools().limit(limits=1, user_api="blas"):  # as in scikit-learn's own loop
        best = at_better_thread_count(step, budget)
    yield Timed("scikit-learn", best, (moved,))

    def fitter(estimator: type, rows: object) -> Callable:
        return lambda steps: estimator(
            n_clusters=k, init=start, n_init=1, max_iter=steps, tol=0
        ).fit(rows)

    # A fit that converges stops early, so the longer one ends a step before that.
    n_steps = fitter(KMeans, X)(EXTRA_STEPS + 2).n_iter_ - 1
    if find_spec("sklearnex"):
        from sklearnex.cluster import KMeans as IntelKMeans

        fit = fitter(IntelKMeans, X)
        yield from by_difference("intelex", lambda s: fit(s).cluster_centers_, n_steps, budget)
    if find_spec("faiss") and X.dtype == np.float32:  # it has no float64
        import faiss

        def train(steps: int) -> np.ndarray:
            options = {"min_points_per_centroid": 1, "max_points_per_centroid": n}
            model = faiss.Kmeans(d, k, niter=steps, **options)
            model.train(X, init_centroids=start)
            return model.centroids

        yield from by_difference("FAISS", train, n_steps, budget)
    if on_device and find_spec("cuml"):
        import cupy
        from cuml.cluster import KMeans as DeviceKMeans

        on_gpu = fitter(DeviceKMeans, cupy.asarray(X))
        yield from by_difference(
            "cuML", lambda s: cupy.asnumpy(on_gpu(s).cluster_centers_), n_steps, budget
        )


def em(X: np.ndarray, start: list[np.ndarray], reg_covar: float, budget: float) -> Iterator[Timed]:
    weights, means, covariances = (each.astype(X.dtype) for each in start)
    whiteners = _compute_precision_cholesky(covariances, "full")
    model = GaussianMixture(len(weights), reg_covar=reg_covar)

    def step() -> None:
        model.weights_, model.means_, model.precisions_cholesky_ = weights, means, whiteners
        model._m_step(X, model._e_step(X)[1])

    best = at_better_thread_count(step, budget)
    yield Timed("scikit-learn", best, (model.means_, model.covariances_))


def fuzzy(X: np.ndarray, start: np.ndarray, m: float, budget: float) -> Iterator[Timed]:
    if not find_spec("skfuzzy"):
        return
    from skfuzzy.cluster._cmeans import _cmeans0, _cmeans_predict0

    # Its step goes from memberships to centres to memberships: ours, half a turn later.
    memberships = _cmeans_predict0(X.T, start, np.ones((len(start), len(X))), 0, m, "euclidean")[0]
    centres = []

    def step() -> None:
        centres[:] = _cmeans0(X.T, memberships, len(start), m, "euclidean")[:1]

    best = seconds(step, budget)
    yield Timed("scikit-fuzzy", best, tuple(centres))


def seeding(X: np.ndarray, k: int, budget: float) -> Iterator[Timed]:
    rng = np.random.RandomState(0)
    best = at_better_thread_count(lambda: kmeans_plusplus(X, k, random_state=rng), budget)
    yield Timed("scikit-learn", best)
