"""Whole k-means fits beside other libraries: a grid of shapes, batches, and limits on size.

A fit includes its checks, its seeding and the labels of all rows. Peers have their own defaults.
"""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec

import numpy as np
import sklearn.cluster

import gpucluster

from . import Cell, figure, print_header, print_row, seconds, settle

ROWS, WIDTHS, CLUSTERS = [2_000, 20_000, 200_000, 2_000_000], [2, 16, 128, 768], [8, 64, 1024]
MOST_VALUES, MOST_WORK = 3e8, 5e9
"""Larger cells take the peers many minutes. Work is rows x clusters x (columns + 16)."""
MOST_SEEDS = 9
LONG_FIT = 1.5
"""Seconds. A shorter fit gets three seeds or more, as the number of steps varies twofold."""


def decaying_spectrum(n_rows: int, n_features: int, n_groups: int = 1000) -> np.ndarray:
    """Return rows in overlapping groups, with variance 1 / i along the i-th of random axes."""
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((n_features, n_features)))[0]
    mixing = (axes / np.sqrt(np.arange(1, n_features + 1))[:, None]).astype(np.float32)
    means = rng.standard_normal((n_groups, n_features), np.float32)
    X = rng.standard_normal((n_rows, n_features), np.float32)
    for part in np.array_split(X, 1 + X.size // 2**22):
        part[:] = (part + 0.7 * means[rng.integers(n_groups, size=len(part))]) @ mixing
    return X


def sum_of_squares(X: np.ndarray, centres: np.ndarray, labels: np.ndarray) -> float:
    n_parts = 1 + X.size // 2**18
    parts = zip(np.array_split(X, n_parts), np.array_split(labels, n_parts), strict=True)
    return sum(np.square(rows - centres[own]).sum(dtype=np.float64) for rows, own in parts)


def with_estimator(kind: type, X: np.ndarray, k: int, seed: int, **options: object) -> tuple:
    model = kind(k, random_state=seed, **options).fit(X)
    return model.cluster_centers_, model.labels_


def with_faiss(X: np.ndarray, k: int, seed: int, **options: object) -> tuple:
    import faiss

    model = faiss.Kmeans(X.shape[1], k, seed=seed, min_points_per_centroid=1, **options)
    model.train(X)
    return model.centroids, model.assign(X)[1]


def with_superkmeans(X: np.ndarray, k: int, seed: int, **options: object) -> tuple:
    from superkmeans import SuperKMeans

    model = SuperKMeans(k, X.shape[1], seed=seed, **options)
    centres = model.train(X)
    return centres, model.assign_training_points(X, centres)


def libraries(backend: str) -> dict[str, Callable]:
    """Return the fits that can be made here, by name."""
    ours = partial(with_estimator, gpucluster.KMeans, backend=backend)
    found = {
        "gpucluster": ours,
        "scikit-learn": partial(with_estimator, sklearn.cluster.KMeans),
        "sampled": partial(ours, search_size="auto", tol=3e-3, max_iter=25),
        "brief": lambda X, k, seed: ours(
            X, k, seed, search_size=min(len(X) // 3, 512 * k), max_iter=8
        ),
    }
    if find_spec("sklearnex"):
        from sklearnex.cluster import KMeans

        found["intelex"] = partial(with_estimator, KMeans)
    optional = {"FAISS": with_faiss, "SuperKMeans": with_superkmeans}
    return found | {name: fit for name, fit in optional.items() if find_spec(name.lower())}


@dataclass(frozen=True)
class Fitted:
    seconds: float
    squares: float

    @classmethod
    def of(cls, fit: Callable, X: np.ndarray, k: int, budget: float, warm: bool = True) -> "Fitted":
        """Return the medians over as many seeds as start within `budget` seconds."""
        if warm:
            fit(X[: max(2000, 4 * k)], k, 0)  # loads the code
        settle()
        times, results = [], []
        while len(times) < MOST_SEEDS and (
            sum(times) < budget or (len(times) < 3 and times[0] < LONG_FIT)
        ):
            start = time.perf_counter()
            results.append(fit(X, k, len(times)))
            times.append(time.perf_counter() - start)
        return cls(np.median(times), np.median([sum_of_squares(X, *each) for each in results]))

    def beside(self, ours: "Fitted") -> str:
        return f"{figure(self.seconds / ours.seconds)} ({self.squares / ours.squares:.3f})"


def shapes(rows: Sequence[int], widths: Sequence[int], ks: Sequence[int]) -> Iterator[tuple]:
    for n, d, k in itertools.product(rows, widths, ks):
        if n >= 16 * k and n * d <= MOST_VALUES and n * k * (d + 16) <= MOST_WORK:
            yield n, d, k


RIVALS = {
    "gpucluster": ("scikit-learn", "intelex"),
    "sampled": ("FAISS",),
    "brief": ("SuperKMeans",),
}
"""The peers that each of our settings is compared with."""


def grid(
    backend: str, cells: Iterator[tuple], overlapping: bool, budget: float, without: Sequence[str]
) -> None:
    """Print each peer's time over ours, and in brackets its sum of squares over ours."""
    fits = {name: fit for name, fit in libraries(backend).items() if name not in without}
    rivals = {
        ours: [n for n in names if n in fits] for ours, names in RIVALS.items() if ours in fits
    }
    headings = (name for ours, names in rivals.items() for name in (f"{ours}, ms", *names))
    print_header("rows", "d", "k", *headings)
    for n, d, k in cells:
        X = decaying_spectrum(n, d) if overlapping else Cell(d, k, n).draw()
        entries = []
        for name, peers in rivals.items():
            ours, *others = (Fitted.of(fits[each], X, k, budget) for each in (name, *peers))
            entries += [figure(1e3 * ours.seconds), *(other.beside(ours) for other in others)]
        print_row(f"{n:,}", d, k, *entries)


def batches(backend: str) -> None:
    """Fit many problems of Gaussian noise at once, beside a loop of FAISS's 25 steps."""
    print_header("problems", "shape", "k", "`max_iter`", "our s", "FAISS's loop")
    for P, n, d, k in [(200, 256, 32, 16), (96, 65_536, 8, 256)]:
        X, results = np.random.default_rng(0).standard_normal((P, n, d), np.float32), []

        def timed(fit: Callable, X: np.ndarray = X, results: list = results) -> Fitted:
            fit(X[:2])
            elapsed = seconds(lambda: results.append(list(fit(X))), 1)
            pairs = zip(X, results.pop(), strict=True)
            return Fitted(elapsed, sum(sum_of_squares(table, *found) for table, found in pairs))

        peer = timed(lambda X, k=k: [with_faiss(table, k, 0) for table in X])
        for steps in 25, 300:
            batch = partial(
                gpucluster.batched_kmeans, max_iter=steps, backend=backend, random_state=0
            )
            ours = timed(lambda X, k=k, batch=batch: zip(*batch(X, k)[:2], strict=True))
            print_row(P, f"{n:,} x {d}", k, steps, figure(ours.seconds), peer.beside(ours))


def size_limits(backend: str, overlapping: bool, rows: Sequence[int]) -> None:
    """Fit equal sizes beside k-means-constrained, and sizes within 10% beside a free fit."""
    ours = partial(with_estimator, gpucluster.KMeans, backend=backend)
    print_header("rows", "d", "k", "sizes", "our s", "beside", "its time (sum of squares)")
    for n, k, slack, name in [(20_000, 50, 0, "k-means-constrained"), (10**6, 1000, 0.1, "free")]:
        if not min(rows) <= n <= max(rows) or not (slack or find_spec("k_means_constrained")):
            continue
        X = decaying_spectrum(n, 16) if overlapping else Cell(16, k, n).draw()
        least, most = round(n / k * (1 - slack)), round(n / k * (1 + slack))
        limited = partial(ours, min_size=least, max_size=most)
        other, warm = ours, partial(ours, max_size=4)
        if not slack:
            from k_means_constrained import KMeansConstrained

            other = partial(
                with_estimator, KMeansConstrained, n_init=1, size_min=least, size_max=most
            )
        warm(X[: 4 * k], k, 0)  # loads the code
        found = Fitted.of(limited, X, k, 1, warm=False)
        peer = Fitted.of(other, X, k, 1, warm=bool(slack)).beside(found)
        print_row(f"{n:,}", 16, k, f"{least} to {most}", figure(found.seconds), name, peer)
