"""Probability accumulation (2009)."""

from collections.abc import Iterator

import numpy as np
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

from gpucluster import ProbabilityAccumulation, aggregate

from . import Figure, Study, median_and_range


def figures(study: Study) -> Iterator[Figure]:
    labels = aggregate([[0, 0, 1, 1, 2, 2, 2], [0, 1, 0, 1, 1, 2, 2]], n_features=1)
    groups = ("".join(map(str, 1 + np.flatnonzero(labels == label))) for label in np.unique(labels))
    ours, published = ", ".join(groups), "1234, 5, 67"
    yield Figure("Worked example: groups", published, ours, ours == published)

    problems = {"Two moons": make_moons((400, 100), noise=0.05, random_state=0)}
    for name in "fcps_atom", "fcps_lsun", "sipu_jain":
        problems[name] = study.dataset(f"battery/{name}.csv.gz")
    for name, (X, classes) in problems.items():
        models = [ProbabilityAccumulation(random_state=seed).fit(X) for seed in study.seeds(10)]
        k, sizes = len(set(classes)), [model.n_clusters_ for model in models]
        indices = [adjusted_rand_score(classes, model.labels_) for model in models]
        yield Figure(
            f"{name}: k / adjusted Rand index",
            "",
            f"{median_and_range(sizes)} / {median_and_range(indices, '.2f')}",
            np.median(sizes) == k and np.median(indices) == 1,
        )
    yield from study.large_run(ProbabilityAccumulation(random_state=0), "skin_segmentation.csv.gz")
