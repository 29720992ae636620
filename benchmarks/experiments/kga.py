"""KGA and the label-string GA (Bandyopadhyay and Maulik 2002)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpucluster import KGA, KMeans, LabelGA

from . import Figure, Study, median_and_range


class Problem(NamedTuple):
    """A data set, with the total distances published for it and the one that KGA must reach."""

    file: str
    k: int
    kga: str
    kmeans: str
    label_ga: str
    most: float


PROBLEMS = {
    "Iris": Problem("iris_fisher.csv", 3, "97.1", "97.21 to 124.02", "124.13 to 139.78", 97.1008),
    "Crude oil": Problem(
        "crude_oil.csv", 3, "278.965", "279.48 to 279.74", "297.05 to 318.97", 278.9652
    ),
    "Vowels": Problem(
        "telugu_vowel.csv", 6, "149356 to 149378", "149373 to 151605", "383484 to 395267", 149378
    ),
}


def total_distance(X: np.ndarray, labels: np.ndarray) -> float:
    """Add up the unsquared distances from the rows to the means of their clusters."""
    means = pd.DataFrame(X).groupby(labels).transform("mean").to_numpy()
    return np.linalg.norm(X - means, axis=1).sum()


def figures(study: Study) -> Iterator[Figure]:
    for name, problem in PROBLEMS.items():
        X, k, seeds = study.dataset(problem.file)[0], problem.k, study.seeds(5)
        style, title = ".0f" if problem.most > 1e4 else ".3f", f"{name}, k={k}: TSE of"
        totals = [KGA(k, random_state=seed).fit(X).tse_ for seed in seeds]
        ours, holds = median_and_range(totals, style), np.median(totals) <= problem.most
        yield Figure(f"{title} `KGA`", problem.kga, ours, holds)

        runs = (KMeans(k, init="random", n_init=1, tol=0, random_state=s) for s in study.seeds(50))
        totals = [total_distance(X, run.fit_predict(X)) for run in runs]
        yield Figure(f"{title} k-means", problem.kmeans, median_and_range(totals, style))

        strings = (LabelGA(k, random_state=seed).fit(X).chromosome_ for seed in seeds)
        ours = median_and_range([total_distance(X, string) for string in strings], style)
        yield Figure(f"{title} `LabelGA`'s best string", problem.label_ga, ours)
    yield from study.large_run(KGA(random_state=0))
