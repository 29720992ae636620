"""Where rows are drawn: in a plane through their columns, or on a map of their neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from sklearn.utils.extmath import randomized_svd

PROJECTIONS = ("auto", "principal", "discriminant", "tsne")
MOST_NARROW_COLUMNS = 8
N_BETWEEN, N_WITHIN = 50, 10  # the directions in which discriminants are sought
RIDGE = 0.05
N_NEIGHBOURS = 5
LEAST_AGREEMENT = 0.8


@dataclass(frozen=True, eq=False)
class Plane:
    """The linear map ``(x - origin) @ basis``, and what to call its axes."""

    origin: np.ndarray  # (d,)
    basis: np.ndarray  # (d, 2), or (d, 1) for a histogram
    labels: list[str]
    columns: Sequence[int] = ()  # if the axes are columns

    def __call__(self, points: Any) -> np.ndarray:
        if sparse.issparse(points):
            return points @ self.basis - self.origin @ self.basis
        used = self.basis.any(axis=1)  # a missing value in another column does not matter
        return (points[:, used] - self.origin[used]) @ self.basis[used]


def named_plane(names: list[str], columns: Sequence[int | str] | None) -> Plane:
    """Return the plane of the columns asked for, or of the only two."""
    positions = range(len(names)) if columns is None else [_position(c, names) for c in columns]
    if len(positions) not in (1, 2):
        raise ValueError(f"columns has {len(positions)} entries. Name one or two columns.")
    basis = np.equal.outer(range(len(names)), positions).astype(float)
    return Plane(np.zeros(len(names)), basis, [names[j] for j in positions], positions)


def choose_plane(X: Any, labels: np.ndarray, projection: str) -> Plane | None:
    """Return the plane in which to draw the rows, or None if they need a `neighbour_map`."""
    n_clusters = len(np.unique(labels[labels >= 0]))
    if projection == "tsne" and X.shape[0] > N_NEIGHBOURS:
        return None
    narrow = projection == "auto" and X.shape[1] <= MOST_NARROW_COLUMNS
    if projection == "principal" or narrow or n_clusters < 2:
        return _principal_plane(X)
    space = _discriminants(X, labels)
    plane = Plane(space.origin, space.basis[:, :2], space.labels[:2])
    # Three centres lie in a plane, so for three clusters no map would show more.
    may_map = projection == "auto" and n_clusters > 3 and X.shape[0] > 2 * N_NEIGHBOURS
    return None if may_map and _agreement(plane(X), labels) < LEAST_AGREEMENT else plane


def neighbour_map(X: Any, labels: np.ndarray) -> np.ndarray:
    """Return t-SNE of the rows' discriminant scores, which keeps neighbours but not distances."""
    from sklearn.manifold import TSNE

    scores = _discriminants(X, labels)(X)
    perplexity = min(30, (len(scores) - 1) / 3)
    return TSNE(perplexity=perplexity, max_iter=500, angle=0.7, random_state=0).fit_transform(
        scores
    )


def _agreement(points: np.ndarray, labels: np.ndarray) -> float:
    """Return how often a point's neighbours in the picture are of its own cluster."""
    from scipy.spatial import KDTree

    points, labels = points[labels >= 0], labels[labels >= 0]
    near = KDTree(points).query(points, range(2, 2 + min(N_NEIGHBOURS, len(points) - 1)))[1]
    return float((labels[near] == labels[:, None]).mean())


def _position(column: int | str, names: list[str]) -> int:
    if column in names:
        return names.index(column)
    if isinstance(column, str) or not 0 <= column < len(names):
        raise ValueError(f"There is no column {column!r}. Give a position or one of {names}.")
    return column


def _standardised(X: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return rows in which units do not count, and the columns' means and divisors.

    Sparse rows share a unit, and stay as they are.
    """
    mean = np.asarray(X.mean(axis=0)).ravel()
    if sparse.issparse(X):
        return X, mean, np.ones(len(mean))
    deviation = X.std(axis=0)
    deviation[deviation <= 1e-12 * abs(mean)] = 1
    return (X - mean) / deviation, mean, deviation


def _leading(X: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `n` directions of greatest spread, and their singular values."""
    # Two rows of zeros change no direction, and make sure that there are two.
    zeros = np.zeros((2, X.shape[1]))
    padded = sparse.vstack([X, sparse.csr_array(zeros)]) if sparse.issparse(X) else np.r_[X, zeros]
    _, singular, directions = randomized_svd(padded, n, random_state=0)
    return directions, singular


def _principal_plane(X: Any) -> Plane:
    standard, mean, deviation = _standardised(X)
    directions, singular = _leading(standard, 2)
    if sparse.issparse(X):  # which cannot be centred
        return Plane(mean, directions.T, ["singular vector 1", "singular vector 2"])
    shares = singular**2 / max((standard**2).sum(), 1)
    labels = [f"principal component {i} ({s:.0%} of variance)" for i, s in enumerate(shares, 1)]
    return Plane(mean, (directions / deviation).T, labels)


def _discriminants(X: Any, labels: np.ndarray) -> Plane:
    """Return Fisher's directions, in falling order of spread between clusters to that within.

    They are sought among the clusters' means and a few principal components. Among all directions
    of wide data, some would part any labels at all.
    """
    standard, mean, deviation = _standardised(X)
    _, groups, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    averaging = sparse.csr_array((1 / sizes[groups], (groups, np.arange(len(groups)))))
    means = averaging @ standard
    means = means.toarray() - mean if sparse.issparse(means) else means
    between = _leading(means, min(N_BETWEEN, len(means)))[0]
    span = linalg.orth(np.r_[between, _leading(standard, N_WITHIN)[0]].T)
    scores = standard @ span
    scores -= scores.mean(axis=0)
    residuals = scores - (averaging @ scores)[groups]
    within, total = residuals.T @ residuals, scores.T @ scores
    # The ridge also orders the directions that part no clusters: the widest comes first.
    ridge = RIDGE * np.trace(within) / len(within) + 1e-9 * max(np.trace(total), 1)
    directions = linalg.eigh(total, within + ridge * np.eye(len(within)))[1][:, ::-1]
    basis = span @ directions * np.sqrt(len(scores)) / deviation[:, None]
    names = [f"discriminant {i + 1}" for i in range(basis.shape[1])]
    names[1] = names[1] if len(sizes) > 2 else "widest direction within the clusters"
    return Plane(mean, basis, names)
