import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from gpucluster.autocluster.labelling import Labeller
from gpucluster.autocluster.labels import group_sums
from gpucluster.autocluster.model import Partition, finished, partitions_of
from gpucluster.autocluster.numbering import kept_numbers
from gpucluster.autocluster.progress import progress_of
from gpucluster.autocluster.sample import Source
from gpucluster.autocluster.score import shipped_weights
from gpucluster.autocluster.search import Request, search
from gpucluster.autocluster.tree import cut_tree
from gpucluster.backend import select_backend
from gpucluster.backend.records import Array
from gpucluster.backend.threads import one_blas_thread
from gpucluster.data import Chunk, Rows, importance_sample
from gpucluster.data.reading import METRICS, MISSING
from gpucluster.data.reduction import Reduction, dense_rows, on_dense
from gpucluster.data.rows import PerRow
from gpucluster.estimators.bases.estimator import (
    Clusterer,
    Search,
    require_rows,
    warn_if_at_cap,
    warn_if_empty,
    warn_out_of_time,
)
from gpucluster.estimators.bases.parameters import above, integer, one_of
from gpucluster.estimators.genetic_gaussian_mixture import holding
from gpucluster.solvers.sphere import directions

DRAWN_ROWS = 20_000  # from which the sample is taken, and the columns' scales
FEWEST_AT_CAP, ROWS_PER_GROUP_AT_CAP = 1000, 20
INPUTS = (
    "backend",
    "missing",
    "backend_",
    "n_search_rows_",
    "n_features_in_",
    "feature_names_in_",
    "_offset",
    "_metric",
)


class Alternative(NamedTuple):
    n_clusters: int
    score: float


class AutoCluster(Clusterer, Search):
    """Find the groups in a table or a set of vectors, and how many there are. That may be one.

    A population of partitions is proposed in several views of the columns, and one learned score
    chooses among them. A test against null samples decides whether there are groups at all, and
    all rows are searched for groups that are too small for a sample. The result is a Gaussian
    mixture whose components are joined in a tree.

    Parameters
    ----------
    n_clusters : int, default=None
        Choose among partitions with this many groups. None lets the score decide.
    max_clusters : int or "auto", default="auto"
        The most groups to find. "auto" is one for every 20 rows, and at least 1,000.
    metric : {"euclidean", "cosine"}, default="euclidean"
        With "cosine", rows count by direction, and centres have unit length.
    noise : bool, default=False
        Label -1 the rows that lie in a thin background, or far outside their group.
    missing : {"error", "use"}, default="error"
        "use" fits and labels rows with NaN from the values that they have.
    max_time : float, default=None
        Seconds after which the candidates so far are used, with a warning, as on Ctrl-C.
    search_size : int, "auto" or None, default="auto"
        The most rows that are searched at once. "auto" takes up to 400,000, or 2**25 values, in
        each of as many rounds as find new groups. None takes all rows.
    warm_start : bool, default=False
        In a refit, a group that is still there keeps its number, and a new group gets a new one.
        The number of a group that has gone stays unused, and counts in `n_clusters_`.
    backend : {"auto", "cupy", "cpu", "numpy"}, default="auto"
    random_state : int, RandomState, Generator or None, default=None
    verbose : bool, default=False
        Show a progress bar that names the stage.

    Attributes
    ----------
    n_clusters_ : int
    labels_ : ndarray of shape (n_samples,)
        Each row's likeliest group. Groups are numbered from the heaviest down.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The groups' means. That of a curved group may lie outside it.
    alternatives_ : list of Alternative
        Up to five other partitions, best first, for `alternative`. Each has `n_clusters` and
        `score`, which is from 0 to 1: what it is expected to add to the partitions before it.
    stability_ : ndarray of shape (n_clusters,)
        How well each group recurs in split-half resamples, from 0 to 1: its mean Jaccard index
        with the likest group found there. Arbitrary slices of a cloud reach up to 0.8. A group
        that is too small for the sample has the share of its neighbour graph that stays inside it.
    evidence_ : {"valleys", "graph", "centres"}
        Where the answer came from: mixtures and their valleys, the neighbour graph, or k-means and
        Ward's method.
    mixture_ : GeneticGaussianMixture
        The components, fitted but without `labels_`. For sparse rows of over 128 columns, it is
        a mixture of their coordinates on 128 singular vectors.
    component_labels_ : ndarray of shape (n_components,)
        Each component's group.
    linkage_ : ndarray of shape (n_components - 1, 4)
        The tree over the components, in the format of `scipy.cluster.hierarchy`. Heights are
        Ward's, scaled to between 0 and 1 within groups, and to above 1 between them.
    history_ : ndarray
        The BIC of `mixture_`.
    n_search_rows_ : int
        The most rows that were searched at once.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> from gpucluster import AutoCluster
    >>> X, _ = make_blobs(300, centers=[[0, 0], [9, 0], [0, 9]], random_state=0)
    >>> model = AutoCluster(random_state=0).fit(X)
    >>> model.n_clusters_
    3
    >>> other = model.alternative(0, X)
    >>> other.n_clusters_ == model.alternatives_[0].n_clusters
    True
    """

    _parameter_constraints = {
        **Search._parameter_constraints,
        "n_clusters": [integer(1), None],
        "max_clusters": [integer(1), one_of("auto")],
        "metric": [one_of(*METRICS)],
        "noise": ["boolean"],
        "missing": [one_of(*MISSING)],
        "warm_start": ["boolean"],
        "max_time": [above(0), None],
    }
    _takes_sparse = True

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        max_clusters: int | str = "auto",
        metric: str = "euclidean",
        noise: bool = False,
        missing: str = "error",
        max_time: float | None = None,
        search_size: int | str | None = "auto",
        warm_start: bool = False,
        backend: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.max_clusters = max_clusters
        self.metric = metric
        self.noise = noise
        self.missing = missing
        self.max_time = max_time
        self.search_size = search_size
        self.warm_start = warm_start
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    @property
    def alternatives_(self) -> list[Alternative]:
        if not self.__sklearn_is_fitted__():
            raise AttributeError("alternatives_ is set by fit.")
        others = vars(self).get("_alternatives", ())
        return [Alternative(each["n_groups"], each["score"]) for each in others]

    def predict_proba(self, X: Any) -> Array:
        """Return each row's probability of each group, with shape (n_samples, n_clusters).

        It is tempered to the share of rows that keep their group in resamples, and evens out for
        a row that is far from every group.
        """
        with self._open(X) as rows:
            return rows.collect(self._probabilities(), self.mixture_.n_clusters_)

    def score_samples(self, X: Any) -> Array:
        """Return the log density of each row's likeliest group. An anomaly has a low one."""
        with self._open(X) as rows:
            costs = self._costs()
            return rows.collect(lambda tile: -costs(tile))

    def cut(self, n_clusters: int, X: Any = None) -> Self:
        """Return a copy of this model with another number of groups, without refitting.

        Parameters
        ----------
        n_clusters : int
            From 1 to the number of components, ``mixture_.n_clusters_``.
        X : array-like of shape (n_samples, n_features), default=None
            Rows to label. Without them the copy predicts, but has no `labels_`.

        Returns
        -------
        AutoCluster
        """
        check_is_fitted(self)
        n_components = self.mixture_.n_clusters_
        if not (isinstance(n_clusters, int | np.integer) and 1 <= n_clusters <= n_components):
            raise ValueError(
                f"n_clusters is {n_clusters!r}, but this tree can be cut into 1 to {n_components} "
                "groups. For more, fit again with AutoCluster(n_clusters=...)."
            )
        model = copy.copy(self).set_params(n_clusters=n_clusters)
        model._cut(int(n_clusters))
        return model._labelling(X)

    def alternative(self, i: int, X: Any = None) -> Self:
        """Return a copy of this model that has another partition, without refitting.

        Parameters
        ----------
        i : int
            A position in `alternatives_`.
        X : array-like of shape (n_samples, n_features), default=None
            Rows to label. Without them the copy predicts, but has no `labels_`.

        Returns
        -------
        AutoCluster
        """
        check_is_fitted(self)
        count = len(self.alternatives_)
        if not (isinstance(i, int | np.integer) and 0 <= i < count):
            offered = f"Choose one from 0 to {count - 1}" if count else "Use cut(n_clusters)"
            raise ValueError(f"There is no alternative {i!r}: this model has {count}. {offered}.")
        model = copy.copy(self)
        model._adopt(Partition(**self._alternatives[i]))
        model._alternatives = [*self._alternatives[:i], *self._alternatives[i + 1 :]]
        if self.n_clusters is not None:
            model.n_clusters = model.n_clusters_
        return model._labelling(X)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        self._last = copy.copy(self) if self.warm_start and self.__sklearn_is_fitted__() else None
        try:
            return super().fit(X, y, sample_weight)
        finally:
            del self._last

    fit.__doc__ = Search.fit.__doc__

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        k, cap = self.n_clusters, self.max_clusters
        require_rows(rows, "n_clusters", k or 1)
        if self._last is not None and self._last.n_features_in_ != self.n_features_in_:
            raise ValueError(
                f"X has {self.n_features_in_} features, but the last fit had "
                f"{self._last.n_features_in_}. Use warm_start=False for another table."
            )
        if isinstance(cap, str):
            cap = max(FEWEST_AT_CAP, rows.n_rows // ROWS_PER_GROUP_AT_CAP)
        most_rows = None if isinstance(self.search_size, str) else self.search_size or rows.n_rows
        with progress_of(self.max_time, self.verbose) as progress, one_blas_thread():
            progress.enter("drawing a sample")
            size = min(most_rows or rows.n_rows, max(DRAWN_ROWS, 8 * (k or 0)))
            drawn, reduction = importance_sample(rows, size, rng, k or 1), None
            if rows.sparse:
                rows, drawn, reduction = dense_rows(rows, drawn, rng)
            source = Source.of(rows, drawn, progress.clock, rng)
            request = Request(k, cap, most_rows, self._score_weights())
            result = search(source, request, progress, rng)
            progress.enter("making the model")
            self.n_search_rows_ = max(drawn.n_rows, result.n_rows)
            found, self._centres = finished(source, result.components, progress.clock)
            answer, *others = partitions_of(result, source.scales)
            if progress.clock.expired and not progress.clock.interrupted:
                warn_out_of_time(self.max_time)

        inputs = {name: vars(self)[name] for name in INPUTS if name in vars(self)}
        if reduction is not None:
            inputs = {"n_features_in_": rows.n_features, "_offset": rows.offset}
        self._reduction = reduction and tuple(reduction)
        self.mixture_, self.history_ = holding(found, rows, inputs), found.history
        self._alternatives = [vars(each) for each in others]
        self._adopt(
            replace(answer, n_groups=min(k or min(answer.n_groups, cap), len(answer.tree) + 1))
        )
        if self._last is not None:
            self._renumber(self._last)
        if k:
            labels = drawn.collect(self._groups().labels, host=True)
            warn_if_empty(np.bincount(labels, minlength=k))
        elif cap > 1:
            warn_if_at_cap(self.n_clusters_, cap)

    def _score_weights(self) -> dict[str, float]:
        return shipped_weights()

    def _adopt(self, partition: Partition) -> None:
        self.linkage_, self.evidence_ = partition.tree, partition.evidence
        self._stabilities = partition.stabilities  # of every node of the tree
        self._temperature, self._fences = partition.temperature, partition.fences
        self._ceilings = partition.fences if self.noise else None  # the costs of noise rows
        self._cut(partition.n_groups)

    def _cut(self, n_clusters: int) -> None:
        nodes, groups = np.unique(cut_tree(self.linkage_, n_clusters), return_inverse=True)
        weights, means = self.mixture_.weights_.astype(float), self.mixture_.means_
        totals = np.bincount(groups, weights)
        order = np.argsort(-totals, kind="stable")
        centres = group_sums(groups, weights[:, None] * vars(self).get("_centres", means))
        centres, self.component_labels_ = (
            (centres / totals[:, None])[order],
            np.argsort(order)[groups],
        )
        if reduction := self._reduced():
            centres = reduction.restored(centres, self.n_features_in_)
        if getattr(self, "_metric", None) == "cosine":
            centres = directions(np, centres, centres)
        self.cluster_centers_, self.n_clusters_ = centres.astype(means.dtype), n_clusters
        if (stabilities := getattr(self, "_stabilities", None)) is not None:
            self.stability_ = stabilities[nodes[order]]

    def _renumber(self, last: Self) -> None:
        """Give the groups their numbers in the last fit. One that has gone stays, empty."""
        numbers = kept_numbers(*last._placing(self), *self._placing(last), last.n_clusters_)
        size = max(numbers.max() + 1, last.n_clusters_)
        centres, stability = (
            np.resize(last.cluster_centers_, (size, self.n_features_in_)),
            np.zeros(size),
        )
        centres[numbers], stability[numbers] = self.cluster_centers_, self.stability_
        self.component_labels_, self.n_clusters_ = numbers[self.component_labels_], int(size)
        self.cluster_centers_, self.stability_ = (
            centres.astype(self.cluster_centers_.dtype),
            stability,
        )

    def _placing(self, other: Self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the components' groups and weights, and their groups in `other`, or -1."""
        points = self.mixture_.means_.astype(np.float64)
        if reduction := self._reduced():
            points = reduction.restored(points, self.n_features_in_)
        chunk = Chunk.load(select_backend("numpy"), points, None, other._offset)
        return (
            self.component_labels_,
            self.mixture_.weights_,
            other._labeller(other._limits("_fences"))(chunk),
        )

    def _labelling(self, X: Any) -> Self:
        self.__dict__.pop("labels_", None)
        if X is not None:
            with self._open(X) as rows:
                self._label_training_rows(rows)
        return self

    def _passes_are_few(self) -> bool:
        return True

    def _reduced(self) -> Reduction | None:
        stored = getattr(self, "_reduction", None)
        return Reduction(*stored) if stored else None

    def _limits(self, name: str) -> np.ndarray | None:
        """Return each group's highest cost, from its components'. `cut` may have joined several."""
        if (each := getattr(self, name, None)) is None:
            return None
        limits = np.full(self.n_clusters_, -np.inf)
        np.maximum.at(limits, self.component_labels_, each)
        return limits

    def _groups(self) -> Labeller:
        ceilings = getattr(self, "_ceilings", None)
        strays = None if ceilings is None else ceilings == -np.inf
        return Labeller(
            self.mixture_._gaussians(), self.component_labels_, self.n_clusters_, strays
        )

    def _probabilities(self) -> PerRow:
        temperature, fences = getattr(self, "_temperature", 1.0), self._limits("_fences")
        return on_dense(
            partial(self._groups().probabilities, temperature, fences),
            self._reduced(),
            1 / self.n_clusters_,
        )

    def _costs(self) -> PerRow:
        return on_dense(self._groups().costs, self._reduced(), float(np.finfo(np.float32).max))

    def _labeller(self, ceilings: np.ndarray | None = None) -> PerRow:
        groups, ceilings = (
            self._groups(),
            self._limits("_ceilings") if ceilings is None else ceilings,
        )
        label = groups.labels if ceilings is None else partial(groups.labels_or_noise, ceilings)
        return on_dense(label, self._reduced(), None if ceilings is None else -1)
