"""What a user waits for besides steps: whole fits, and compilation. And the memory of a pass."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import sklearn.cluster
import sklearn.mixture

import gpucluster
from gpucluster.backend import Backend
from gpucluster.backend.records import Block, Centres, Gaussians

from . import MANY, Cell, figure, print_header, print_row, seconds
from .peers import at_better_thread_count

FIRST_FIT = """
import sys, time
import numpy as np
import gpucluster

X = np.random.default_rng(0).normal(size=(300, int(sys.argv[2])))
X += 9 * (np.arange(300) % 3)[:, None]
model = getattr(gpucluster, sys.argv[1])(6, backend=sys.argv[3], random_state=0)
start = time.perf_counter()
model.fit(X)
print(time.perf_counter() - start)
"""


def whole_fits(backend: Backend, cells: list[Cell], budget: float) -> None:
    """Fit one model in each library: checks, seeding, up to 10 steps and the labels."""
    pairs = {
        "KMeans": (gpucluster.KMeans, sklearn.cluster.KMeans, {}),
        "GaussianMixture": (
            gpucluster.GaussianMixture,
            sklearn.mixture.GaussianMixture,
            {"reg_covar": 0.1},
        ),
    }
    print_header("d", "k", "rows", "dtype", *(f"`{name}`: ms (speed-up)" for name in pairs))
    for cell in cells:
        X, results = cell.draw(), []
        for ours, theirs, options in pairs.values():
            options = {"n_init": 1, "max_iter": 10, "random_state": 0, **options}
            model, peer = ours(cell.k, backend=backend.name, **options), theirs(cell.k, **options)
            model.fit(X[:500])  # loads the kernels
            mine = seconds(lambda model=model, X=X: model.fit(X), budget)
            other = at_better_thread_count(lambda peer=peer, X=X: peer.fit(X), budget)
            results.append(f"{figure(1e3 * mine)} ({figure(other / mine)}x)")
        print_row(cell.d, cell.k, f"{cell.n:,}", cell.dtype, *results)


def first_fits(backend: Backend) -> None:
    """Fit 300 rows in a new process with an empty cache, and then in another."""
    print_header("estimator", "d", "first fit after install, s", "first fit of later processes, s")
    for name, d in [("KMeans", 4), ("GAKREM", 4), ("AutoCluster", 4), ("AutoCluster", 32)]:
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | {"NUMBA_CACHE_DIR": folder, "CUPY_CACHE_DIR": folder}
            command = [sys.executable, "-Wignore", "-c", FIRST_FIT, name, str(d), backend.name]
            times = [float(subprocess.check_output(command, env=environment)) for _ in range(2)]
        print_row(f"`{name}`", d, *map(figure, times))


def first_result() -> None:
    """Time the README's command from start to end, beside an import of scikit-learn."""
    example = Path(__file__).parents[2] / "examples" / "penguins.csv"
    ours, peer = ["-m", "gpucluster", "fit", example], ["-c", "import sklearn.mixture"]

    def wall(arguments: list, cache: str) -> float:
        environment, start = os.environ | {"NUMBA_CACHE_DIR": cache}, time.perf_counter()
        command = [sys.executable, *arguments]
        subprocess.run(command, env=environment, capture_output=True, check=True)
        return time.perf_counter() - start

    rounds = []
    for _ in range(7):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append([wall(arguments, cache) for arguments in (peer, ours, ours)])
    imported, *runs = np.median(rounds, axis=0)
    print_header("`import sklearn.mixture`, s", "the example, empty cache", "the example, again")
    print_row(figure(imported), *(f"{figure(run)} s ({figure(run / imported)}x)" for run in runs))


def pass_memory(backend: Backend) -> None:
    """Trace what each pass allocates. The kernels take all their scratch from NumPy."""
    cell = Cell(d=8, k=20, n=2_000_000)
    X = cell.draw()
    points, active = cell.starts(X, MANY).astype(np.float64), np.ones((MANY, cell.k), bool)
    whiteners = np.tile(np.eye(cell.d), (MANY, cell.k, 1, 1))
    centres = Centres(points, active)
    gaussians = Gaussians(np.zeros(active.shape), points, whiteners, active)
    passes = {
        "assign": lambda block: backend.assign(block, centres),
        "gaussian": lambda block: backend.gaussian(block, gaussians),
        "fuzzy": lambda block: backend.fuzzy(block, centres, 2.0),
    }
    print_header("pass", f"peak MB beyond the rows ({cell.n:,} x 8, {MANY} models, k=20)")
    for name, run in passes.items():
        run(Block(X[:1]))  # loads the kernel
        tracemalloc.start()
        run(Block(X))
        print_row(name, figure(tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
