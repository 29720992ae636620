"""The tree in which a model joins small groups into clusters."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.cluster.hierarchy import dendrogram

from gpucluster.plot.canvas import FAINT, INK, prepare, require


def merge_tree(model: Any, *, ax: Axes | None = None, max_leaves: int = 40) -> Axes:
    """Draw the merge tree, with a dashed line where it is cut into clusters.

    Parameters
    ----------
    model : estimator
        A fitted model that has `linkage_`.
    ax : Axes, default=None
        The axes to draw on. None makes new ones.
    max_leaves : int, default=40
        A larger tree is drawn down to this many branches.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from gpucluster import ProbabilityAccumulation, plot
    >>> X = load_iris(as_frame=True).data
    >>> model = ProbabilityAccumulation(random_state=0).fit(X)
    >>> ax = plot.merge_tree(model)
    """
    owner = require(model, "linkage_", "Fit AutoCluster or ProbabilityAccumulation.")
    linkage = np.array(owner.linkage_, np.float64)
    clusters = getattr(owner, "component_labels_", None)
    leaves = "groups of rows" if clusters is None else "mixture components, by cluster"
    ax = prepare(ax, "Merge tree", leaves, "height of the join")
    if not len(linkage):
        ax.text(0.5, 0.5, "one leaf: nothing to join", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return ax
    n_leaves, n_clusters = len(linkage) + 1, owner.n_clusters_
    dendrogram(
        linkage,
        p=max(max_leaves, n_clusters),
        truncate_mode="lastp",
        link_color_func=lambda node: INK if node < 2 * n_leaves - n_clusters else FAINT,
        labels=clusters,
        no_labels=clusters is None or n_leaves > max_leaves,
        leaf_font_size=8,
        leaf_rotation=0 if n_leaves <= 20 else 90,
        ax=ax,
    )
    if 1 < n_clusters <= n_leaves:
        heights = np.r_[0, linkage[:, 2]]
        cut = heights[n_leaves - n_clusters :][:2].mean()
        ax.axhline(cut, color="C3", linestyle="--", linewidth=1)
        ax.set_title(f"cut into {n_clusters}", loc="right", color="C3", size="medium")
    return ax
