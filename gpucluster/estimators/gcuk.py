from typing import Any

import numpy as np

from gpucluster.backend.records import Centres
from gpucluster.data import Rows
from gpucluster.estimators.bases.centre_string_model import CentreStringModel
from gpucluster.estimators.bases.estimator import warn, warn_if_at_cap
from gpucluster.estimators.bases.parameters import integer
from gpucluster.search.centre_strings import VariableStrings


class GCUK(CentreStringModel):
    """Find the clusters and their number by evolving centres under the Davies-Bouldin index.

    Each slot of a chromosome holds a centre or is empty (Bandyopadhyay and Maulik 2002).
    A lone row has no scatter and would flatter the index, so no cluster may be a single row.

    Parameters
    ----------
    max_clusters : int, default=10
        The number of slots. The search starts at 2.
    population_size : int, default=50
        The number of candidates in each generation.
    n_generations : int, default=1000
        The most generations to breed.
    crossover_rate : float, default=0.8
        The chance that two parents swap the tails of their strings.
    mutation_rate : float, default=0.001
        The chance that a coordinate moves, and that a slot is filled or emptied.
    search_size : int, "auto" or None, default="auto"
        Search on a weighted sample of about this many rows; None searches on all.
    backend : {"auto", "cupy", "cpu", "numpy"}, default="auto"
        Where to compute. "auto" chooses by the size of the job.
    random_state : int, RandomState, Generator or None, default=None
        Seeds every random choice.
    verbose : bool, default=False
        Show a progress bar on standard error.

    Attributes
    ----------
    n_clusters_ : int
        The number of clusters found.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The means of the clusters.
    sites_ : ndarray of shape (n_clusters, n_features)
        A row belongs to its nearest site. The sites are the means unless others partition better.
    labels_ : ndarray of shape (n_samples,)
        Each training row's cluster.
    davies_bouldin_ : float or None
        The index of `labels_`; lower is better. None if the rows carry only one cluster.
    history_ : ndarray
        The lowest index after each generation.
    n_search_rows_ : int
        The number of rows that the search saw.

    Notes
    -----
    It suits compact, round groups. `davies_bouldin_` equals scikit-learn's `davies_bouldin_score`
    of `labels_`. If every chromosome has a cluster of one row, the result is one cluster, with a
    warning.

    The account that this follows does not define mutation. Here a coordinate moves as in `KGA` with
    R = 1, and equally often a slot is emptied or given a random row. Also as in `KGA`, children
    inherit the clusters' means, and the best string so far is kept.

    References
    ----------
    Bandyopadhyay and Maulik, "Genetic clustering for automatic evolution of clusters and
    application to image classification", Pattern Recognition 35, 2002.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> from gpucluster import GCUK
    >>> X, _ = make_blobs(150, centers=[[0, 0], [12, 0], [0, 12]], random_state=0)
    >>> model = GCUK(n_generations=30, random_state=0).fit(X)
    >>> model.n_clusters_
    3
    """

    _parameter_constraints = {
        **CentreStringModel._parameter_constraints,
        "max_clusters": [integer(2)],
    }

    def __init__(
        self,
        max_clusters: int = 10,
        *,
        population_size: int = 50,
        n_generations: int = 1000,
        crossover_rate: float = 0.8,
        mutation_rate: float = 0.001,
        search_size: int | str | None = "auto",
        backend: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.max_clusters = max_clusters
        self.population_size = population_size
        self.n_generations = n_generations
        self.crossover_rate = crossover_rate
        self.mutation_rate = mutation_rate
        self.search_size = search_size
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        sample = self._search_rows(rows, rng, at_least=20 * self.max_clusters)
        n_slots = min(self.max_clusters, sample.n_rows // 2)
        rows.backend.require(
            8.0 * self.population_size * n_slots * (n_slots + 16) * (rows.n_features + 4),
            f"Evolving {self.population_size} strings of {n_slots} slots",
            "Lower population_size or max_clusters.",
        )
        self.history_ = np.array([np.inf])
        self.davies_bouldin_: float | None = None
        best = self._search(rows, sample, VariableStrings, n_slots, rng) if n_slots > 1 else None
        if best is not None and np.isfinite(best.costs[0]):
            self.davies_bouldin_ = float(best.costs[0])
            self._keep_partition(rows, best.genomes)
            warn_if_at_cap(self.n_clusters_, self.max_clusters)
        else:
            warn(
                "No two clusters of at least two rows each were found, so the result is one "
                "cluster. Pass more distinct rows."
            )
            mean = rows.summary.mean[None, None]
            self._keep_partition(rows, Centres(mean, np.ones((1, 1), bool), anchors=mean))
