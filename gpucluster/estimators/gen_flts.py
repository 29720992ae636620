from dataclasses import replace
from typing import Any

import numpy as np

from gpucluster.backend.records import Array, Centres
from gpucluster.data import Chunk, ResidentRows, Rows
from gpucluster.data.rows import PerRow
from gpucluster.estimators.bases.estimator import Search, require_rows, warn
from gpucluster.estimators.bases.fuzzy_model import FuzzyModel
from gpucluster.estimators.bases.parameters import above, integer, one_of, share
from gpucluster.search.evolution import Budget
from gpucluster.search.strings import Breeding
from gpucluster.search.trimmed_search import TrimmedSearch, cutoffs_of, fuzzy_costs, settle
from gpucluster.solvers.robust.trimming import Penalty, Quota

BYTES_PER_BIT = 48  # of a population's masks, at the peak of a generation
MIN_GAIN = 1e-4


class GenFLTS(Search, FuzzyModel):
    """Robust fuzzy c-means that trims outliers, chosen by a genetic algorithm.

    A chromosome says which rows are kept. Its cost is J = J_m - a h: the fuzzy c-means objective
    on its h rows, less a penalty a for each (Banerjee and Louis 2007). Trimmed rows are labelled
    -1, as are new rows that cost as much.

    Parameters
    ----------
    n_clusters : int, default=2
        The number of clusters.
    m : float, default=2.0
        The fuzzifier, above 1.
    penalty : "auto", "mean" or float, default="auto"
        A row is trimmed when its cost, the sum of u^m times the squared distance, reaches this.
        "auto" spares Gaussian clusters of like spread, and needs most rows to lie in clusters.
        "mean" is the paper's mean cost of all rows, which trims over a third of clean data.
    trim : int or float, default=None
        Trim this many rows (int) or this share of them (float), whatever `penalty` says. Rows
        of equal cost are kept together, so a tie at the boundary trims fewer, with a warning.
    population_size : int, default=32
        The number of candidates in each generation.
    n_generations : int, default=300
        The most generations to breed.
    patience : int, "auto" or None, default="auto"
        Stop after this many generations without gain. "auto" is 10 with `local_search`, and
        otherwise None, which runs all generations.
    crossover_rate : float, default=0.9
        The chance that two parents are crossed.
    mutation_rate : float, default=None
        The chance that a bit flips. None flips about one in each child.
    local_search : bool, default=True
        Improve every child until no swap of rows helps. False is the paper's plain algorithm,
        for up to a few hundred rows; its best centres then label the rows.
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
        The centre of each cluster.
    labels_ : ndarray of shape (n_samples,)
        Each training row's cluster.
    outlier_mask_ : ndarray of shape (n_samples,)
        True for the rows that were trimmed.
    penalty_ : float
        The cost at which a row is trimmed, also where `trim` has set it.
    objective_ : float
        J_m on the kept rows.
    history_ : ndarray
        The lowest J after each generation; with `trim`, the lowest J_m. "auto" searches with
        m at most 1.1 and four times its first estimate of the penalty, then settles both.
    n_search_rows_ : int
        The number of rows that the search saw.

    Notes
    -----
    A small enough cluster is trimmed as outliers too, most readily when there is one column. Give
    `penalty` or `trim` a number to prevent that.

    It departs from the paper in these ways:

    - For fixed centres, the best mask keeps the rows that cost less than a. With `local_search`,
      every child takes that step and warm-starts its centres, in place of ten cold runs.
    - Starts are k-means++ with capped distances, and half of the children restart one centre on a
      random row.
    - The size of the population does not depend on the number of rows, each parent is the better of
      two, and the search ends when it stops gaining.
    - The paper's penalty trims 39% of two clean clusters. "auto" trims as many rows as lie three
      robust standard deviations above the median cube root of the squared distance. It locates the
      clusters at m = 1.1, because at m = 2 a second centre on a large cluster pays for trimming a
      small one whole. It then settles at the given m.

    References
    ----------
    Banerjee and Louis, "A genetic algorithm implementation of the fuzzy least trimmed squares
    clustering", 2007.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> from gpucluster import GenFLTS
    >>> X, _ = make_blobs(100, centers=[[0, 0], [12, 0]], random_state=0)
    >>> X[:2] = [[6, 15], [6, -15]]
    >>> model = GenFLTS(2, trim=2, random_state=0).fit(X)
    >>> model.outlier_mask_.nonzero()[0].tolist()
    [0, 1]
    """

    _parameter_constraints = {
        **Search._parameter_constraints,
        "n_clusters": [integer(1)],
        "m": [above(1)],
        "penalty": [one_of("auto", "mean"), above(0)],
        "trim": [integer(0), share("left"), None],
        "population_size": [integer(2)],
        "n_generations": [integer(0)],
        "patience": [integer(1), one_of("auto"), None],
        "crossover_rate": [share()],
        "mutation_rate": [share(), None],
        "local_search": ["boolean"],
    }

    def __init__(
        self,
        n_clusters: int = 2,
        *,
        m: float = 2.0,
        penalty: float | str = "auto",
        trim: float | None = None,
        population_size: int = 32,
        n_generations: int = 300,
        patience: int | str | None = "auto",
        crossover_rate: float = 0.9,
        mutation_rate: float | None = None,
        local_search: bool = True,
        search_size: int | str | None = "auto",
        backend: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.m = m
        self.penalty = penalty
        self.trim = trim
        self.population_size = population_size
        self.n_generations = n_generations
        self.patience = patience
        self.crossover_rate = crossover_rate
        self.mutation_rate = mutation_rate
        self.local_search = local_search
        self.search_size = search_size
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the total cost of the rows, where a trimmed row costs `penalty_`."""
        with self._open(X, sample_weight) as rows:
            costs_of, price = fuzzy_costs(self._centres(), self._m), Penalty(self.penalty_)

            def loss(tile: Chunk) -> float:
                return float(
                    price.split(tile.backend.xp, costs_of(tile)[None], tile.weights).losses[0]
                )

            return -rows.reduce(lambda chunk: sum(map(loss, chunk.tiles(1))))

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        require_rows(rows, "n_clusters", self.n_clusters)
        quota = None if self.trim is None else self._quota(rows, self.trim)
        self._m = float(self.m)
        sample = self._sample(rows, rng)
        patience = self.patience
        if isinstance(patience, str):
            patience = 10 if self.local_search else None
        search = TrimmedSearch(
            self.n_clusters,
            self._m,
            Breeding(self.population_size, self.crossover_rate, self.mutation_rate),
            Budget(self.n_generations, patience, min_share=MIN_GAIN),
            self.local_search,
            self.verbose,
        )
        fittest = search.run(sample, quota or self.penalty, rng)
        self.history_ = fittest.history
        centres = settle(rows, fittest, self._m) if self.local_search else fittest.centres
        self._finish(rows, centres, fittest.trimming)

    def _quota(self, rows: Rows, trim: float) -> Quota:
        n_rows = rows.summary.n_observations
        count = trim if isinstance(trim, int | np.integer) else round(trim * n_rows)
        if count and count > n_rows - self.n_clusters:
            raise ValueError(
                f"trim={trim} leaves fewer rows than clusters: n_samples={n_rows:g}, "
                f"n_clusters={self.n_clusters}. Lower trim or n_clusters."
            )
        return Quota.of(rows, count)

    def _sample(self, rows: Rows, rng: np.random.Generator) -> ResidentRows:
        sample = self._search_rows(rows, rng, at_least=64 * self.n_clusters)
        if not isinstance(sample, ResidentRows):
            raise ValueError(
                "A chromosome has a bit for each row, so search_size=None needs X in memory. "
                "Set search_size to a number of rows."
            )
        rows.backend.require(
            BYTES_PER_BIT * self.population_size * sample.n_rows,
            f"A population of {self.population_size} masks over {sample.n_rows:,} rows",
            "Lower search_size or population_size.",
        )
        return sample

    def _finish(self, rows: Rows, best: Centres, trimming: Penalty | Quota) -> None:
        """Store the centres, and set the cutoff from the centres as stored."""
        self._keep(rows, best)
        cutoffs = cutoffs_of(rows, self._centres(), self._m, trimming)
        sums = rows.fuzzy(replace(self._centres(), cutoffs=cutoffs), self._m)
        self.penalty_, self.objective_ = float(cutoffs[0]), float(sums.objective[0])
        self._warn_if_centres_coincide(sums)
        summary = rows.summary
        n_trimmed = (summary.weight - float(sums.weight[0])) / summary.row_weight
        if isinstance(trimming, Quota) and n_trimmed < trimming.weight / summary.row_weight - 0.999:
            warn(
                f"Only {max(n_trimmed, 0):.0f} rows were trimmed, because the next ones tie and "
                "together exceed trim. Raise trim to take them too."
            )
        elif float(sums.weight[0]) <= self.n_clusters * summary.row_weight < summary.weight:
            warn(f"At most one row in each cluster costs under {self.penalty_:g}. Raise penalty.")

    def _label_training_rows(self, rows: Rows) -> None:
        super()._label_training_rows(rows)
        labeller = self._labeller()  # not from `labels_`, which may be too large to read whole
        self.outlier_mask_ = rows.collect(lambda tile: labeller(tile) < 0, host=True)

    def _labeller(self) -> PerRow:
        centres, m, cutoff = self._centres(), self._m, self.penalty_

        def labels(tile: Chunk) -> Array:
            scores = tile.fuzzy_rows(centres, m)
            kept = scores.costs[0].astype(np.float64) < cutoff
            return tile.backend.xp.where(kept, scores.labels[0], -1)

        return labels
