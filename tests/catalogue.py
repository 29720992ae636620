"""Every estimator with small settings, for the tests that all of them must pass."""

import numpy as np

import gpucluster

QUICK = {
    "AugmentedKMeans": {},
    "AutoCluster": {},
    "CrossEntropyEM": {"n_subsamples": 12},
    "FuzzyCMeans": {},
    "GAKREM": {"population_size": 32, "n_offspring": 640},
    "GCUK": {"n_generations": 20},
    "GaussianMixture": {},
    "GenFLTS": {"population_size": 8, "patience": 2},
    "GeneticGaussianMixture": {"population_size": 8, "patience": 3},
    "GeneticKMeans": {"population_size": 8, "patience": 3},
    "KGA": {"n_generations": 15},
    "KMeans": {},
    "LabelGA": {"population_size": 10, "n_generations": 10},
    "LatentClassMixture": {"n_init": 8, "patience": 2, "max_clusters": 8, "missing": "error"},
    "LikelihoodCV": {"cv": 5},
    "ProbabilityAccumulation": {"n_partitions": 20},
    "RefineEM": {"n_subsamples": 8},
}
NAMES = [name for name in gpucluster.__all__ if name[0].isupper()]


def make(name, k=3, **parameters):
    """Return a seeded estimator with small settings, told `k` if it takes a number of clusters."""
    estimator = getattr(gpucluster, name)(random_state=0, **QUICK[name])
    told = {"n_clusters", "n_components"} & set(estimator.get_params())
    return estimator.set_params(**dict.fromkeys(told, k) | parameters)


def blobs(n, d, k, seed=0):
    """Return unit Gaussians 20 apart in every column, and their groups. Row i is in group i % k."""
    groups = np.arange(n) % k
    return np.random.default_rng(seed).normal(size=(n, d)) + 20 * groups[:, None], groups


def assert_finite(model, X):
    """Check a fitted model's results and outputs. Only an unfit search's costs may be infinite."""
    results = {
        name: value
        for name, value in vars(model).items()
        if name.endswith("_") and name != "history_" and isinstance(value, float | np.ndarray)
    }
    for method in ("predict_proba", "score_samples", "transform"):
        if hasattr(model, method):
            results[method] = getattr(model, method)(X)
    assert [name for name, value in results.items() if not np.isfinite(value).all()] == []
    assert np.array_equal(model.predict(X), model.labels_)
