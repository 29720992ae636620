"""Rows coloured by cluster, with centres, ellipses and outliers."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse
from matplotlib.patheffects import withStroke
from scipy.spatial.distance import cdist
from sklearn.preprocessing import normalize

from gpucluster.data.mixed.schema import Column
from gpucluster.data.sparse import is_sparse
from gpucluster.data.summary import probe_positions
from gpucluster.persistence.scaling import final_step, shift_and_scale, unscale
from gpucluster.plot.canvas import FAINT, INK, colours, holder, prepare
from gpucluster.plot.levels import images, most_axes, name_levels, spread_codes
from gpucluster.plot.projection import PROJECTIONS, Plane, choose_plane, named_plane, neighbour_map
from gpucluster.report.layout import percent
from gpucluster.report.space import Space
from gpucluster.report.subject import Subject, sample
from gpucluster.solvers.covariance import COVARIANCE_TYPES

ELLIPSE_RADIUS = np.sqrt(-2 * np.log(0.05))  # holds 95% of a Gaussian in the plane
LOOKED_AT_PER_POINT = 20
FEWEST_DRAWN = 30
MOST_IN_LEGEND = 12
MOST_NUMBERED = 200
MOST_VALUES = 1 << 24
MOST_MAPPED = 2000  # t-SNE takes several seconds for this many
MOST_NUMBERED_WITHIN = 30  # more clusters are so small that a number would hide one
MOST_PROJECTED_ELLIPSES = 20


def clusters(
    model: Any,
    X: Any,
    *,
    ax: Axes | None = None,
    columns: Sequence[int | str] | None = None,
    projection: str = "auto",
    max_points: int = 10_000,
    ellipses: bool = True,
) -> Axes:
    """Draw rows in the colours of their clusters, in the units of X.

    Parameters
    ----------
    model : fitted estimator, or a pipeline that scales the columns before one
        The fitted model.
    X : array-like of shape (n_samples, n_features)
        Anything that the model can label.
    ax : Axes, default=None
        The axes to draw on. None makes new ones.
    columns : one or two names or positions, default=None
        The columns to draw. None projects more than two. One column gives a histogram.
        The points of a level are spread a little, so that they do not hide each other.
    projection : {"auto", "principal", "discriminant", "tsne"}, default="auto"
        "auto" takes the principal components of up to eight columns. Of more, it takes the plane
        that best separates the clusters, or t-SNE if they are too many for any plane.
    max_points : int, default=10000
        More rows are sampled down to about this many, sparing small clusters.
    ellipses : bool, default=True
        Outline 95% of each Gaussian component, if the model has them.

    Returns
    -------
    Axes

    Notes
    -----
    Outliers are grey crosses, and up to 200 clusters are numbered. Ellipses are projected with the
    rows if there are at most 20.

    Principal components are those of the standardised columns. The separating plane is made of
    Fisher's discriminants, sought among the clusters' means and ten principal components. If under
    80% of a point's neighbours in that plane are of its own cluster, "auto" draws t-SNE of the
    discriminant scores of about 2,000 rows, which takes some seconds.

    A projection encodes categories, and fills a missing value with its cluster's mean. A row is
    left out if it lacks a column that is drawn as it is.

    Of a large table, up to twenty times `max_points` rows are labelled and then thinned, keeping
    about 30 or more of each cluster among them.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from gpucluster import KMeans, plot
    >>> X = load_iris(as_frame=True).data
    >>> model = KMeans(3, random_state=0).fit(X)
    >>> ax = plot.clusters(model, X, columns=["petal length (cm)", "sepal width (cm)"])
    """
    if max_points < 1:
        raise ValueError(f"max_points is {max_points}. Draw at least one point.")
    if projection not in PROJECTIONS:
        raise ValueError(f"projection is {projection!r}. Pass one of {PROJECTIONS}.")
    subject = Subject.of(model, X)
    model, estimator, table = subject.model, final_step(model), subject.table
    names = subject.titles
    schema = subject.schema
    width = len(names) if schema is None else most_axes(schema)
    affordable = np.inf if is_sparse(table) else max(max_points, MOST_VALUES // width)
    size = int(min(LOOKED_AT_PER_POINT * max_points, affordable))
    rows, n_rows = sample(table, size)
    positions = probe_positions(n_rows, size)
    space = Space(model, np.ones(estimator.n_features_in_))
    labels, rows = space.label(space.inner(rows), positions), rows.astype(np.float64)
    drawn = _thin(labels, max_points)
    plane: Plane | None
    if columns is not None or len(names) <= 2:
        plane = named_plane(names, columns)
        rows = rows if schema is None else spread_codes(schema, rows)
    else:
        rows = _completed(rows, labels, space.spherical) if schema is None else images(schema, rows)
        plane = choose_plane(rows[drawn], labels[drawn], projection)
    shown = [] if plane is None or schema is None else [schema.columns[j] for j in plane.columns]
    k, palette = estimator.n_clusters_, colours(estimator.n_clusters_)
    title = f"{type(estimator).__name__}: {k} cluster{'' if k == 1 else 's'}"
    if plane is None:
        drawn = _thin(labels, min(max_points, MOST_MAPPED), MOST_MAPPED // k)
        points = neighbour_map(rows[drawn], labels[drawn])
    else:
        points = plane(rows)
        known = ~np.isnan(points).any(axis=1)
        if len(plane.labels) == 1:
            ax = prepare(ax, title, plane.labels[0], "rows")
            _histogram(ax, points[known, 0], labels[known], palette, n_rows / len(labels), shown)
            name_levels(ax, shown)
            return _legend(ax, labels, palette)
        drawn = drawn[known[drawn]]
        points = points[drawn]
    title += f" ({len(drawn):,} of {n_rows:,} rows drawn)" if len(drawn) < n_rows else ""
    ax = prepare(ax, title, *(("t-SNE 1", "t-SNE 2") if plane is None else plane.labels))
    _points(ax, points, labels[drawn], palette)
    if plane is None:
        ax.set(xticks=[], yticks=[])  # its distances mean nothing
    elif schema:
        name_levels(ax, shown)
    elif ellipses and space.only_scales and not space.spherical:
        _ellipses(ax, model, plane, palette)
    _numbers(ax, points, labels[drawn], palette)
    return _legend(ax, labels, palette)


def _completed(rows: Any, labels: np.ndarray, spherical: bool) -> Any:
    """Return rows to project: a missing value is its cluster's mean, and cosine rows unit."""
    if not is_sparse(rows) and np.isnan(rows).any():
        has_missing = np.ma.masked_invalid(rows)
        overall = has_missing.mean(axis=0).filled(0)
        for label in np.unique(labels):
            own = has_missing[labels == label]
            rows[labels == label] = own.filled(own.mean(axis=0).filled(overall))
    return normalize(rows) if spherical else rows


def _thin(labels: np.ndarray, size: int, fewest: int = FEWEST_DRAWN) -> np.ndarray:
    """Return about `size` positions in random order, with a visible few of every cluster."""
    sizes = np.bincount(labels + 1)[labels + 1]
    chances = np.maximum(size / len(labels), min(fewest, FEWEST_DRAWN) / sizes)
    rng = np.random.default_rng(0)
    return rng.permutation(np.flatnonzero(rng.random(len(labels)) < chances))


def _points(ax: Axes, points: np.ndarray, labels: np.ndarray, palette: np.ndarray) -> None:
    size, inside = float(np.clip(16_000 / max(1, len(points)), 3, 24)), labels >= 0
    x, y = points.T
    ax.scatter(x[inside], y[inside], s=size, c=palette[labels[inside]], alpha=0.7, linewidths=0)
    if not inside.all():
        ax.scatter(x[~inside], y[~inside], s=max(size, 14), c=FAINT, marker="x", linewidths=1)


def _histogram(
    ax: Axes,
    values: np.ndarray,
    labels: np.ndarray,
    palette: np.ndarray,
    weight: float,
    shown: list[Column],
) -> None:
    bins: Any = int(np.clip(2 * np.sqrt(len(values)), 10, 100))
    if shown and shown[0].has_levels:
        bins = np.arange(len(shown[0].levels) + 1) - 0.5
    present = np.unique(labels)
    groups = [values[labels == label] for label in present]
    ax.hist(
        groups,
        bins=bins,
        rwidth=0.8 if np.ndim(bins) else None,
        weights=[np.full(len(group), weight) for group in groups],
        color=[palette[label] if label >= 0 else FAINT for label in present],
        stacked=True,
    )


def _ellipses(ax: Axes, model: Any, plane: Plane, palette: np.ndarray) -> None:
    """Outline the model's Gaussians, if it has any in these columns and they would be legible."""
    if (mixture := holder(model, "covariances_")) is None:
        return
    n_components, width = mixture.means_.shape
    if width != len(plane.origin) or (width > 2 and n_components > MOST_PROJECTED_ELLIPSES):
        return
    means = unscale(model, mixture.means_)
    _, scale = shift_and_scale(partial(unscale, model), width)
    basis = scale[:, None] * plane.basis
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


def _numbers(ax: Axes, points: np.ndarray, labels: np.ndarray, palette: np.ndarray) -> None:
    """Write each cluster's number at its point nearest its middle: a ring's middle is not on it."""
    present = np.unique(labels[labels >= 0])
    if not 0 < len(present) <= MOST_NUMBERED:
        return
    size = float(np.clip(65 / np.sqrt(len(present)), 6, 10))
    style: dict[str, Any] = {"size": size, "weight": "bold", "ha": "center", "va": "center"}
    halo = [withStroke(linewidth=0.3 * size, foreground="white")]
    extent = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
    taken = np.empty((0, 2))
    steps = 0.022 * np.array([[0, 1], [0, -1], [1.2, 0], [-1.2, 0]])  # in shares of the extent
    for label in present:
        own, colour = points[labels == label] / extent, INK
        place = own[((own - np.median(own, axis=0)) ** 2).sum(axis=1).argmin()]
        if len(present) > MOST_NUMBERED_WITHIN:  # above it, or on the side with most room
            room = cdist(place + steps, taken).min(axis=1, initial=0.035)
            place, colour = place + steps[room.argmax()], 0.65 * palette[label]
            taken = np.r_[taken, place[None]]
        x, y = place * extent
        ax.text(x, y, str(label), color=colour, path_effects=halo, **style)


def _legend(ax: Axes, labels: np.ndarray, palette: np.ndarray) -> Axes:
    """List the clusters with their shares of the rows, if they are few, and the outliers."""
    shares = np.bincount(labels + 1, minlength=len(palette) + 1) / len(labels)
    marks: list[tuple[str, float, Any, str]] = []
    if len(palette) <= MOST_IN_LEGEND:
        marks = [(str(j), shares[j + 1], colour, "o") for j, colour in enumerate(palette)]
    if shares[0]:
        marks.append(("outliers", shares[0], FAINT, "x"))
    handles = [
        Line2D([], [], color=colour, marker=marker, linestyle="", label=f"{name}: {percent(share)}")
        for name, share, colour, marker in marks
    ]
    if handles:
        ax.legend(
            handles=handles, frameon=False, loc="upper left", bbox_to_anchor=(1, 1), handletextpad=0
        )
    return ax
