"""Many separate k-means problems, fitted as one population with a range of rows for each model."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpucluster.backend import BACKEND_NAMES, select_backend
from gpucluster.backend.choice import backend_for_size, chooses_by_size
from gpucluster.backend.device_input import to_host
from gpucluster.backend.records import Array, Centres
from gpucluster.data.batch import Batch, Problems
from gpucluster.data.reading import METRICS, Reading
from gpucluster.estimators.bases.estimator import generator, solver_visits, warn
from gpucluster.estimators.bases.parameters import (
    at_least,
    finite_array,
    integer,
    one_of,
    validated,
)
from gpucluster.estimators.kmeans import SEEDERS, count_starts, unit_starts
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import lloyd
from gpucluster.solvers.starts.seeding import seeds_in_ranges

PADDING = 4


class BatchedResult(NamedTuple):
    """What `batched_kmeans` returns, in the library and on the device of its input."""

    centers: Any
    """Of shape (n_problems, n_clusters, n_features)."""
    labels: Any
    """Of shape (n_problems, n_samples), or a list of arrays if the problems came as a list."""
    inertia: Any
    """Of shape (n_problems,): the weighted sums of squared distances to the centres."""


@validated(
    {
        "n_clusters": [integer(1)],
        "init": [one_of(*SEEDERS), "array-like"],
        "n_init": [integer(1), one_of("auto")],
        "max_iter": [integer(1)],
        "tol": [at_least(0)],
        "metric": [one_of(*METRICS)],
        "backend": [one_of(*BACKEND_NAMES)],
        "random_state": ["random_state", np.random.Generator],
    }
)
def batched_kmeans(
    X: Any,
    n_clusters: int,
    *,
    init: Any = "k-means++",
    n_init: int | str = "auto",
    max_iter: int = 300,
    tol: float = 1e-4,
    sample_weight: Any = None,
    metric: str = "euclidean",
    backend: str = "auto",
    random_state: Any = None,
) -> BatchedResult:
    """Fit k-means to many separate tables at once.

    Each step is one pass over all the problems that are still running. A problem's result is that
    of `KMeans` from the same start.

    Parameters
    ----------
    X : array of shape (n_problems, n_samples, n_features), or list of tables
        NumPy or CuPy arrays or PyTorch tensors, dense and complete. The tables of a list may
        differ in their numbers of rows. A working copy of them all has to fit in memory.
    n_clusters : int
        The number of clusters.
    init : {"k-means++", "random"} or array, default="k-means++"
        An array of shape (n_problems, n_clusters, n_features) is each problem's single start. One
        of shape (n_clusters, n_features) serves them all. Without weights, the starts of a long
        table are drawn from a uniform sample: 16,384 rows, or 64 for each cluster.
    n_init : int or "auto", default="auto"
        The starts of each problem, which keeps its best. "auto" is 1, or 10 for random rows.
    max_iter : int, default=300
        The most steps that a run may take.
    tol : float, default=1e-4
        As in `KMeans`, relative to each problem's own variance.
    sample_weight : array of shape (n_problems, n_samples), or list of arrays, default=None
        How many observations each row stands for.
    metric : {"euclidean", "cosine"}, default="euclidean"
        The distance, as in `KMeans`.
    backend : {"auto", "cupy", "cpu", "numpy"}, default="auto"
        Where to compute. "auto" chooses by the size of the job.
    random_state : int, RandomState, Generator or None, default=None
        Seeds every random choice.

    Returns
    -------
    BatchedResult
        The named tuple ``(centers, labels, inertia)``, in the library and on the device of X.

    Examples
    --------
    Product quantisation codes each vector by one label for each group of its columns.

    >>> import numpy as np
    >>> from gpucluster import batched_kmeans
    >>> vectors = np.random.default_rng(0).normal(size=(500, 32))
    >>> parts = vectors.reshape(500, 4, 8).swapaxes(0, 1)
    >>> centers, labels, inertia = batched_kmeans(parts, 16, random_state=0)
    >>> centers.shape, labels.T.shape
    ((4, 16, 8), (500, 4))
    """
    problems = Problems.of(X, sample_weight)
    lengths, d = problems.lengths, problems.n_features
    if lengths.min() < n_clusters:
        raise ValueError(
            f"Problem {lengths.argmin()} has fewer rows than clusters: n_samples={lengths.min()}, "
            f"n_clusters={n_clusters}. Lower n_clusters, or leave that problem out."
        )
    reading, rng = Reading(metric), generator(random_state)
    if isinstance(init, str):
        n_starts = count_starts(n_init, init)
    else:
        shape = (len(lengths), n_clusters, d)
        init = finite_array("init", init, shape[to_host(init).ndim == 2 :])
        init, n_starts = unit_starts(np.broadcast_to(init, shape), reading), 1
    if chooses_by_size(backend, problems.tables[0]):
        by_size = backend_for_size(int(lengths.sum()), d, solver_visits(n_clusters, n_init))
        backend = "auto" if by_size == "cupy" else by_size
    chosen = select_backend(backend, problems.tables[0])
    with chosen.activate():
        chosen.require(
            n_starts * (64.0 * len(lengths) * n_clusters * d + 64.0 * lengths.sum()),
            f"Fitting {n_starts} start(s) of {len(lengths):,} problems",
            "Lower n_init, or pass fewer problems at a time.",
        )
        groups, results = list(_alike(lengths)), []
        for group in groups:
            batch = problems.opened(group, chosen, reading)
            starts = init if isinstance(init, str) else init[group]
            results.append(_fit(batch, n_clusters, starts, n_starts, Schedule(max_iter, tol), rng))
        order = np.argsort(np.concatenate(groups))
        centers, labels, inertia, converged = zip(*results, strict=True)
        if n_spent := np.count_nonzero(~np.concatenate(converged)):
            warn(
                f"K-means did not converge in max_iter={max_iter} steps for {n_spent} of the "
                f"{len(lengths)} problems. Raise max_iter or tol."
            )

        def given_back(array: Array) -> Any:
            return problems.like_input(array if problems.on_device else chosen.download(array))

        def joined(parts: tuple[Array, ...]) -> Any:
            return given_back(chosen.xp.concatenate(parts)[chosen.upload(order)])

        if not problems.is_list:
            return BatchedResult(joined(centers), given_back(labels[0]), joined(inertia))
        lines = [line for part in labels for line in given_back(part)]
        own = [lines[at][:length] for at, length in zip(order, lengths.tolist(), strict=True)]
        return BatchedResult(joined(centers), own, joined(inertia))


def _alike(lengths: np.ndarray) -> Iterator[np.ndarray]:
    """Yield groups of problems that padding to their longest would make at most `PADDING` as large.

    Results for each row are padded so. All problems are one group, unless a few are far longer.
    """
    left = np.argsort(-lengths, kind="stable")
    while len(left):
        padded = lengths[left[0]] * np.arange(1, len(left) + 1)
        count = np.count_nonzero(padded <= PADDING * lengths[left].cumsum())
        yield np.sort(left[:count])
        left = left[count:]


def _fit(
    batch: Batch, K: int, init: Any, n_starts: int, schedule: Schedule, rng: np.random.Generator
) -> tuple[Array, Array, Array, np.ndarray]:
    """Return each problem's best centres, its labels and inertia, and whether it converged."""
    rows, P = batch.rows, len(batch.ranges)
    backend, xp = rows.backend, rows.xp
    ranges = backend.upload(batch.ranges.repeat(n_starts, axis=0))
    if isinstance(init, str):
        points = seeds_in_ranges(rows.chunk, ranges, K, init == "k-means++", rng)
    else:
        points = backend.upload(init) - batch.origins
    run = lloyd(rows, Centres(points, xp.ones((len(ranges), K), bool), ranges=ranges), schedule)
    best = np.arange(P) * n_starts
    if n_starts > 1:
        costs = backend.download(rows.assign(run.state).squares).sum(axis=1)
        best += costs.reshape(P, n_starts).argmin(axis=1)
    found = run.state[backend.upload(best)]
    centers = (found.points + batch.origins).astype(rows.dtype)
    found = found.at(centers - batch.origins, found.active)
    sums, labels = rows.chunk.assign_and_label(found)
    return centers, labels, sums.squares.sum(axis=1), run.converged[best]
