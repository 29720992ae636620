import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from gpucluster.backend.records import Array
from gpucluster.backend.tensor import posteriors
from gpucluster.data import Chunk, Rows
from gpucluster.data.rows import PerRow
from gpucluster.estimators.bases.estimator import (
    Clusterer,
    Search,
    require_rows,
    warn_if_at_cap,
    warn_if_empty,
)
from gpucluster.estimators.bases.parameters import above, integer
from gpucluster.estimators.genetic_gaussian_mixture import (
    LEAST_GAIN,
    SEARCH_SHRINKAGE,
    GeneticGaussianMixture,
    affordable_types,
)
from gpucluster.grouping.merge_tree import count_groups, cut_tree, is_flat, merge_tree
from gpucluster.grouping.valleys import survey
from gpucluster.solvers.clock import Clock

N_COMPONENTS = 64  # that a mixture may have, however few groups are asked for


class AutoCluster(Clusterer, Search):
    """Find groups of any shape, and how many there are.

    A genetic search covers the rows with Gaussian components. These are joined into a tree, by
    counting the rows in the valleys between them, and the groups are what significant valleys
    divide. That may be one group. The columns' units do not matter.

    Parameters
    ----------
    n_clusters : int, default=None
        Cut the tree into this many groups. None lets the evidence decide.
    max_clusters : int, default=64
        The most groups to find. Above 64, it also allows that many components.
    max_time : float, default=None
        Seconds after which the best mixture so far is used, with a warning, as on Ctrl-C.
    search_size : int, "auto" or None, default="auto"
        Search on a weighted sample of about this many rows; None searches on all.
    backend : {"auto", "cupy", "numba", "numpy"}, default="auto"
    random_state : int, RandomState, Generator or None, default=None
    verbose : bool, default=False

    Attributes
    ----------
    n_clusters_ : int
    labels_ : ndarray of shape (n_samples,)
        Each row's likeliest group. Groups are numbered from the heaviest down.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The groups' means. That of a curved group may lie outside it.
    mixture_ : GeneticGaussianMixture
        The components, fitted but without `labels_`.
    component_labels_ : ndarray of shape (n_components,)
        Each component's group.
    linkage_ : ndarray of shape (n_components - 1, 4)
        The tree over the components, in the format of `scipy.cluster.hierarchy`. A height is the
        standard score of a valley: chance gives up to about 3, and 5 leaves no doubt.
    history_ : ndarray
        The lowest BIC after each generation.
    n_search_rows_ : int
    """

    _parameter_constraints = {
        **Search._parameter_constraints,
        "n_clusters": [integer(1), None],
        "max_clusters": [integer(1)],
        "max_time": [above(0), None],
    }

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        max_clusters: int = 64,
        max_time: float | None = None,
        search_size: int | str | None = "auto",
        backend: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.max_clusters = max_clusters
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
        mixture = GeneticGaussianMixture(
            min_clusters=k or 1,
            max_clusters=max(N_COMPONENTS, self.max_clusters, 2 * (k or 1)),
            # A sphere would depend on the columns' units.
            covariance_type=[name for name in affordable_types(rows) if name != "spherical"],
            max_time=self.max_time,
            reg_covar="resolution",
            shrinkage=SEARCH_SHRINKAGE,
            tol=LEAST_GAIN,
            search_size=self.search_size,
            backend=self.backend,
            verbose=self.verbose,
        )
        with Clock(self.max_time) as clock:
            sample = self._grow_tree(rows, mixture, rng, clock)
            self._cut(k or min(self._count_groups(sample), self.max_clusters))
            if k is None:
                if self.max_clusters > 1:
                    warn_if_at_cap(self.n_clusters_, self.max_clusters)
            elif not self._group_sizes(sample).all():
                # More groups than the rows have, and one is nowhere the likeliest. A mixture
                # that has hardly left its k-means start gives each some ground.
                rough = clone(mixture).set_params(n_components=k, patience=0, max_iter=1)
                sample = self._grow_tree(rows, rough, rng, clock)
                self._cut(k)
                warn_if_empty(self._group_sizes(sample))

    def _grow_tree(
        self, rows: Rows, mixture: GeneticGaussianMixture, rng: np.random.Generator, clock: Clock
    ) -> Rows:
        """Fit `mixture`, join its components, and return the rows that were searched."""
        for name in ("_offset", "backend_", "n_features_in_", "feature_names_in_"):
            if hasattr(self, name):
                setattr(mixture, name, getattr(self, name))
        sample = mixture._search(rows, rng, clock)
        self.mixture_, self.history_ = mixture, mixture.history_
        self.n_search_rows_ = mixture.n_search_rows_
        self.linkage_ = np.empty((0, 4))
        if mixture.n_clusters_ > 1:
            terrain = survey(sample, mixture._gaussians(), sampled=sample is not rows)
            self.linkage_ = merge_tree(terrain)
        return sample

    def _count_groups(self, sample: Rows) -> int:
        flat = is_flat(sample, self.mixture_._gaussians(), self.mixture_._n_parameters())
        return count_groups(self.linkage_, flat=flat)

    def _cut(self, n_clusters: int) -> None:
        groups, means = cut_tree(self.linkage_, n_clusters), self.mixture_.means_
        shares = (groups == np.arange(n_clusters)[:, None]) * self.mixture_.weights_.astype(float)
        shares = shares[np.argsort(-shares.sum(axis=1), kind="stable")]
        self.component_labels_ = shares.argmax(axis=0)
        centres = shares / shares.sum(axis=1, keepdims=True) @ means
        self.cluster_centers_, self.n_clusters_ = centres.astype(means.dtype), n_clusters

    def _group_sizes(self, rows: Rows) -> np.ndarray:
        """Count the rows that have each label."""
        label, groups = self._labeller(), np.arange(self.n_clusters_)[:, None]
        width = self.mixture_.n_clusters_

        def sizes(chunk: Chunk) -> Array:
            each = chunk.backend.upload(groups)
            return sum((label(tile) == each).sum(axis=1) for tile in chunk.tiles(width))

        return rows.backend.download(rows.reduce(sizes))

    def _probabilities(self) -> PerRow:
        mixture = self.mixture_._gaussians()
        members = self.component_labels_[:, None] == np.arange(self.n_clusters_)

        def probabilities(tile: Chunk) -> Array:
            shares = posteriors(tile.backend.xp, tile.log_joint(mixture)[None])[0][0]
            return shares.T @ tile.backend.upload(members.astype(shares.dtype))

        return probabilities

    def _labeller(self) -> PerRow:
        # Each group is a model of its own, whose cost at a row is minus its log density there.
        groups = self.component_labels_ == np.arange(self.n_clusters_)[:, None]
        slots = np.argsort(~groups, axis=1, kind="stable")[:, : groups.sum(axis=1).max()]
        models = self.mixture_._gaussians().map(lambda array: array[0][slots])
        models = replace(models, active=np.take_along_axis(groups, slots, axis=1))

        def labels(tile: Chunk) -> Array:
            costs = (part.gaussian_rows(models).costs for part in tile.tiles(len(models)))
            return tile.backend.xp.concatenate([c.argmin(axis=0).astype(np.int32) for c in costs])

        return labels
