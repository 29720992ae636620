"""Cross-entropy EM and Refine."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.metrics.cluster import contingency_matrix

from gpucluster import CrossEntropyEM, GaussianMixture, RefineEM

from . import Figure, median_and_range

# The most errors that EM+ may make, and the paper's errors for EM+, EMM, Refine and EM.
TABLES = {
    "iris_fisher.csv": (14, "3 to 14", "5", "5", "61 to 63"),
    "classic3_pca_300.csv": (150, "114 to 150", "206", "206", "206 to 1380"),
    "classic3_pca_500.csv": (95, "82 to 95", "118 to 1358", "118", "117 to 118"),
}
METHODS = {
    "EM+": lambda: CrossEntropyEM(3, assign="centroid"),
    "EMM": lambda: CrossEntropyEM(3),
    "Refine": lambda: RefineEM(3),
    "EM": lambda: GaussianMixture(3, init_params="random", max_iter=2000, tol=1e-6),
}


def misassigned(classes, labels):
    """Count the rows outside their class's cluster, under the best pairing of the two."""
    table = contingency_matrix(classes, labels)
    return len(labels) - int(table[linear_sum_assignment(table, maximize=True)].sum())


def errors(method, X, classes, seeds):
    models = [METHODS[method]().set_params(random_state=seed) for seed in seeds]
    return [misassigned(classes, model.fit_predict(X)) for model in models]


def figures(study):
    for name, (most, *reported) in TABLES.items():
        X, classes = study.dataset(name)
        found = {method: errors(method, X, classes, study.seeds(21)) for method in METHODS}
        holds = {"EM+": np.median(found["EM+"]) <= most}
        if name == "iris_fisher.csv":
            holds["EMM"] = np.median(found["EMM"]) < np.median(found["EM"])
        for method, paper in zip(METHODS, reported, strict=True):
            experiment = f"{name.removesuffix('.csv')}, {method}: rows misassigned"
            ours = median_and_range(found[method])
            yield Figure(experiment, paper, ours, holds.get(method))
    yield from study.large_run(CrossEntropyEM(8, random_state=0))
    yield from study.large_run(RefineEM(8, random_state=0))
