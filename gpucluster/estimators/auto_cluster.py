import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from gpucluster.autocluster.cells import finished
from gpucluster.autocluster.evidence import Inquiry
from gpucluster.autocluster.noise import noise_ceilings
from gpucluster.autocluster.tree import by_group, cut_tree, in_one_shape, likeliest
from gpucluster.autocluster.verdict import decide
from gpucluster.backend.formulas import posteriors
from gpucluster.backend.records import Array, Gaussians
from gpucluster.data import Chunk, Rows
from gpucluster.data.reading import METRICS, MISSING
from gpucluster.data.reduction import Reduction, dense_sample, on_dense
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
from gpucluster.search.mixture_search import ROWS_PER_COMPONENT
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.sphere import directions

MOST_FINISHING_WORK = 1e10
"""Rows x values in the covariances. Past it, weights and means are those of the weighted sample."""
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


class AutoCluster(Clusterer, Search):
    """Find the groups in a table or a set of vectors, and how many there are. That may be one.

    Two kinds of evidence are weighed: valleys of density between the components of a Gaussian
    mixture, and partitions of the neighbour graph that recur in halves of the rows. Either way the
    result is a mixture whose components are joined in a tree. Columns are standardised unless
    their spreads say that they share a unit.

    Parameters
    ----------
    n_clusters : int, default=None
        Find this many groups. None lets the evidence decide.
    max_clusters : int, default=1000
        The most groups to find.
    metric : {"euclidean", "cosine"}, default="euclidean"
        With "cosine", rows count by direction, and centres have unit length.
    noise : bool, default=False
        Label -1 the rows that lie in a thin background, or far outside their group.
    missing : {"error", "use"}, default="error"
        "use" fits and labels rows with NaN from the cells that they have.
    max_time : float, default=None
        Seconds after which the evidence so far is used, with a warning, as on Ctrl-C.
    search_size : int, "auto" or None, default="auto"
        Search on a weighted sample of about this many rows; None searches on all.
        The graph takes at most 20,000 of them.
    backend : {"auto", "cupy", "cpu", "numpy"}, default="auto"
    random_state : int, RandomState, Generator or None, default=None
    verbose : bool, default=False

    Attributes
    ----------
    n_clusters_ : int
    labels_ : ndarray of shape (n_samples,)
        Each row's likeliest group. Groups are numbered from the heaviest down.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The groups' means. That of a curved group may lie outside it.
    stability_ : ndarray of shape (n_clusters,)
        How well each group recurs in halves of the rows, from 0 to 1: its mean Jaccard index with
        the likest group found there. Arbitrary slices of a cloud reach up to 0.8. It is 1 for
        under 8 distinct rows, which cannot be halved.
    evidence_ : {"valleys", "graph", "centres"}
        Which evidence decided. "centres" is k-means, for an `n_clusters` that neither can give.
    mixture_ : GeneticGaussianMixture
        The components, fitted but without `labels_`. For sparse rows of over 128 columns, it is
        a mixture of their coordinates on 128 singular vectors.
    component_labels_ : ndarray of shape (n_components,)
        Each component's group.
    linkage_ : ndarray of shape (n_components - 1, 4)
        The tree over the components, in the format of `scipy.cluster.hierarchy`. For valleys a
        height is a standard score: chance gives up to about 3, and 5 leaves no doubt. For the
        graph it counts the halvings of the resolution at which modularity makes the join.
    history_ : ndarray
        The lowest BIC after each generation of the search for valleys, or without one the BIC of
        `mixture_`.
    n_search_rows_ : int
    """

    _parameter_constraints = {
        **Search._parameter_constraints,
        "n_clusters": [integer(1), None],
        "max_clusters": [integer(1)],
        "metric": [one_of(*METRICS)],
        "noise": ["boolean"],
        "missing": [one_of(*MISSING)],
        "max_time": [above(0), None],
    }
    _takes_sparse = True

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        max_clusters: int = 1000,
        metric: str = "euclidean",
        noise: bool = False,
        missing: str = "error",
        max_time: float | None = None,
        search_size: int | str | None = "auto",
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
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def predict_proba(self, X: Any) -> Array:
        """Return each row's probability of each group, with shape (n_samples, n_clusters)."""
        with self._open(X) as rows:
            return rows.collect(self._probabilities(), self.mixture_.n_clusters_)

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
        vars(model).pop("labels_", None)
        if X is not None:
            with model._open(X) as rows:
                model._label_training_rows(rows)
        return model

    def _fit(self, rows: Rows, rng: np.random.Generator) -> None:
        k = self.n_clusters
        require_rows(rows, "n_clusters", k or 1)
        with Clock(self.max_time) as clock:
            sample = self._search_rows(rows, rng, 2 * ROWS_PER_COMPONENT * (k or 0))
            searched, sampled, reduction = sample, sample is not rows, None
            if rows.sparse:
                searched, reduction = dense_sample(sample, rng)
                rows = searched
            cover = decide(Inquiry(searched, sampled, k, clock, rng, self.verbose))
            if cover.found.cut_short or (clock.expired and not clock.interrupted):
                warn_out_of_time(self.max_time)
            costly = rows.n_rows * cover.found.mixture.covariances.size > MOST_FINISHING_WORK
            found = finished(searched if costly or clock.expired else rows, cover.found)
        inputs = {name: vars(self)[name] for name in INPUTS if name in vars(self)}
        if reduction is not None:
            inputs = {"n_features_in_": rows.n_features, "_offset": rows.offset}
        self._reduction = reduction and tuple(reduction)
        self.mixture_, self.history_ = holding(found, rows, inputs), found.history
        self.linkage_, self.evidence_ = cover.tree, cover.evidence
        self._stabilities = cover.stability  # of every node of the tree
        self._ceilings: np.ndarray | None = None  # for each component, the cost of a noise row
        self._cut(k or min(cover.n_groups, self.max_clusters))
        if k or not self.stability_.all():
            labels = sample.collect(self._labeller(), host=True)
            warn_if_empty(np.bincount(labels, minlength=self.n_clusters_))
        if not k and self.max_clusters > 1:
            warn_if_at_cap(self.n_clusters_, self.max_clusters)
        if self.noise:
            mixture, shares = self.mixture_._gaussians(), self.mixture_.weights_
            self._ceilings = noise_ceilings(rows, mixture, shares, self.component_labels_, rng)

    def _cut(self, n_clusters: int) -> None:
        nodes, groups = np.unique(cut_tree(self.linkage_, n_clusters), return_inverse=True)
        shares = (groups == np.arange(n_clusters)[:, None]) * self.mixture_.weights_.astype(float)
        order = np.argsort(-shares.sum(axis=1), kind="stable")
        self.component_labels_, means = np.argsort(order)[groups], self.mixture_.means_
        centres = np.einsum("gk,kd->gd", shares / shares.sum(axis=1, keepdims=True), means)[order]
        if reduction := self._reduced():
            centres = reduction.restored(centres, self.n_features_in_)
        if getattr(self, "_metric", None) == "cosine":
            centres = directions(np, centres, centres)
        self.cluster_centers_, self.n_clusters_ = centres.astype(means.dtype), n_clusters
        if (stabilities := getattr(self, "_stabilities", None)) is not None:
            self.stability_ = stabilities[nodes[order]]

    def _passes_are_few(self) -> bool:
        return self.search_size is not None

    def _reduced(self) -> Reduction | None:
        stored = getattr(self, "_reduction", None)
        return Reduction(*stored) if stored else None

    def _per_row(self, prepare: Callable[[Gaussians], PerRow]) -> PerRow:
        mixture, by_graph = self.mixture_._gaussians(), getattr(self, "evidence_", None) == "graph"
        function = in_one_shape(mixture, prepare) if by_graph else prepare(mixture)
        return on_dense(function, self._reduced())

    def _probabilities(self) -> PerRow:
        members = self.component_labels_[:, None] == np.arange(self.n_clusters_)

        def probabilities(mixture: Gaussians, tile: Chunk) -> Array:
            shares = posteriors(tile.backend.xp, tile.log_joint(mixture)[None])[0][0]
            return shares.T @ tile.backend.upload(members.astype(shares.dtype))

        return self._per_row(lambda mixture: partial(probabilities, mixture))

    def _labeller(self) -> PerRow:
        ceilings = strays = None
        if (each := getattr(self, "_ceilings", None)) is not None:
            ceilings, strays = np.full(self.n_clusters_, -np.inf), each == -np.inf
            np.maximum.at(ceilings, self.component_labels_, each)  # `cut` may have joined several
        owners = self.component_labels_
        return self._per_row(
            lambda mixture: partial(
                likeliest, groups=by_group(mixture, owners, strays), ceilings=ceilings
            )
        )
