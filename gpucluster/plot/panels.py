"""Every picture that a model has, in one figure."""

from typing import Any

from matplotlib.figure import Figure

from gpucluster.plot.canvas import holder
from gpucluster.plot.progress import criterion, history
from gpucluster.plot.scatter import clusters
from gpucluster.plot.tree import merge_tree

# What a panel draws, and the fewest entries that make a picture: one join, or two points.
PANELS = [(merge_tree, "linkage_", 1), (criterion, "criterion_by_k_", 2), (history, "history_", 2)]


def overview(model: Any, X: Any, *, figure: Figure | None = None, **options: Any) -> Figure:
    """Draw the clusters, beside the model's merge tree, criterion and history if it has them.

    Parameters
    ----------
    model : fitted estimator or pipeline
        The fitted model.
    X : array-like of shape (n_samples, n_features)
        The rows to draw.
    figure : Figure, default=None
        An empty figure to fill.
    **options
        Passed to `clusters`.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from gpucluster import KMeans, plot
    >>> X = load_iris(as_frame=True).data
    >>> model = KMeans(3, random_state=0).fit(X)
    >>> figure = plot.overview(model, X)
    """
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    panels = [
        draw
        for draw, name, fewest in PANELS
        if (owner := holder(model, name)) and len(getattr(owner, name)) >= fewest
    ]
    figure.set_layout_engine("constrained")
    figure.set_size_inches((12, 7 if len(panels) > 2 else 6) if panels else (8, 6))
    grid = figure.add_gridspec(max(1, len(panels)), 2, width_ratios=[5, 3])
    clusters(model, X, ax=figure.add_subplot(grid[:, 0] if panels else grid[:]), **options)
    for row, draw in enumerate(panels):
        draw(model, ax=figure.add_subplot(grid[row, 1]))
    return figure
