"""Rows coloured by cluster, with centres, ellipses and outliers."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse
from matplotlib.patheffects import withStroke

from gpucluster.backend.device_input import is_device_array, to_cupy, to_host
from gpucluster.data import TableView
from gpucluster.data.summary import probe_positions
from gpucluster.persistence.scaling import final_step, unscale
from gpucluster.plot.canvas import FAINT, INK, colours, holder, prepare
from gpucluster.plot.projection import Plane, choose_plane
from gpucluster.solvers.covariance import COVARIANCE_TYPES

ELLIPSE_RADIUS = np.sqrt(-2 * np.log(0.05))  # holds 95% of a Gaussian in the plane
LOOKED_AT_PER_POINT = 20
FEWEST_DRAWN = 30
MOST_IN_LEGEND = 12
MOST_NUMBERED = 60


def clusters(
    model: Any,
    X: Any,
    *,
    ax: Axes | None = None,
    columns: Sequence[int | str] | None = None,
    max_points: int = 10_000,
    ellipses: bool = True,
) -> Axes:
    """Draw rows in the colours of their clusters, in the units of X.

    Parameters
    ----------
    model : fitted estimator, or a pipeline that scales the columns before one
    X : array-like of shape (n_samples, n_features)
        Anything that the model can label.
    ax : Axes, default=None
    columns : one or two names or positions, default=None
        The columns to draw. None projects more than two onto their leading principal
        components. One column gives a histogram.
    max_points : int, default=10000
        More rows are sampled down to about this many, sparing small clusters.
    ellipses : bool, default=True
        Outline 95% of each Gaussian component, if the model has them.

    Returns
    -------
    Axes
    """
    if max_points < 1:
        raise ValueError(f"max_points is {max_points}. Draw at least one point.")
    mixture, estimator = holder(model, "covariances_"), final_step(model)
    names = _names(model, X)
    rows, n_rows = _sample(X, LOOKED_AT_PER_POINT * max_points)
    labels = _predict(model, rows)
    drawn = _thin(labels, max_points)
    plane = choose_plane(rows[drawn], names, columns)
    k, palette = estimator.n_clusters_, colours(estimator.n_clusters_)
    title = f"{type(estimator).__name__}: {k} cluster{'' if k == 1 else 's'}"
    if len(plane.labels) == 1:
        ax = prepare(ax, title, plane.labels[0], "rows")
        _histogram(ax, plane(rows)[:, 0], labels, palette, n_rows / len(rows))
    else:
        title += f" ({len(drawn):,} of {n_rows:,} rows drawn)" if len(drawn) < n_rows else ""
        ax = prepare(ax, title, *plane.labels)
        _points(ax, plane(rows[drawn]), labels[drawn], palette)
        if ellipses and mixture is not None:
            _ellipses(ax, model, mixture, plane, palette)
        _numbers(ax, plane(rows), labels, plane(unscale(model, estimator.cluster_centers_)))
    _legend(ax, labels, palette)
    return ax


def _names(model: Any, X: Any) -> list[str]:
    width = model.n_features_in_
    fitted = getattr(model, "feature_names_in_", None)
    is_frame = hasattr(X, "columns") and not isinstance(X, TableView)
    given = [str(name) for name in X.columns] if is_frame else None
    if fitted is not None and given is not None and list(fitted) != given:
        raise ValueError(f"X has the columns {given}. Pass the model's: {list(fitted)}.")
    return given or [f"column {j + 1}" if fitted is None else fitted[j] for j in range(width)]


def _sample(X: Any, size: int) -> tuple[np.ndarray, int]:
    """Return up to `size` rows on the host, and how many there are in all."""
    if is_device_array(X):
        X = to_cupy(X)
    elif hasattr(X, "to_dask_array"):
        X = X.to_dask_array(lengths=True)
    elif hasattr(X, "compute_chunk_sizes"):
        X = X.copy().compute_chunk_sizes() if np.isnan(X.shape[0]) else X
    elif not hasattr(X, "shape"):
        X = np.asarray(X)
    positions = probe_positions(len(X), size)
    if is_device_array(X):
        rows = X.take(positions.tolist(), axis=0)
    else:
        rows = getattr(X, "iloc", X)[positions]
    rows = rows.compute() if hasattr(rows, "compute") else rows
    return to_host(rows).astype(np.float64), len(X)


def _predict(model: Any, rows: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "X does not have valid feature names")
        return model.predict(rows)


def _thin(labels: np.ndarray, size: int) -> np.ndarray:
    """Return about `size` positions in random order, with a visible few of every cluster."""
    sizes = np.bincount(labels + 1)[labels + 1]
    chances = np.maximum(size / len(labels), FEWEST_DRAWN / sizes)
    rng = np.random.default_rng(0)
    return rng.permutation(np.flatnonzero(rng.random(len(labels)) < chances))


def _points(ax: Axes, points: np.ndarray, labels: np.ndarray, palette: np.ndarray) -> None:
    size, inside = float(np.clip(12_000 / len(points), 3, 24)), labels >= 0
    x, y = points.T
    ax.scatter(x[inside], y[inside], s=size, c=palette[labels[inside]], alpha=0.7, linewidths=0)
    if not inside.all():
        ax.scatter(x[~inside], y[~inside], s=max(size, 14), c=FAINT, marker="x", linewidths=1)


def _histogram(
    ax: Axes, values: np.ndarray, labels: np.ndarray, palette: np.ndarray, weight: float
) -> None:
    present = np.unique(labels)
    groups = [values[labels == label] for label in present]
    ax.hist(
        groups,
        bins=int(np.clip(2 * np.sqrt(len(values)), 10, 100)),
        weights=[np.full(len(group), weight) for group in groups],
        color=[palette[label] if label >= 0 else FAINT for label in present],
        stacked=True,
    )


def _ellipses(ax: Axes, model: Any, mixture: Any, plane: Plane, palette: np.ndarray) -> None:
    n_components, width = mixture.means_.shape
    means = unscale(model, mixture.means_)
    units = np.diff(unscale(model, np.outer([0, 1], np.ones(width))), axis=0)
    basis = units.T * plane.basis
    kind = COVARIANCE_TYPES[mixture.covariance_type_]
    covariances = kind.expand(mixture.covariances_, n_components, width)
    owners = getattr(final_step(model), "component_labels_", np.arange(n_components))
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # the rows set the view, not a wide ellipse
    # A component that holds little of its cluster is drawn faintly.
    shares = mixture.weights_ / np.bincount(owners, mixture.weights_)[owners]
    for centre, covariance, owner, share in zip(
        plane(means), covariances, owners, shares, strict=True
    ):
        spread = covariance @ basis if covariance.ndim == 2 else covariance[:, None] * basis
        variances, axes = np.linalg.eigh(basis.T @ spread)
        short, long = 2 * ELLIPSE_RADIUS * np.sqrt(np.maximum(variances, 0))
        angle = np.degrees(np.arctan2(axes[1, 1], axes[0, 1]))
        colour = (*0.75 * palette[owner], min(1, 1.5 * np.sqrt(share)))
        ax.add_patch(Ellipse(centre, long, short, angle=angle, fill=False, edgecolor=colour))


def _numbers(ax: Axes, points: np.ndarray, labels: np.ndarray, centres: np.ndarray) -> None:
    """Write each cluster's number on its row nearest its centre: a ring's centre is not on it."""
    if len(centres) > MOST_NUMBERED:
        return
    halo = [withStroke(linewidth=3, foreground="white")]
    extent = np.maximum(np.ptp(points, axis=0), np.finfo(float).tiny)
    for label in np.unique(labels[labels >= 0]):
        own = points[labels == label]
        x, y = own[(((own - centres[label]) / extent) ** 2).sum(axis=1).argmin()]
        ax.text(
            x, y, str(label), color=INK, weight="bold", ha="center", va="center", path_effects=halo
        )


def _legend(ax: Axes, labels: np.ndarray, palette: np.ndarray) -> None:
    """List the clusters with their shares of the rows, if they are few, and the outliers."""
    shares = np.bincount(labels + 1, minlength=len(palette) + 1) / len(labels)
    marks: list[tuple[str, float, Any, str]] = []
    if len(palette) <= MOST_IN_LEGEND:
        marks = [(str(j), shares[j + 1], colour, "o") for j, colour in enumerate(palette)]
    if shares[0]:
        marks.append(("outliers", shares[0], FAINT, "x"))
    handles = [
        Line2D(
            [], [], color=colour, marker=marker, linestyle="", label=f"{name}: {_percent(share)}"
        )
        for name, share, colour, marker in marks
    ]
    if handles:
        ax.legend(
            handles=handles, frameon=False, loc="upper left", bbox_to_anchor=(1, 1), handletextpad=0
        )


def _percent(share: float) -> str:
    return "<1%" if 0 < share < 0.01 else f"{share:.0%}"
