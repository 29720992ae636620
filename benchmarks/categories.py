"""Tables with categories: agreement with StepMix, time beside it, memory, and accuracy.

    python benchmarks/categories.py parity
    python benchmarks/categories.py speed [--peer-starts N]
    python benchmarks/categories.py memory
    python benchmarks/categories.py accuracy DATA_FOLDER [--seeds N]

StepMix runs one start after another, so `speed` may time fewer of its starts and scale them to 16.
DATA_FOLDER holds real/mixed_*.csv.gz, each with its classes in a last column, `label`.
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from sklearn.metrics import adjusted_rand_score
from timing import figure, print_header, print_row

from gpucluster import AutoCluster, GeneticKMeans, KMeans, LatentClassMixture

N_CATEGORIES, N_NUMBERS, N_CLASSES, N_STARTS = 20, 5, 5, 16
CATEGORIES = list(range(N_CATEGORIES))
TOL = 1e-6  # on the mean log-likelihood, for both libraries


def table(n_rows, n_levels=5, clarity=0.3):
    """Return codes beside numbers. A share `clarity` of the codes is the class's own level."""
    rng = np.random.default_rng(0)
    classes = rng.integers(N_CLASSES, size=n_rows)
    X = np.empty((n_rows, N_CATEGORIES + N_NUMBERS))
    for j in CATEGORIES:
        own = rng.integers(n_levels, size=N_CLASSES)[classes]
        X[:, j] = np.where(rng.random(n_rows) < clarity, own, rng.integers(n_levels, size=n_rows))
    for j in range(N_CATEGORIES, X.shape[1]):
        X[:, j] = rng.normal(rng.normal(0, 2 * clarity, N_CLASSES)[classes])
    return X, classes


def stepmix(start=None, suffix="", **parameters):
    """Return StepMix for such a table, to begin with an M-step on the labels `start` if given."""
    from stepmix.stepmix import StepMix

    class Started(StepMix):
        def _initialize_parameters(self, X, random_state):
            super()._initialize_parameters(X, random_state)
            if start is not None:
                self._m_step(X, np.eye(N_CLASSES)[start])

    families = {
        "codes": {"model": f"categorical{suffix}", "n_columns": N_CATEGORIES},
        "numbers": {"model": f"gaussian_diag{suffix}", "n_columns": N_NUMBERS},
    }
    return Started(N_CLASSES, measurement=families, progress_bar=0, random_state=0, **parameters)


def parity():
    print_header("missing", "steps", "log-likelihood a row", "StepMix's", "difference")
    for share in 0, 0.1:
        X, rng = table(5000)[0], np.random.default_rng(1)
        X[rng.random(X.shape) < share] = np.nan
        start = rng.integers(N_CLASSES, size=len(X))
        for n_steps in 1, 10, 200:
            plain = {"smoothing": 0, "reg_covar": 1e-6, "tol": 0, "max_iter": n_steps}
            ours = LatentClassMixture(categorical_features=CATEGORIES, labels_init=start, **plain)
            theirs = stepmix(start, "_nan" * (share > 0), max_iter=n_steps, abs_tol=0)
            a, b = (model.fit(X).score(X) for model in (ours, theirs))
            print_row(f"{share:.0%}", n_steps, f"{a:.8f}", f"{b:.8f}", f"{a - b:.1e}")


def speed(peer_starts):
    print_header("classes", "fit", "seconds", "of StepMix's", "log-likelihood a row")
    for name, clarity in ("apart", 0.6), ("overlapping", 0.2):
        X = table(100_000, clarity=clarity)[0]
        ours = {"categorical_features": CATEGORIES, "n_init": N_STARTS, "random_state": 0}
        LatentClassMixture(N_CLASSES, **ours).fit(X[:5000])  # compiles the kernels of its starts
        fits = {
            "StepMix": stepmix(n_init=peer_starts, abs_tol=TOL),
            "defaults": LatentClassMixture(N_CLASSES, **ours),
            "each start to its end on all rows": LatentClassMixture(
                N_CLASSES, patience=0, search_size=None, **ours
            ),
        }
        times = []
        for fit, model in fits.items():
            started = time.perf_counter()
            model.fit(X)
            times.append((time.perf_counter() - started) * (1 if times else N_STARTS / peer_starts))
            figures = figure(times[-1]), figure(times[-1] / times[0]), f"{model.score(X):.5f}"
            print_row(name, fit, *figures)


def measured_fit(model, n_rows, n_levels):
    """Fit a table whose first column has so many levels. Return the growth of the process."""
    X, classes = table(n_rows)
    X[:, 0] = np.random.default_rng(1).integers(n_levels, size=n_rows)
    before, started = psutil.Process().memory_info().rss, time.perf_counter()
    model.set_params(categorical_features=CATEGORIES, backend="cpu", random_state=0).fit(X)
    seconds = time.perf_counter() - started
    grown = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return (
        f"{grown / 1e6:,.0f}",
        figure(seconds),
        f"{adjusted_rand_score(classes, model.labels_):.2f}",
    )


def memory():
    print_header("model", "rows", "levels", "MB beyond the data", "seconds", "adjusted Rand")
    jobs = [(LatentClassMixture(), n_levels) for n_levels in (5, 500, 5000)]
    jobs += [(model(N_CLASSES), 5000) for model in (KMeans, GeneticKMeans)]
    for model, n_levels in jobs:
        with multiprocessing.get_context("spawn").Pool(1) as fresh:
            figures = fresh.apply(measured_fit, (model, 1_000_000, n_levels))
        print_row(f"`{model}`", "1,000,000", f"{n_levels:,}", *figures)


def accuracy(folder, n_seeds):
    models = {
        "`LatentClassMixture()`": lambda k: LatentClassMixture(),
        "`LatentClassMixture(k)`": LatentClassMixture,
        "`KMeans(k)`": KMeans,
        "`KMeans(k, n_init=10)`": lambda k: KMeans(k, n_init=10),
    }
    if "categorical_features" in AutoCluster().get_params():
        models |= {"`AutoCluster()`": lambda k: AutoCluster(), "`AutoCluster(k)`": AutoCluster}
    print_header("table", *models)
    scores = []
    for path in sorted(folder.glob("real/mixed_*.csv.gz")):
        X = pd.read_csv(path)
        classes = X.pop("label")
        runs = [
            [
                make(classes.nunique()).set_params(missing="use", random_state=s)
                for s in range(n_seeds)
            ]
            for make in models.values()
        ]
        scores.append(
            [np.mean([adjusted_rand_score(classes, m.fit_predict(X)) for m in run]) for run in runs]
        )
        print_row(path.name[len("mixed_") : -len(".csv.gz")], *(f"{s:.3f}" for s in scores[-1]))
    print_row("mean", *(f"{score:.3f}" for score in np.mean(scores, axis=0)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("part", choices=["parity", "speed", "memory", "accuracy"])
    parser.add_argument("folder", type=Path, nargs="?", default=Path())
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peer-starts", type=int, default=N_STARTS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.part == "speed":
        speed(options.peer_starts)
    elif options.part == "accuracy":
        accuracy(options.folder, options.seeds)
    else:
        {"parity": parity, "memory": memory}[options.part]()


if __name__ == "__main__":
    main()
