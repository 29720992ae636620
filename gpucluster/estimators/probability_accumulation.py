from typing import Any

import numpy as np

from gpucluster.backend.device_input import to_host
from gpucluster.backend.memory import spans
from gpucluster.consensus.accumulation import Consensus, Ensemble, Lookup, accumulate
from gpucluster.consensus.partitions import Partitions, as_codes
from gpucluster.data import Rows, importance_sample
from gpucluster.data.rows import PerRow
from gpucluster.data.weights import as_weights
from gpucluster.estimators.bases.estimator import Clusterer, require_rows, warn
from gpucluster.estimators.bases.parameters import integer, validated
from gpucluster.solvers.labelled import labelled_means

MOST_ROWS = 1 << 18
MOST_VALUES = 1 << 25
MOST_NODES = 10_000


class ProbabilityAccumulation(Clusterer):
    """Find groups of any shape as the consensus of many fine k-means partitions.

    Two rows that share a cluster C gain ``1 / (1 + |C| ** (1 / n_features))`` in association.
    Single linkage on one minus the mean association gives the groups. No table of all pairs is
    built: rows that share every cluster are one node of a spanning tree.

    Parameters
    ----------
    n_clusters : int, default=None
        None cuts the tree at the widest gap between successive merges, passing over cuts in
        which more than half the clusters are single rows.
    n_partitions : int, default=50
        K-means runs on standardised columns, fitted as one batch.
    k_range : (int, int), default=None
        Each run draws its number of clusters from this range, ends included. None is (10, 30),
        lowered for fewer than 300 rows, and raised to `n_clusters` and twice that.
    max_nodes : int, default=10000
        With more nodes than this, or more than 262,144 rows (fewer beyond 128 columns), a sample
        is linked. Every other row, like a new one, joins the group that its clusters vote for.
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
    labels_ : ndarray of shape (n_samples,)
        Each training row's cluster.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The means of the groups. They play no part in `predict`.
    linkage_ : ndarray of shape (n_linked_rows_ - 1, 4)
        The tree, as `scipy.cluster.hierarchy.linkage` returns it.
    n_linked_rows_ : int
        The tree's leaves: the rows of positive weight, in order, or a sample of them.

    See Also
    --------
    aggregate : The consensus of partitions that you already have.

    Notes
    -----
    It needs gaps between the groups. Without them the cut takes off an outlier and leaves the rest
    whole, and `AutoCluster` is the better choice.

    The published method cuts at "the big jump". The widest gap of all does not reproduce its worked
    example, which is why cuts made mostly of single rows are passed over. The spanning tree is the
    one that the dense formula gives. For a row outside the tree, each of its clusters backs the
    group that holds most of that cluster's rows, with a vote of its gain times that share.

    References
    ----------
    "Clustering aggregation by probability accumulation", Pattern Recognition, 2009.

    Examples
    --------
    >>> from sklearn.datasets import make_moons
    >>> from gpucluster import ProbabilityAccumulation
    >>> X, _ = make_moons(400, noise=0.04, random_state=0)
    >>> ProbabilityAccumulation(random_state=0).fit(X).n_clusters_
    2
    """

    _parameter_constraints = {
        **Clusterer._parameter_constraints,
        "n_clusters": [integer(1), None],
        "n_partitions": [integer(1)],
        "k_range": [tuple, list, None],
        "max_nodes": [integer(100)],
    }

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        n_partitions: int = 50,
        k_range: tuple[int, int] | None = None,
        max_nodes: int = MOST_NODES,
        backend: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.n_partitions = n_partitions
        self.k_range = k_range
        self.max_nodes = max_nodes
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        require_rows(rows, "n_clusters", self.n_clusters or 1)
        least, most = self._k_range(rows)
        rows.backend.require(
            self.n_partitions * (32.0 * min(rows.n_rows, MOST_ROWS) + 64 * most * rows.n_features),
            f"Linking {self.n_partitions} partitions",
            "Lower n_partitions.",
        )
        sample = importance_sample(rows, min(MOST_ROWS, MOST_VALUES // rows.n_features), rng, most)
        sizes = rng.integers(least, most + 1, self.n_partitions)
        with self._schedule(100, 1e-4) as schedule:
            partitions, ensemble = Partitions.fit(sample, sizes, schedule, rng)
        self._points, self._used, self._scales = partitions
        consensus = _consensus(ensemble, self.n_clusters, self.max_nodes, rng)

        self._lookup, self.n_clusters_ = dict(vars(consensus.lookup)), consensus.n_groups
        self.linkage_, self.n_linked_rows_ = consensus.linkage, len(consensus.linkage) + 1
        means = labelled_means(rows, self._labeller(), self.n_clusters_)
        self.cluster_centers_ = means.astype(rows.dtype)

    def _k_range(self, rows: Rows) -> tuple[int, int]:
        if self.k_range is None:
            most = int(np.clip(rows.summary.n_observations // 10, 2, 30))
            least = max(most // 3, 2, self.n_clusters or 0)
            return min(least, rows.n_rows), min(max(most, 2 * least), rows.n_rows)
        whole = len(self.k_range) == 2 and all(map(integer(1).is_satisfied_by, self.k_range))
        if not whole or self.k_range[0] > self.k_range[1]:
            raise ValueError(
                "The 'k_range' parameter must be two positive integers, the smaller first, "
                f"but it is {self.k_range!r}."
            )
        require_rows(rows, "k_range[1]", self.k_range[1])
        return self.k_range

    def _labeller(self) -> PerRow:
        partitions = Partitions(self._points, self._used, self._scales)
        return partitions.voter(Lookup(**self._lookup), self.n_clusters_)


@validated(
    {
        "n_features": [integer(1)],
        "n_clusters": [integer(1), None],
        "max_nodes": [integer(100)],
        "random_state": [integer(0), np.random.Generator, None],
    }
)
def aggregate(
    partitions: Any,
    n_features: int,
    n_clusters: int | None = None,
    *,
    sample_weight: Any = None,
    max_nodes: int = MOST_NODES,
    random_state: int | np.random.Generator | None = 0,
) -> np.ndarray:
    """Return the consensus of partitions of the same samples, by probability accumulation.

    Parameters
    ----------
    partitions : array-like of shape (n_partitions, n_samples)
        Labels, as numbers or strings. Equal labels mean one cluster, and so does -1.
    n_features : int
        The number of columns in the data that was partitioned.
    n_clusters : int, default=None
        None cuts the tree at the big jump, as `ProbabilityAccumulation` does.
    sample_weight : array-like of shape (n_samples,), default=None
        How many observations each sample stands for. One without weight links nothing, and is
        labelled -1 if it shares no cluster with any other.
    max_nodes : int, default=10000
        Samples that share every cluster are one node. With more nodes than this, a draw of them
        is linked, and the others join the group that their clusters vote for.
    random_state : int, Generator or None, default=0
        Seeds that draw.

    Returns
    -------
    labels : ndarray of shape (n_samples,)

    Examples
    --------
    >>> from gpucluster import aggregate
    >>> aggregate([[0, 0, 1, 1, 2, 2, 2], [0, 1, 0, 1, 1, 2, 2]], n_features=1).tolist()
    [0, 0, 0, 0, 1, 2, 2]
    """
    codes = as_codes(partitions)
    n_samples = codes.shape[1]
    if n_samples < (n_clusters or 1):
        raise ValueError(
            f"The partitions have fewer rows than clusters: n_samples={n_samples}, "
            f"n_clusters={n_clusters}. Lower n_clusters, or pass one partition in each row."
        )
    given = 1 if sample_weight is None else sample_weight
    weights = to_host(as_weights(given, n_samples, np.dtype(float))).astype(float)
    weights /= min(1, weights[weights > 0].mean())  # as frequencies, they average at least 1
    ensemble = Ensemble(codes, weights, n_features)
    consensus = _consensus(ensemble, n_clusters, max_nodes, np.random.default_rng(random_state))
    lookup, n_groups = consensus.lookup, consensus.n_groups
    tiles = spans(n_samples, len(codes) + n_groups, 1 << 22)
    labels = np.concatenate([lookup.label(np, codes[:, span], n_groups) for span in tiles])
    if n_unplaced := int(((labels < 0) & (weights > 0)).sum()):
        raise ValueError(
            f"{n_unplaced:,} samples share no cluster with the {max_nodes:,} linked nodes. "
            "Raise max_nodes, or pass coarser partitions."
        )
    return labels


def _consensus(
    ensemble: Ensemble, n_clusters: int | None, max_nodes: int, rng: np.random.Generator
) -> Consensus:
    consensus = accumulate(ensemble, n_clusters, max_nodes, rng)
    if consensus.n_groups < (n_clusters or 1):
        remedy = "Raise max_nodes" if consensus.n_groups == max_nodes else "Ask for fewer clusters"
        warn(f"Only {consensus.n_groups} of the {n_clusters} clusters can be told apart. {remedy}.")
    return consensus
