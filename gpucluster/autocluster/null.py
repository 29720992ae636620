"""The test of whether rows have groups at all.

The null hypothesis is a Gaussian copula with one peak in each column (Helgeson, Vock and Bair). A
null sample has the rows' own values in each column and their correlations, and nothing else. The
rows have groups if their neighbour graph can be cut more cleanly than the graphs of null samples.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.fft import dct
from scipy.special import ndtri

from gpucluster.autocluster.graph import N_ARCS, Graph, symmetric
from gpucluster.autocluster.modularity import ladder
from gpucluster.autocluster.views import FEWEST_FOR_DIRECTIONS, from_mean, principal_components
from gpucluster.backend import Backend
from gpucluster.solvers.clock import Clock

CRITICAL = 3.1
"""The statistic's 99th percentile on structureless rows, from ``benchmarks/fit_score.py``."""
FIRST_ROWS = 600  # clear groups show in these, at a small part of the cost
FEWEST_SAMPLES, MOST_SAMPLES = 4, 24
RESOLUTIONS = np.array([4, 2, 1, 0.5, 0.25, 0.1])
CLEAR = 3.5  # standard errors, by which a gap in a column exceeds those on both its sides
N_QUANTILES = 17
MISFIT = 0.025
"""A relative error that joins the null samples' spread, as no real cloud is exactly a copula."""


def statistic(
    backend: Backend, X: np.ndarray, spherical: bool, clock: Clock, rng: np.random.Generator
) -> float:
    """Return the highest standard score of the rows' cuts among those of null samples.

    Samples are drawn until it is far to either side of `CRITICAL`: of a few rows, then of all.
    """
    highest = -np.inf
    for size in sorted({min(len(X), FIRST_ROWS), len(X)}):
        rows, gaps = X[rng.permutation(len(X))[:size]], []
        own = _log_costs(backend, rows, spherical)
        for sample in islice(null_samples(rows, rng), MOST_SAMPLES):
            gaps.append(_log_costs(backend, sample, spherical) - own)
            if len(gaps) >= FEWEST_SAMPLES:
                score = (np.mean(gaps, 0) / np.hypot(np.std(gaps, 0, ddof=1), MISFIT)).max()
                doubt = (MOST_SAMPLES / len(gaps)) ** 0.7
                if not CRITICAL / doubt**0.5 < score < CRITICAL * doubt or clock.expired:
                    break
        highest = max(highest, float(score))
        if highest > CRITICAL or clock.expired:
            break
    return highest


def null_samples(X: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield rows with the values and correlations of X, and no groups.

    The columns' normal scores are mixed by a random rotation of the rows, which keeps their
    covariance exactly (Langsrud). Each column's values are then dealt out in the new order.
    """
    n, columns = len(X), np.ascontiguousarray(X.T)
    order = np.argsort(columns, axis=1)
    values = np.take_along_axis(columns, order, axis=1)
    (odd,) = np.nonzero(~_is_gaussian(values))
    ranks, scores = _mid_ranks(values[odd]), columns.copy()
    scores[odd[:, None], order[odd]] = ndtri((ranks + 0.5) / n)
    values, means = _with_one_peak(values[odd], ranks), scores.mean(axis=1, keepdims=True)
    scores -= means
    while True:
        for _ in range(2):
            signs = rng.choice(np.array([-1, 1], np.float32), n)
            scores = dct(scores.take(rng.permutation(n), axis=1) * signs, norm="ortho")
        columns = scores - scores.mean(axis=1, keepdims=True) + means
        columns[odd[:, None], scores[odd].argsort(axis=1)] = values
        yield columns.T


def _is_gaussian(values: np.ndarray) -> np.ndarray:
    """Test each column's sorted values, as Shapiro and Francia do, at a level of about 1%.

    Such a column is its own normal score. Ranks would only add noise to a thin cloud.
    """
    n, away = values.shape[1], values - values.mean(axis=1, keepdims=True)
    scores = ndtri((np.arange(n) + 0.625) / (n + 0.25))
    fit = (away @ scores) ** 2 / (scores @ scores)
    return fit >= (away * away).sum(axis=1) * (1 - np.log(n) / n)


def _mid_ranks(values: np.ndarray) -> np.ndarray:
    """Rank the sorted values of each column. Equal ones share the middle of their ranks."""
    n, fresh = values.shape[1], np.diff(values, prepend=-np.inf, append=np.inf) > 0
    firsts = np.maximum.accumulate(np.arange(n) * fresh[:, :-1], axis=1)
    lasts = np.minimum.accumulate(np.where(fresh[:, 1:], np.arange(n), n)[:, ::-1], axis=1)[:, ::-1]
    return (firsts + lasts) / 2


def _with_one_peak(values: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Close the valleys of the columns that clearly have some, keeping their means and spreads."""
    n_gaps = int(np.clip(np.sqrt(values.shape[1]) / 1.2, 4, 48))
    levels = np.linspace(ranks[:, 0], ranks[:, -1], n_gaps + 1, axis=1)
    quantiles = np.array([np.interp(*each) for each in zip(levels, ranks, values, strict=True)])
    gaps = np.diff(quantiles.reshape(levels.shape))
    closed = _closed(gaps)
    noise = np.exp(CLEAR * np.sqrt(n_gaps / values.shape[1]))
    values = values.copy()
    for j in np.flatnonzero((gaps > closed * noise).any(axis=1)):
        moved = np.interp(values[j], quantiles[j], np.r_[0, closed[j].cumsum()])
        values[j] = values[j].mean() + (moved - moved.mean()) * values[j].std() / (moved.std() or 1)
    return values


def _closed(gaps: np.ndarray) -> np.ndarray:
    """With one peak, the gaps between quantiles first shrink and then grow. Cut them to that."""
    least = np.minimum.accumulate
    return np.maximum(least(gaps, axis=-1), least(gaps[..., ::-1], axis=-1)[..., ::-1])


def _valley_depth(values: np.ndarray) -> float:
    """Measure the deepest dip in their density, since on a line every graph cuts cleanly.

    It is scaled so that its sampling error is `MISFIT`, as null samples often have no dip at all.
    """
    gaps = np.diff(np.quantile(values, np.linspace(0, 1, N_QUANTILES)))
    gaps = gaps[1:] + gaps[:-1] + 1e-3 * np.ptp(values) + 1e-30
    error = MISFIT + np.sqrt(N_QUANTILES / 4 / len(values))  # of the log of one gap, roughly
    return float(np.log(gaps / _closed(gaps)).max() * MISFIT / error)


def _log_costs(backend: Backend, X: np.ndarray, spherical: bool) -> np.ndarray:
    """Return log(1 - modularity) at each resolution, in a few views; and minus a valley's depth."""
    (n, d), costs = X.shape, []
    views = [from_mean(X)] if spherical or d >= FEWEST_FOR_DIRECTIONS else []
    leading = X[:, 0] * 0
    if not spherical:
        Z = principal_components(X, np.clip(n // 20, 2, 16))
        views.append(X)
        if d > 1:
            variances = Z.var(axis=0)
            views.append(Z / np.sqrt(variances + 1e-3 * variances.mean() + 1e-30))
        leading = Z[:, 0]
    for points in views:
        near = backend.nearest_rows(points, min(N_ARCS, n - 1))
        edges = symmetric(*Graph(near.positions[None]).arcs())
        micro, levels = ladder(backend, edges, RESOLUTIONS, seed=0)
        links = backend.contract(edges, micro).matrix().toarray() / edges.weights.sum()
        together, volumes = levels[:, :, None] == levels[:, None], links.sum(axis=1)
        by_chance = RESOLUTIONS[:, None, None] * np.outer(volumes, volumes)
        costs.append(np.where(together, by_chance, links).sum(axis=(1, 2)))
    return np.r_[np.log(costs).ravel(), -_valley_depth(leading)]
