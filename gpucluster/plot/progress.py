"""How a search went: its best cost over time, and its criterion at each number of clusters."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gpucluster.plot.canvas import INK, prepare, require


def history(model: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the best cost after each generation of a search.

    Parameters
    ----------
    model : estimator
        A fitted model that has `history_`.
    ax : Axes, default=None
        The axes to draw on. None makes new ones.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from gpucluster import GeneticKMeans, plot
    >>> X = load_iris(as_frame=True).data
    >>> model = GeneticKMeans(3, random_state=0).fit(X)
    >>> ax = plot.history(model)
    """
    costs = np.asarray(require(model, "history_", "Fit a search, such as GAKREM.").history_)
    ax = prepare(ax, "Search history", "generation", "best cost (lower is better)")
    ax.plot(costs, drawstyle="steps-post", marker="o" if len(costs) < 30 else None, markersize=3)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def criterion(model: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the criterion at each number of components tried, and ring the number chosen.

    Values far above the lowest run off the top. An `AutoCluster` is drawn by its `mixture_`.

    Parameters
    ----------
    model : estimator
        A fitted model that has `criterion_by_k_`.
    ax : Axes, default=None
        The axes to draw on. None makes new ones.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from gpucluster import LikelihoodCV, plot
    >>> X = load_iris(as_frame=True).data
    >>> model = LikelihoodCV(cv=3, random_state=0).fit(X)
    >>> ax = plot.criterion(model)
    """
    search = require(model, "criterion_by_k_", "Fit GeneticGaussianMixture.")
    values = dict(sorted(search.criterion_by_k_.items()))
    name = str(getattr(search, "criterion", "criterion"))
    label = name.upper() if len(name) == 3 else name
    ax = prepare(ax, "Criterion against k", "number of components", label)
    ax.plot(list(values), list(values.values()), marker="o", markersize=3)
    if (chosen := search.n_clusters_) in values:
        ring = {"marker": "o", "markersize": 11, "fillstyle": "none", "linestyle": "none"}
        ax.plot(chosen, values[chosen], color=INK, label=f"chosen: {chosen}", **ring)  # type: ignore[arg-type]
        ax.legend(frameon=False)
    # Far too many components score so badly that the dip would look flat beside them.
    near = [value for k, value in values.items() if k <= 2 * chosen + 2]
    low = min(values.values())
    if (span := max(near, default=low) - low) > 0 and max(values.values()) > low + 2 * span:
        ax.set_ylim(low - 0.15 * span, low + 2 * span)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax
