"""Clustering that searches with whole populations of models, on CUDA or CPU."""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

import_module("gpucluster.forking")  # which registers its hooks

# Names are imported on first use, so that `gpucluster --help` does not wait for scikit-learn.
_HOMES = {
    "AugmentedKMeans": "estimators.augmented_kmeans",
    "AutoCluster": "estimators.auto_cluster",
    "CrossEntropyEM": "estimators.cross_entropy_em",
    "FuzzyCMeans": "estimators.fuzzy_cmeans",
    "GAKREM": "estimators.gakrem",
    "GCUK": "estimators.gcuk",
    "GaussianMixture": "estimators.gaussian_mixture",
    "GenFLTS": "estimators.gen_flts",
    "GeneticGaussianMixture": "estimators.genetic_gaussian_mixture",
    "GeneticKMeans": "estimators.genetic_kmeans",
    "KGA": "estimators.kga",
    "KMeans": "estimators.kmeans",
    "LabelGA": "estimators.label_ga",
    "LatentClassMixture": "estimators.latent_class_mixture",
    "LikelihoodCV": "estimators.likelihood_cv",
    "ProbabilityAccumulation": "estimators.probability_accumulation",
    "RefineEM": "estimators.refine_em",
    "aggregate": "estimators.probability_accumulation",
    "batched_kmeans": "estimators.batched",
    "describe": "report",
    "load": "persistence",
    "save": "persistence",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(f"{__name__}.plot")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "plot", "__version__"]
