"""Augmented k-means."""

import numpy as np
from sklearn.cluster import kmeans_plusplus
from sklearn.datasets import load_wine

from gpucluster import AugmentedKMeans, KMeans

from . import Figure
from .cross_entropy_em import misassigned

PAPER = {"Iris": ("95.3%", "99.9%", "31.3%"), "Wine": ("78.2%", "83.0%", "59.2%")}


def savings(X, classes, multi_class, seeds):
    """Return, for each start, how many errors and steps fewer than k-means the method takes."""
    saved = []
    for seed in seeds:
        start = kmeans_plusplus(X, 3, random_state=seed)[0]
        plain = KMeans(3, init=start, tol=0).fit(X)
        ours = AugmentedKMeans(3, init=start, multi_class=multi_class).fit(X)
        errors = misassigned(classes, plain.labels_) - misassigned(classes, ours.labels_)
        # The sum of squares repeats one step after the centres have stopped.
        saved.append((errors, plain.n_iter_ - (ours.n_iter_ - 1)))
    return np.transpose(saved)


def figures(study):
    tables = {"Iris": study.dataset("iris_uci.csv"), "Wine": load_wine(return_X_y=True)}
    for name, (X, classes) in tables.items():
        better, no_worse, quicker = PAPER[name]
        for multi_class in ("ovr", "multinomial"):
            errors, steps = savings(X, classes, multi_class, study.seeds(100))
            run, share = f"{name}, `{multi_class}`", np.mean(errors > 0)
            holds = share >= 0.9 if run == "Iris, `ovr`" else None
            yield Figure(f"{run}: more accurate than k-means", better, f"{share:.0%}", holds)
            yield Figure(f"{run}: at least as accurate", no_worse, f"{np.mean(errors >= 0):.0%}")
            yield Figure(f"{run}: fewer steps", quicker, f"{np.mean(steps > 0):.0%}")
    yield from study.large_run(AugmentedKMeans(random_state=0))
