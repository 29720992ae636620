"""Fuzzy c-means and GEN-FLTS."""

import numpy as np
from scipy.spatial.distance import cdist

from gpucluster import FuzzyCMeans, GenFLTS

from . import Figure, median_and_range

PAPER_CENTRES = np.array([[10, 15], [4, 17.5]])
OUTLYING_COUNTRIES = {"Denmark", "Ghana", "Ivory Coast"}


def noisy_clusters(centres, n_each, n_noise, seed):
    """Return unit Gaussian clusters, and then noise that is uniform from -10 to 30."""
    rng = np.random.default_rng(seed)
    clean = centres.repeat(n_each, axis=0)
    noise = rng.uniform(-10, 30, (n_noise, centres.shape[1]))
    return np.vstack([clean + rng.normal(size=clean.shape), noise])


def trimmed_shares(centres, n_each, n_noise, seed, **parameters):
    """Return the trimmed share of the clusters' rows, and of the noise far from every centre."""
    X, n_clean = noisy_clusters(centres, n_each, n_noise, seed), len(centres) * n_each
    trimmed = GenFLTS(len(centres), random_state=seed, **parameters).fit(X).outlier_mask_
    far = trimmed[n_clean:][cdist(X[n_clean:], centres).min(axis=1) > 6]
    return trimmed[:n_clean].mean(), far.mean() if len(far) else np.nan


def figures(study):
    seeds, iris = study.seeds(11), study.dataset("iris_fisher.csv")[0]
    objectives = [FuzzyCMeans(3, random_state=seed).fit(iris).objective_ for seed in seeds]
    ours, holds = median_and_range(objectives, ".4f"), round(np.median(objectives), 4) <= 60.5057
    yield Figure("`FuzzyCMeans` on Iris, c=3, m=2: objective", "", ours, holds)
    yield from _synthetic(seeds)
    yield from _birth_and_death_rates(study, seeds)
    yield from _breast_cancer(study, seeds)
    yield from study.large_run(GenFLTS(random_state=0), "shuttle.csv.gz")


def _synthetic(seeds):
    def shares(*data, **parameters):
        return np.transpose([trimmed_shares(*data, seed, **parameters) for seed in seeds])

    kept = np.round(70 * (1 - shares(PAPER_CENTRES, 35, 30, penalty="mean")[0]))
    name = 'two clusters of 35 with 30 noise rows, `"mean"`: cluster rows kept'
    yield Figure(name, "70", median_and_range(kept), np.median(kept) == 70)
    clean = shares(PAPER_CENTRES, 350, 0, penalty="mean")[0]
    yield Figure('two clean clusters of 350, `"mean"`: trimmed', "", median_and_range(clean, ".0%"))
    for n_noise in (0, 300):
        clean, far = shares(PAPER_CENTRES, 350, n_noise)
        name = f'two clusters of 350 with {n_noise} noise rows, `"auto"`'
        ours, holds = median_and_range(clean, ".1%"), np.median(clean) <= 0.03
        yield Figure(f"{name}: cluster rows trimmed", "", ours, holds)
    ours, holds = median_and_range(far, ".1%"), np.median(far) >= 0.9
    yield Figure(f"{name}: noise beyond 6 deviations trimmed", "", ours, holds)


def _birth_and_death_rates(study, seeds):
    rates = study.table("birth_death_rates_1966.csv").set_index("country")

    def trimmed(c, **parameters):
        models = [GenFLTS(c, m=1.2, random_state=seed, **parameters).fit(rates) for seed in seeds]
        return [set(rates.index[model.outlier_mask_]) for model in models]

    for c in (2, 4):
        hits = trimmed(c, trim=3).count(OUTLYING_COUNTRIES)
        name = f"birth and death rates, c={c}, `trim=3`: Denmark, Ghana and Ivory Coast"
        yield Figure(name, "yes", f"{hits} of {len(seeds)} seeds", hits > len(seeds) / 2)
        counts = median_and_range(map(len, trimmed(c, penalty=50)))
        yield Figure(f"birth and death rates, c={c}, a=50: countries trimmed", "3", counts)


def _breast_cancer(study, seeds):
    X, classes = study.dataset("breast_cancer_wisconsin_original.csv")
    models = [GenFLTS(5, penalty=10, random_state=seed).fit(X) for seed in seeds]
    malignant = [model.outlier_mask_[classes == "malignant"].sum() for model in models]
    benign = [model.outlier_mask_[classes == "benign"].sum() for model in models]
    name = "breast cancer, c=5, m=2, a=10"
    ours, holds = median_and_range(malignant), np.median(malignant) >= 233
    yield Figure(f"{name}: malignant trimmed, of 239", "236", ours, holds)
    ours, holds = median_and_range(benign), np.median(benign) <= 20
    yield Figure(f"{name}: benign trimmed, of 444", "", ours, holds)
    yield Figure(f"{name}: J", "", median_and_range([m.history_[-1] for m in models], ".0f"))
    plain = [GenFLTS(5, penalty=10, local_search=False, random_state=seed) for seed in seeds[:3]]
    costs = [model.fit(X).history_[-1] for model in plain]
    yield Figure(f"{name}: J with `local_search=False`", "", median_and_range(costs, ".0f"))
