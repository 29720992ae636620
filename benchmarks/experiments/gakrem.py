"""GAKREM (Nguyen and Cios 2008)."""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from sklearn.metrics import rand_score

from gpucluster import GAKREM, GaussianMixture, KMeans, LikelihoodCV

from . import Figure, Study, median_and_range

# Mean Rand index by k, for GAKREM and cross-validation.
TABLE_1 = {
    3: (1, 0.91),
    4: (1, 0.85),
    5: (1, 0.40),
    6: (0.99, 0.20),
    7: (0.99, 0.10),
    8: (0.96, 0.10),
    9: (0.90, 0.10),
    10: (0.86, 0.15),
}
# Mean Rand index by d, for GAKREM, k-means and EM.
TABLE_2 = {
    2: (0.95, 0.82, 0.81),
    3: (0.94, 0.81, 0.82),
    4: (0.91, 0.80, 0.81),
    5: (0.90, 0.75, 0.77),
}


def paper_data(k, d, rng, n=500):
    """Section 3.2: unit Gaussians with centres uniform in [0, 100], none overlapping another."""
    groups = np.arange(n) % k
    while True:
        centres = rng.uniform(0, 100, (k, d))
        X = centres[groups] + rng.normal(size=(n, d))
        if (cdist(X, centres).argmin(axis=1) == groups).all():
            return X, groups


def figures(study: Study) -> Iterator[Figure]:
    yield from old_faithful(study)
    yield from generated_data(study)


def old_faithful(study: Study) -> Iterator[Figure]:
    X, _ = study.dataset("faithful.csv")
    GAKREM(n_offspring=0, random_state=0).fit(X)  # compiles the kernels
    sizes, totals, seconds = [], [], []
    for seed in study.seeds(10):
        start = time.perf_counter()
        model = GAKREM(random_state=seed).fit(X)
        seconds.append(time.perf_counter() - start)
        sizes.append(model.n_clusters_)
        totals.append(model.score(X) * len(X))
    yield Figure("Old Faithful: k", "2", median_and_range(sizes), set(sizes) == {2})
    ours, holds = median_and_range(totals, ".2f"), round(np.median(totals), 2) >= -1130.26
    yield Figure("Old Faithful: log-likelihood", "", ours, holds)
    yield Figure("Old Faithful: seconds a fit", "", median_and_range(seconds, ".2f"))


def generated_data(study: Study) -> Iterator[Figure]:
    trials = pd.DataFrame([trial(seed) for seed in study.seeds(200)])
    right, by_cv = (trials[found].eq(trials["k"]).mean() for found in ("GAKREM k", "CV k"))
    yield Figure(f"Right k on {len(trials)} sets", "97%", f"{right:.1%}", right >= 0.97)
    yield Figure("Right k by cross-validation", "31%", f"{by_cv:.1%}")
    for k, means in trials.groupby("k").mean().iterrows():
        yield Figure(
            f"Rand index, k={k}: GAKREM / cross-validation",
            _side_by_side(TABLE_1[k]),
            _side_by_side(means[["GAKREM", "CV"]]),
            round(means["GAKREM"], 2) >= TABLE_1[k][0],
        )
    for d, means in trials.groupby("d").mean().iterrows():
        ours = _side_by_side(means[["GAKREM", "k-means", "EM"]])
        yield Figure(f"Rand index, d={d}: GAKREM / k-means / EM", _side_by_side(TABLE_2[d]), ours)


def trial(seed: int) -> dict[str, float]:
    """Run all four methods on one data set. Successive seeds cycle through k and d."""
    k, d = 3 + seed % 8, 2 + (seed + seed // 8) % 4
    X, groups = paper_data(k, d, np.random.default_rng(seed))
    models = {
        "GAKREM": GAKREM(random_state=seed),
        "CV": LikelihoodCV(random_state=seed),
        # Told k, and started once from random rows.
        "k-means": KMeans(k, init="random", n_init=1, random_state=seed),
        "EM": GaussianMixture(k, init_params="random_from_data", max_iter=1000, random_state=seed),
    }
    indices = {name: rand_score(groups, model.fit_predict(X)) for name, model in models.items()}
    sizes = {f"{name} k": model.n_clusters_ for name, model in models.items()}
    return {"k": k, "d": d} | indices | sizes


def _side_by_side(values) -> str:
    return " / ".join(f"{value:.2f}" for value in values)
