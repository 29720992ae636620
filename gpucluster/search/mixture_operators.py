"""Ways to change a whole generation of mixtures at once, on the host.

Covariances are ``(P, K, d, d)`` matrices or ``(P, K, d)`` diagonals throughout. No operator
depends on the columns' units.
"""

import numpy as np

from gpucluster.backend.states import Mixtures

SPLIT_REACH = 0.8  # the mean of one half of a Gaussian lies sqrt(2 / pi) deviations out
CONCENTRIC_SHARE = 0.15  # of splits


def sizes_of(mixtures: Mixtures) -> np.ndarray:
    return mixtures.active.sum(axis=1)


def variances_of(covariances: np.ndarray) -> np.ndarray:
    """Return the ``(P, K, d)`` diagonals."""
    return covariances if covariances.ndim == 3 else covariances.diagonal(axis1=2, axis2=3)


def as_matrices(covariances: np.ndarray) -> np.ndarray:
    """Return ``(P, K, d, d)`` matrices."""
    if covariances.ndim == 4:
        return covariances
    return covariances[..., None] * np.eye(covariances.shape[-1])


def packed(mixtures: Mixtures, n_slots: int) -> Mixtures:
    """Return a copy with `n_slots` slots, the active ones first, and weights that add up to 1."""
    slots = np.arange(n_slots)
    order = np.argsort(~mixtures.active, axis=1, kind="stable")[:, slots % mixtures.active.shape[1]]
    moved = mixtures.map(lambda array: array[np.arange(len(order))[:, None], order])
    weights = moved.weights * (slots < sizes_of(mixtures)[:, None])
    return Mixtures(weights / weights.sum(axis=1, keepdims=True), moved.means, moved.covariances)


def cross(
    mothers: Mixtures, fathers: Mixtures, units: np.ndarray, rng: np.random.Generator
) -> Mixtures:
    """Take each parent's components on its own side of a random hyperplane.

    The hyperplane passes near one of the mother's components, which the child inherits.
    """
    models = np.arange(len(mothers))
    both = mothers.map(lambda hers, his: np.concatenate([hers, his], axis=1), fathers)
    normals = rng.standard_normal((len(models), len(units))) / units
    heights = np.einsum("pkd,pd->pk", both.means, normals)
    pivots = _draw(mothers.active * 1.0, rng)
    widths = np.sqrt((variances_of(both.covariances)[models, pivots] * normals**2).sum(axis=1))
    below = heights <= (heights[models, pivots] + widths)[:, None]
    hers = np.arange(heights.shape[1]) < mothers.weights.shape[1]
    return Mixtures(both.weights * (below == hers), both.means, both.covariances)


def merge(mixtures: Mixtures, counts: np.ndarray, rng: np.random.Generator) -> None:
    """Replace ``counts[p]`` cheap pairs of model p by one component each, in place."""
    weights, means, covariances = mixtures.weights, mixtures.means, mixtures.covariances
    counts = counts.copy()
    while counts.any():
        (models,) = counts.nonzero()
        costs = _merging_costs(mixtures[models])
        costs *= rng.lognormal(sigma=0.5, size=costs.shape[:2])[..., None]
        counts[models[~np.isfinite(costs.min(axis=(1, 2)))]] = 0  # a model that has overflowed
        # Pairs that share no component keep their costs, so one table serves several merges.
        for _ in range(counts.max()):
            cheapest = costs.reshape(len(models), -1).argmin(axis=1)
            i, j = np.divmod(cheapest, costs.shape[1])
            due = (counts[models] > 0) & np.isfinite(costs[np.arange(len(models)), i, j])
            p, i, j = models[due], i[due], j[due]
            costs[due, i] = costs[due, j] = costs[due, :, i] = costs[due, :, j] = np.inf
            counts[p] -= 1

            weights[p, i] += weights[p, j]
            share, gap = weights[p, j] / weights[p, i], means[p, j] - means[p, i]
            weights[p, j] = 0
            means[p, i] += share[:, None] * gap
            share = share.reshape(-1, *[1] * (covariances.ndim - 2))
            kept = covariances[p, i] + share * _outer(gap, covariances)
            covariances[p, i] = (1 - share) * kept + share * covariances[p, j]


def split(
    mixtures: Mixtures, counts: np.ndarray, units: np.ndarray, rng: np.random.Generator
) -> None:
    """Halve ``counts[p]`` heavy, wide components of model p into free slots, in place.

    The halves lie side by side along a long axis, or now and then one inside the other.
    """
    weights, means, covariances = mixtures.weights, mixtures.means, mixtures.covariances
    for done in range(counts.max(initial=0)):
        (p,) = np.nonzero(counts > done)
        spreads = (variances_of(covariances)[p] / units**2).sum(axis=-1)
        # Some children insist on the widest, some try any, and some go by weight alone, lest
        # a component of outliers take every split.
        needs = weights[p] * spreads ** (rng.random((len(p), 1)) < 2 / 3)
        powers = rng.choice([0.5, 1, 4], (len(p), 1))
        i = _draw((needs / needs.max(axis=1, keepdims=True)) ** powers, rng)
        j = weights[p].argmin(axis=1)

        concentric = rng.random(len(p)) < CONCENTRIC_SHARE
        step = SPLIT_REACH * _long_axes(covariances[p, i], units, rng) * ~concentric[:, None]
        rest = covariances[p, i] - _outer(step, covariances)
        ratio = np.where(concentric, 2.0, 1.0).reshape(-1, *[1] * (covariances.ndim - 2))
        weights[p, i] = weights[p, j] = weights[p, i] / 2
        means[p, i], means[p, j] = means[p, i] - step, means[p, i] + step
        covariances[p, i], covariances[p, j] = rest / ratio, rest * ratio


def plant(
    mixtures: Mixtures, models: np.ndarray, points: np.ndarray, rng: np.random.Generator
) -> None:
    """Give each of `models` a light component at its point, shaped like another, in place."""
    weights = mixtures.weights[models]
    like, free = _draw(weights, rng), weights.argmin(axis=1)
    mixtures.weights[models, free] = 0.1 * mixtures.weights[models, like]
    mixtures.means[models, free] = points
    mixtures.covariances[models, free] = mixtures.covariances[models, like]


def _draw(mass: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw one slot for each model, in proportion to its mass."""
    return (mass / rng.exponential(size=mass.shape)).argmax(axis=1)


def _outer(vectors: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Return v v' for ``(P, d)`` vectors, in the layout of the covariances `like`."""
    return vectors**2 if like.ndim == 3 else vectors[:, :, None] * vectors[:, None, :]


def _long_axes(covariances: np.ndarray, units: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a step of one standard deviation for each covariance, leaning to its longest axis."""

    def times(vectors: np.ndarray) -> np.ndarray:
        full = covariances.ndim == 3
        return np.einsum("pde,pe->pd", covariances, vectors) if full else covariances * vectors

    normals = rng.standard_normal(covariances.shape[:2])
    for _ in range(2):  # steps of the power method
        normals = times(normals / units) / units
        normals /= abs(normals).max(axis=1, keepdims=True)
    steps = times(normals / units)
    return steps / np.sqrt((steps * normals / units).sum(axis=1, keepdims=True))


def _merging_costs(mixtures: Mixtures) -> np.ndarray:
    """Bound the log-likelihood that merging each pair loses (Runnalls), from variances alone."""
    weights, means, variances = mixtures.weights, mixtures.means, variances_of(mixtures.covariances)
    i, j = np.triu_indices(weights.shape[1], 1)
    p, pair = np.nonzero(mixtures.active[:, i] & mixtures.active[:, j])
    i, j = i[pair], j[pair]
    total = weights[p, i] + weights[p, j]
    share = (weights[p, j] / total)[:, None]
    kept = variances[p, i] + share * (means[p, i] - means[p, j]) ** 2
    merged = total * np.log((1 - share) * kept + share * variances[p, j]).sum(axis=1)
    own = weights * np.log(variances).sum(axis=-1)
    costs = np.full(weights.shape + weights.shape[1:], np.inf)
    costs[p, i, j] = merged - own[p, i] - own[p, j]
    return costs
