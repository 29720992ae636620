# The names that __init__.py imports on first use, for editors and type checkers.

from gpucluster import plot as plot
from gpucluster.estimators.augmented_kmeans import AugmentedKMeans
from gpucluster.estimators.auto_cluster import AutoCluster
from gpucluster.estimators.batched import batched_kmeans
from gpucluster.estimators.cross_entropy_em import CrossEntropyEM
from gpucluster.estimators.fuzzy_cmeans import FuzzyCMeans
from gpucluster.estimators.gakrem import GAKREM
from gpucluster.estimators.gaussian_mixture import GaussianMixture
from gpucluster.estimators.gcuk import GCUK
from gpucluster.estimators.gen_flts import GenFLTS
from gpucluster.estimators.genetic_gaussian_mixture import GeneticGaussianMixture
from gpucluster.estimators.genetic_kmeans import GeneticKMeans
from gpucluster.estimators.kga import KGA
from gpucluster.estimators.kmeans import KMeans
from gpucluster.estimators.label_ga import LabelGA
from gpucluster.estimators.latent_class_mixture import LatentClassMixture
from gpucluster.estimators.likelihood_cv import LikelihoodCV
from gpucluster.estimators.probability_accumulation import ProbabilityAccumulation, aggregate
from gpucluster.estimators.refine_em import RefineEM
from gpucluster.persistence import load, save
from gpucluster.report import describe

__version__: str
__all__ = [
    "GAKREM",
    "GCUK",
    "KGA",
    "AugmentedKMeans",
    "AutoCluster",
    "CrossEntropyEM",
    "FuzzyCMeans",
    "GaussianMixture",
    "GenFLTS",
    "GeneticGaussianMixture",
    "GeneticKMeans",
    "KMeans",
    "LabelGA",
    "LatentClassMixture",
    "LikelihoodCV",
    "ProbabilityAccumulation",
    "RefineEM",
    "aggregate",
    "batched_kmeans",
    "describe",
    "load",
    "save",
]
