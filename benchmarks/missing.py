"""What missing="use" is worth on labelled tables, and what it costs.

    python benchmarks/missing.py accuracy DATA_FOLDER [--seeds N]
    python benchmarks/missing.py auto DATA_FOLDER
    python benchmarks/missing.py speed

DATA_FOLDER holds real/table_*.npz, each with rows `X` and classes `y`. A fifth of their cells
is removed at random. `accuracy` gives each mixture the number of classes; `auto` runs AutoCluster.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from labelled_sets import real
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, SimpleImputer
from timing import Cell, figure, print_header, print_row, seconds

from gpucluster import AutoCluster, GaussianMixture, KMeans

SHARE = 0.2
SHAPES = [(100_000, 10, 0.1), (10_000, 30, 0.2)]  # rows, columns, and the share that is missing


def with_missing(X, share, seed):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def mixtures(X, k, seed):
    incomplete = with_missing(X, SHARE, seed)
    model = GaussianMixture(k, missing="use", backend="cpu", random_state=seed)
    imputers = SimpleImputer(), IterativeImputer(random_state=seed)
    filled = [imputer.fit_transform(incomplete) for imputer in imputers]
    return [model.fit_predict(rows) for rows in (X, incomplete, *filled)]


def auto(X, k, seed):
    model = AutoCluster(missing="use", backend="cpu", random_state=seed)
    return [model.fit_predict(rows) for rows in (X, with_missing(X, SHARE, seed))]


def compare(label, columns, folder, n_seeds):
    """Print the adjusted Rand index of each labelling that `label` returns, for each table."""
    tables, scores = [case for case in real(folder) if case.kind == "table"], []
    print_header("table", *columns)
    for case in tables:
        runs = [label(case.X, case.k, seed) for seed in range(n_seeds)]
        scores.append(np.mean([list(map(case.rand, run)) for run in runs], axis=0))
        print_row(case.name.removeprefix("table_"), *(f"{score:.3f}" for score in scores[-1]))
    print_row("mean", *(f"{score:.3f}" for score in np.mean(scores, axis=0)))


def speed():
    print_header("fit", "rows", "missing", "groups", "complete, ms", "incomplete, ms", "ratio")
    for n, d, share in SHAPES:
        for estimator, k, overlapping in [
            (GaussianMixture, 3, False),
            (GaussianMixture, 8, False),
            (GaussianMixture, 8, True),
            (KMeans, 8, False),
        ]:
            X = Cell(d, k, n, "float64", overlapping).draw()
            model = estimator(k, missing="use", backend="cpu", random_state=0)
            fits = [partial(model.fit, rows) for rows in (X, with_missing(X, share, 0))]
            for fit in fits:
                fit()  # compiles the kernels
            whole, incomplete = (1000 * seconds(fit, 0.7) for fit in fits)
            groups = f"{k} {'overlapping' if overlapping else 'apart'}"
            figures = map(figure, (whole, incomplete, incomplete / whole))
            print_row(f"`{estimator.__name__}`", f"{n:,} x {d}", f"{share:.0%}", groups, *figures)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("part", choices=["accuracy", "auto", "speed"])
    parser.add_argument("folder", type=Path, nargs="?", default=Path())
    parser.add_argument("--seeds", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.part == "accuracy":
        columns = "complete", '`missing="use"`', "column means", "`IterativeImputer`"
        compare(mixtures, columns, options.folder, options.seeds or 5)
    elif options.part == "auto":
        compare(auto, ["complete", '`missing="use"`'], options.folder, options.seeds or 1)
    else:
        speed()


if __name__ == "__main__":
    main()
