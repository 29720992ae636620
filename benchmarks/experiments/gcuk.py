"""GCUK (Bandyopadhyay and Maulik 2002)."""

from collections.abc import Iterator

import numpy as np
from sklearn.datasets import make_blobs

from gpucluster import GCUK

from . import Figure, Study, median_and_range


def five_blobs() -> tuple[np.ndarray, np.ndarray]:
    """Stand in for the paper's 250 points in five groups."""
    return make_blobs(250, centers=[[0, 0], [20, 0], [10, 10], [0, 20], [20, 20]], random_state=0)


def figures(study: Study) -> Iterator[Figure]:
    problems = {
        "Iris": (study.dataset("iris_fisher.csv")[0], 2),
        "Breast cancer": (study.dataset("breast_cancer_wisconsin_original.csv")[0], 2),
        "Five blobs": (five_blobs()[0], 5),
    }
    for name, (X, k) in problems.items():
        models = [GCUK(random_state=seed).fit(X) for seed in study.seeds(5)]
        sizes = [model.n_clusters_ for model in models]
        yield Figure(f"{name}: k", str(k), median_and_range(sizes), np.median(sizes) == k)
        if name == "Iris":
            indices = [model.davies_bouldin_ for model in models]
            ours, holds = median_and_range(indices, ".4f"), np.median(indices) <= 0.3963
            yield Figure("Iris: Davies-Bouldin index", "0.3963", ours, holds)
    yield from study.large_run(GCUK(random_state=0))
