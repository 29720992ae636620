"""Clusters against the columns that tell them apart."""

from itertools import zip_longest
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from gpucluster.plot.canvas import INK, prepare
from gpucluster.report import Cluster, Description, describe
from gpucluster.report.layout import distinct_labels, figures, percent

MOST_CELLS_WRITTEN = 200
LONGEST_NAME = 24
DEEPEST = 3.0  # standard deviations; one tiny, remote cluster would otherwise pale all others


def profiles(
    model: Any, X: Any, *, ax: Axes | None = None, max_columns: int = 12, max_clusters: int = 30
) -> Axes:
    """Draw each cluster's means in the most telling columns, as a heat map.

    Colours are standard deviations from the mean of all rows, and figures are in the units of X.

    Parameters
    ----------
    model : fitted estimator or pipeline
    X : array-like of shape (n_samples, n_features)
        Anything that `gpucluster.describe` takes.
    ax : Axes, default=None
    max_columns : int, default=12
        Each cluster in turn, from the largest, adds the column that most sets it apart.
    max_clusters : int, default=30
        Of more clusters, the largest are drawn.

    Returns
    -------
    Axes
    """
    if min(max_columns, max_clusters) < 1:
        raise ValueError("max_columns or max_clusters is below 1. Draw at least one of each.")
    found = describe(model, X)
    shown = sorted(found.clusters, key=lambda cluster: -cluster.size)[:max_clusters]
    columns = _telling(found, shown, max_columns)
    rows = [cluster.cluster for cluster in shown]
    means, scores = found._sums.means(columns)[rows], found._sums.scores(columns)[rows]
    title = "Profiles of the clusters"
    if len(shown) < len(found.clusters):
        title = f"Profiles of the {len(shown)} largest of {len(found.clusters):,} clusters"
    if ax is None:
        from matplotlib import pyplot

        size = max(6.4, 2.5 + 0.6 * len(columns)), max(3.6, 2.2 + 0.27 * len(shown))
        _, ax = pyplot.subplots(figsize=size, layout="constrained")
    ax = prepare(ax, title, "", "cluster (share of the rows)")
    depth = float(np.clip(np.abs(np.nan_to_num(scores)).max(), 1, DEEPEST))
    shades = colormaps["RdBu_r"].with_extremes(bad="0.85")
    image = ax.imshow(scores, shades, vmin=-depth, vmax=depth, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="standard deviations from the mean", shrink=0.9)
    names = distinct_labels([found.columns[j] for j in columns], LONGEST_NAME)
    slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(columns)), names, parse_math=False, **slant)
    ax.set_yticks(range(len(shown)), [f"{c.cluster} ({percent(c.share)})" for c in shown])
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    if means.size <= MOST_CELLS_WRITTEN:
        _write(ax, means, abs(scores) > 0.6 * depth)
    return ax


def _telling(found: Description, shown: list[Cluster], most: int) -> list[int]:
    """Return the positions of the columns to draw: all if they are few."""
    if len(found.columns) <= most:
        return list(range(len(found.columns)))
    turns = zip_longest(*(_positions(found, cluster) for cluster in shown))
    chosen = list(dict.fromkeys(j for turn in turns for j in turn if j is not None))
    chosen = chosen[:most] or list(range(most))
    # Each goes beside the others of the cluster in which it stands out, which makes a staircase.
    scores = np.nan_to_num(found._sums.scores(chosen)[[cluster.cluster for cluster in shown]])
    return [chosen[j] for j in np.argsort(abs(scores).argmax(axis=0), kind="stable")]


def _positions(found: Description, cluster: Cluster) -> list[int]:
    """Return the columns of a cluster's traits, and the encoded ones that its values speak for."""
    positions = [found.columns.index(trait.column) for trait in cluster.traits]
    for rank, fact in enumerate(f for f in cluster.extra if f.column in found._origins.values()):
        levels = [
            j for j, name in enumerate(found.columns) if found._origins.get(name) == fact.column
        ]
        positions.insert(2 * rank, levels[found._sums.scores(levels)[cluster.cluster].argmax()])
    return positions


def _write(ax: Axes, means: np.ndarray, dark: np.ndarray) -> None:
    for j, column in enumerate(means.T):
        for i, text in enumerate(figures(column.tolist(), digits=3)):
            if not np.isnan(column[i]):
                colour = "white" if dark[i, j] else INK
                ax.text(j, i, text, color=colour, size=8, ha="center", va="center")
