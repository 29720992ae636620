from typing import Any

import numpy as np

from gpucluster.data import Rows
from gpucluster.estimators.bases.centre_string_model import CentreStringModel
from gpucluster.estimators.bases.estimator import require_rows
from gpucluster.estimators.bases.parameters import integer, share
from gpucluster.search.centre_strings import FixedStrings


class KGA(CentreStringModel):
    """Minimise the total unsquared distance to the cluster means, by evolving k centres.

    Each evaluation is a k-means step: it assigns the rows, moves the centres to the means, and
    adds up the distances from the rows to them (Bandyopadhyay and Maulik 2002).

    Parameters
    ----------
    n_clusters : int, default=8
        The number of clusters.
    population_size : int, default=50
        The number of candidates in each generation.
    n_generations : int, default=1000
        The most generations to breed.
    crossover_rate : float, default=0.8
        The chance that two parents swap the tails of their strings.
    mutation_rate : float, default=None
        The chance that a coordinate moves toward either end of its column's range. None moves
        one coordinate in a child, on average.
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
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The means of the clusters.
    sites_ : ndarray of shape (n_clusters, n_features)
        A row belongs to its nearest site. The sites are the means unless others partition better.
    labels_ : ndarray of shape (n_samples,)
        Each training row's cluster.
    tse_ : float
        The weighted sum of distances from the rows to the means of their clusters.
    history_ : ndarray
        The lowest such sum after each generation.
    n_search_rows_ : int
        The number of rows that the search saw.

    Notes
    -----
    The best partition is often one that a further k-means step would spoil. That is why rows are
    labelled by `sites_`, and not by the means.

    The account that this follows gives no rates, so the defaults are our own. A string may be cut
    anywhere among its coordinates. When all strings tie, the reach R of a mutation is taken as 1,
    where the formula gives 0 / 0.

    References
    ----------
    Bandyopadhyay and Maulik, "An evolutionary technique based on K-means algorithm for optimal
    clustering in R^N", Information Sciences 146, 2002.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from gpucluster import KGA
    >>> X = load_iris().data
    >>> model = KGA(3, n_generations=30, random_state=0).fit(X)
    >>> round(model.tse_)
    97
    """

    _parameter_constraints = {
        **CentreStringModel._parameter_constraints,
        "n_clusters": [integer(1)],
        "mutation_rate": [share(), None],
    }

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        population_size: int = 50,
        n_generations: int = 1000,
        crossover_rate: float = 0.8,
        mutation_rate: float | None = None,
        search_size: int | str | None = "auto",
        backend: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.population_size = population_size
        self.n_generations = n_generations
        self.crossover_rate = crossover_rate
        self.mutation_rate = mutation_rate
        self.search_size = search_size
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        k = self.n_clusters
        require_rows(rows, "n_clusters", k)
        rows.backend.require(
            128.0 * self.population_size * k * rows.n_features,
            f"Evolving {self.population_size} strings of {k} centres",
            "Lower population_size or n_clusters.",
        )
        sample = self._search_rows(rows, rng, at_least=20 * k)
        best = self._search(rows, sample, FixedStrings, k, rng)
        self.tse_ = float(best.costs[0])
        self._keep_partition(rows, best.genomes)
