"""The whole fits of ``gpucluster doctor``: small ones that are checked, and large ones timed."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from sklearn.datasets import make_blobs

import gpucluster
from gpucluster.backend import Backend

N_ROWS, N_GROUPS = 240, 4
TIMED: dict[str, dict[str, int]] = {
    "KMeans": {"n_clusters": 32, "n_init": 8},
    "GaussianMixture": {"n_components": 16, "n_init": 4},
    "GeneticKMeans": {"n_clusters": 16},
    "AutoCluster": {},
}
TIMED_ROWS, TIMED_FEATURES, GPU_COPIES = 5_000, 8, 40
TIMED_WIDE = {"n_clusters": 512, "init": "random", "n_init": 1, "max_iter": 10}
WIDE_FEATURES = 256
"""Of float16 rows, on which a `KMeans` with those parameters takes the tensor cores' route."""


@dataclass(frozen=True)
class Trial:
    """A fit that reaches kernels which no pass does. Its groups are too plain for luck to count.

    K-means takes one step, as more would mend a bad start.
    """

    estimator: str
    n_features: int
    sparse: bool = False
    n_empty: int = 0  # clusters at the start

    def centres(self, backend: str, dtype: str) -> np.ndarray:
        means = 100 * np.eye(N_GROUPS, self.n_features)
        X = make_blobs(N_ROWS, centers=means, random_state=0)[0].astype(dtype)
        model = getattr(gpucluster, self.estimator)(backend=backend, random_state=0)
        if self.estimator == "KMeans":
            model.set_params(n_clusters=N_GROUPS + self.n_empty, n_init=1, max_iter=1)
        if self.n_empty:
            model.set_params(init=np.vstack([means, np.full((self.n_empty, self.n_features), 1e3)]))
        with warnings.catch_warnings(action="ignore"):
            return model.fit(csr_array(X) if self.sparse else X).cluster_centers_

    def error(self, backend: str, dtype: str) -> float:
        """Return the largest relative error in a centre, against the reference's nearest."""
        found, wanted = self.centres(backend, dtype), self.centres("numpy", "float64")
        if found.shape != wanted.shape or not np.isfinite(found).all():
            return np.inf
        gaps = abs(wanted[:, None] - found).max(axis=2)
        return float(gaps.min(axis=1).max() / abs(wanted).max())


CHECKED = {
    "fit, seeding": Trial("KMeans", 5),
    "fit, reseeding": Trial("KMeans", 5, n_empty=2),
    "fit, reseeding wide rows": Trial("KMeans", 70, n_empty=2),
    "fit, sparse rows": Trial("KMeans", 5, sparse=True),
    "fit, valleys": Trial("AutoCluster", 3),
    "fit, neighbour graph": Trial("AutoCluster", 70),
}


def timed_fits(backend: Backend) -> Iterator[dict[str, Any]]:
    """Time whole fits of host rows on the backend and, if that is a device, on the CPU."""
    n_rows = TIMED_ROWS * (GPU_COPIES if backend.on_device else 1)
    names = [backend.recorded_name, *["numba"] * backend.on_device]
    jobs: list[tuple[str, dict[str, Any], int, str]] = [
        *((*job, TIMED_FEATURES, "float32") for job in TIMED.items()),
        ("KMeans", TIMED_WIDE, WIDE_FEATURES, "float16"),
    ]
    for estimator, parameters, n_features, dtype in jobs:
        X = _timed_rows((n_rows, n_features), dtype)
        make = partial(getattr(gpucluster, estimator), random_state=0, **parameters)
        runs = {name: _timed_fit(partial(make, backend=name), X) for name in names}
        job = {"estimator": estimator, "parameters": parameters, "shape": X.shape, "dtype": dtype}
        yield job | {"backends": runs}


def add_cuml_fits(fits: list[dict[str, Any]]) -> None:
    """If cuML is installed, time each of `timed_fits` that it has too, on the rows in float32."""

    def make(parameters: dict[str, Any]) -> Any:
        from cuml.cluster import KMeans

        return KMeans(random_state=0, **parameters)

    for fit in fits:
        if fit["estimator"] == "KMeans" and find_spec("cuml"):
            X = _timed_rows(fit["shape"], fit["dtype"]).astype(np.float32)
            fit["cuml"] = _timed_fit(partial(make, fit["parameters"]), X)


def _timed_rows(shape: tuple[int, int], dtype: str) -> np.ndarray:
    return make_blobs(*shape, centers=8, random_state=0)[0].astype(dtype)


def _timed_fit(make: Callable[[], Any], X: Any) -> dict[str, Any]:
    """Fit twice: the first time also compiles or loads the kernels."""
    times = []
    try:
        model = make()
        for _ in range(2):
            start = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                model.fit(X)
            times.append(time.perf_counter() - start)
    except Exception as error:  # whatever it is, it belongs in the report
        return {"error": f"{type(error).__name__}: {error}"}
    run = {"first_seconds": times[0], "seconds": times[1]}
    run["n_clusters"] = len(model.cluster_centers_)
    if hasattr(model, "inertia_"):
        run["inertia"] = float(model.inertia_)
    return run
