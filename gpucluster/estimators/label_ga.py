from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpucluster.data import ResidentRows, Rows, as_table, is_lazy
from gpucluster.estimators.bases.centre_model import CentreModel
from gpucluster.estimators.bases.estimator import require_rows
from gpucluster.estimators.bases.parameters import integer, share
from gpucluster.search.evolution import Budget, evolve
from gpucluster.search.label_strings import LabelStrings
from gpucluster.search.strings import Breeding
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import lloyd

MOST_ROWS = 10_000


class LabelGA(CentreModel):
    """Minimise the sum of squares by evolving one label for each row: a baseline.

    The search space grows as ``n_clusters ** n_samples``, so the method is slow beyond a hundred
    rows, and takes at most 10,000, in memory. `GeneticKMeans` has the same aim and no such limit.
    A string of labels cannot place new rows, so k-means from the best string's means gives the
    fitted model.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of clusters.
    population_size : int, default=50
        The number of candidates in each generation.
    n_generations : int, default=1000
        The most generations to breed.
    crossover_rate : float, default=0.8
        The chance that two parents, with their labels aligned, swap the tails of their strings.
    mutation_rate : float, default=None
        The chance that a label changes. None changes one label in a child, on average.
    backend : {"auto", "cupy", "cpu", "numpy"}, default="auto"
        Where to compute. "auto" chooses by the size of the job.
    random_state : int, RandomState, Generator or None, default=None
        Seeds every random choice.
    verbose : bool, default=False
        Show a progress bar on standard error.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The centre of each cluster.
    labels_ : ndarray of shape (n_samples,)
        Each training row's cluster.
    inertia_ : float
        The weighted sum of squared distances from the rows to their centres.
    chromosome_ : ndarray of shape (n_samples,)
        The best string of labels, before k-means.
    history_ : ndarray
        The best string's sum of squares after each generation.

    Notes
    -----
    The account that this follows gives no rates, so the defaults are our own. Unlike the published
    method, it renames one parent's clusters to match the other's before crossover.

    References
    ----------
    Murthy and Chowdhury, "In search of optimal clusters using genetic algorithms", Pattern
    Recognition Letters 17, 1996.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from gpucluster import LabelGA
    >>> X = load_iris().data
    >>> model = LabelGA(3, n_generations=30, random_state=0).fit(X)
    >>> round(model.inertia_)
    79
    """

    _parameter_constraints = {
        **CentreModel._parameter_constraints,
        "n_clusters": [integer(1)],
        "population_size": [integer(2)],
        "n_generations": [integer(0)],
        "crossover_rate": [share()],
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
        backend: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.population_size = population_size
        self.n_generations = n_generations
        self.crossover_rate = crossover_rate
        self.mutation_rate = mutation_rate
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    @contextmanager
    def _open(self, X: Any, sample_weight: Any = None, **purpose: bool) -> Iterator[Rows]:
        """Refuse a fit that is beyond the method, before any pass over the rows."""
        fitting = purpose.get("fitting")
        if fitting and is_lazy(X):
            raise _refusal("is a Dask collection")
        if fitting and (n_rows := len(as_table(X))) > MOST_ROWS:
            raise _refusal(f"has {n_rows:,} rows")
        with super()._open(X, sample_weight, **purpose) as rows:
            yield rows

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        if not isinstance(rows, ResidentRows):
            raise _refusal("is so large that it is streamed")
        k = self.n_clusters
        require_rows(rows, "n_clusters", k)
        rows.backend.require(
            8.0 * self.population_size * (4 * rows.n_rows + k * (k + 8 * rows.n_features)),
            f"Evolving {self.population_size} strings of {rows.n_rows} labels",
            "Lower population_size or n_clusters.",
        )
        breeding = Breeding(self.population_size, self.crossover_rate, self.mutation_rate)
        encoding = LabelStrings(rows, k, breeding)
        evolution = evolve(encoding, Budget(self.n_generations), rng, self.verbose)
        best = evolution.population.genomes[:1]
        self.history_, self.chromosome_ = evolution.history, best.labels[0].astype(np.int32)
        centres = lloyd(rows, encoding.means(best), Schedule(1000, tol=0)).state
        self.inertia_ = float(self._keep(rows, centres).squares.sum())


def _refusal(fault: str) -> ValueError:
    return ValueError(
        f"LabelGA evolves one label for each row, and takes at most {MOST_ROWS:,} rows in memory, "
        f"but X {fault}. Use GeneticKMeans or KGA, which have no such limit."
    )
