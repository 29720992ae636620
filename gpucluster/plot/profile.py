"""Clusters against the columns that tell them apart."""

from itertools import zip_longest
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from gpucluster.plot.canvas import INK, prepare
from gpucluster.report import Cluster, Description, Value, describe
from gpucluster.report.layout import distinct_labels, figures, one_line, percent

MOST_CELLS_WRITTEN = 200
LONGEST_NAME = 24
DEEPEST = 3.0  # standard deviations; one tiny, remote cluster would otherwise pale all others

Key: TypeAlias = tuple[int, int | None]
"""A column's position, and if it is a category one of its levels."""


class Profile(NamedTuple):
    """One column of the heat map."""

    title: str
    scores: np.ndarray
    texts: list[str]
    level: str = ""


def profiles(
    model: Any, X: Any, *, ax: Axes | None = None, max_columns: int = 12, max_clusters: int = 30
) -> Axes:
    """Draw each cluster's means in the most telling columns, as a heat map.

    Colours are standard deviations from the mean of all rows, and figures are in the units of X.
    A category is shown by the shares of its telling levels.

    Parameters
    ----------
    model : fitted estimator or pipeline
        The fitted model.
    X : array-like of shape (n_samples, n_features)
        Anything that `gpucluster.describe` takes.
    ax : Axes, default=None
        The axes to draw on. None makes new ones.
    max_columns : int, default=12
        Each cluster in turn, from the largest, adds the column that most sets it apart.
    max_clusters : int, default=30
        Of more clusters, the largest are drawn.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from gpucluster import KMeans, plot
    >>> X = load_iris(as_frame=True).data
    >>> model = KMeans(3, random_state=0).fit(X)
    >>> ax = plot.profiles(model, X)
    """
    if min(max_columns, max_clusters) < 1:
        raise ValueError("max_columns or max_clusters is below 1. Draw at least one of each.")
    found = describe(model, X)
    shown = sorted(found.clusters, key=lambda cluster: -cluster.size)[:max_clusters]
    rows = [cluster.cluster for cluster in shown]
    columns = [_profile(found, key, rows) for key in _telling(found, shown, max_columns)]
    scores = np.column_stack([column.scores for column in columns])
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
    titles = list(dict.fromkeys(column.title for column in columns))
    short = dict(zip(titles, distinct_labels(titles, LONGEST_NAME), strict=True))
    names = [short[column.title] + column.level for column in columns]
    slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(columns)), names, parse_math=False, **slant)
    ax.set_yticks(range(len(shown)), [f"{c.cluster} ({percent(c.share)})" for c in shown])
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    if scores.size <= MOST_CELLS_WRITTEN:
        _write(ax, columns, abs(scores) > 0.6 * depth)
    return ax


def _profile(found: Description, key: Key, rows: list[int]) -> Profile:
    (j, level), title = key, found.columns[key[0]]
    if j in found._levels.angles:
        return Profile(title, found.scores[rows, j], figures(found.means[rows, j].tolist(), 3))
    if level is None:
        means, scores = found._sums.means([j])[rows, 0], found._sums.scores([j])[rows, 0]
        return Profile(title, scores, figures(means.tolist(), digits=3))
    counts = found._levels.counts[j]
    sums = counts.sums(level)
    shares = list(map(percent, sums.means()[rows, 0]))
    return Profile(
        title, sums.scores()[rows, 0], shares, f": {one_line(counts.names[level], LONGEST_NAME)}"
    )


def _telling(found: Description, shown: list[Cluster], most: int) -> list[Key]:
    """Return what to draw: all columns if they are few, and have no levels."""
    counts, width = found._levels.counts, len(found.columns)
    if width <= most and not counts:
        return [(j, None) for j in range(width)]
    turns = zip_longest(*(_keys(found, cluster) for cluster in shown))
    chosen = list(dict.fromkeys(key for turn in turns for key in turn if key is not None))[:most]
    for j in range(0 if chosen else min(most, width)):
        chosen.append((j, int(counts[j].table.sum(axis=0).argmax()) if j in counts else None))
    # Each goes beside the others of the cluster in which it stands out, which makes a staircase.
    rows = [cluster.cluster for cluster in shown]
    return sorted(
        chosen, key=lambda key: abs(np.nan_to_num(_profile(found, key, rows).scores)).argmax()
    )


def _keys(found: Description, cluster: Cluster) -> list[Key]:
    """Return a cluster's traits, and the encoded columns that its extra values speak for."""
    keys: list[Key] = []
    for trait in cluster.traits:
        j, level = found.columns.index(trait.column), None
        if isinstance(trait, Value):  # of two levels, one says it all
            names = found._levels.counts[j].names
            level = 1 if len(names) == 2 else names.index(trait.value)
        keys.append((j, level))
    for rank, fact in enumerate(f for f in cluster.extra if f.column in found._origins.values()):
        made = [
            j for j, name in enumerate(found.columns) if found._origins.get(name) == fact.column
        ]
        j = made[found._sums.scores(made)[cluster.cluster].argmax()]
        keys.insert(2 * rank, (j, None))
    return keys


def _write(ax: Axes, columns: list[Profile], dark: np.ndarray) -> None:
    for j, column in enumerate(columns):
        for i, text in enumerate(column.texts):
            if not np.isnan(column.scores[i]):
                colour = "white" if dark[i, j] else INK
                ax.text(j, i, text, color=colour, size=8, ha="center", va="center")
