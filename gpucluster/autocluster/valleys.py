"""Measure the valley between neighbouring components of a mixture, by counting rows.

A sum of Gaussians ripples where the rows are level, so its own valleys prove nothing. It only
says where to look. For each pair, the rows of both components are projected on the pair's
discriminant, and the rows per unit length at each mean are compared with those in between.
"""

import operator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import rel_entr

from gpucluster.backend import Backend
from gpucluster.backend.memory import spans
from gpucluster.backend.records import Array, Gaussians, Record
from gpucluster.data import Chunk, Rows

N_NEIGHBOURS = 8
N_BINS = 8  # between the two peaks; a valley is a run of at least two
PEAK_REACH = 0.75  # standard deviations on either side of a mean
OUTER = [0, -1]  # the bins of the peaks
LEAST_ERROR = 0.03  # the relative error of a count, however many rows it has


@dataclass(frozen=True, eq=False)
class Terrain(Record):
    """K components, and the valleys between E pairs of them that connect them all."""

    heights: np.ndarray  # (K,) the typical log density at a component's rows
    masses: np.ndarray  # (K,) the weight of its rows
    grains: np.ndarray  # (K,) the weight that is worth one row of evidence there
    pairs: np.ndarray  # (E, 2)
    separations: np.ndarray  # (E,) the distance between the means, over the sum of deviations
    scores: np.ndarray  # (E,) the standard score of the valley below the lower peak
    levels: np.ndarray  # (E,) the log density in the valley
    floors: np.ndarray  # (E,) the weight of the rows in the valley
    blocked: np.ndarray  # (E,) bool: the way leads through other components


@dataclass(frozen=True, eq=False)
class Paths(Record):
    """For E pairs, a coordinate t = (x - start) . normal and a path from mean to mean.

    The path bends where it meets the pair's ridgeline, so it follows two ellipses end to end.
    """

    pairs: np.ndarray  # (E, 2)
    ends: np.ndarray  # (E, 2, d) the means
    bends: np.ndarray  # (E, d)
    normals: np.ndarray  # (E, d)
    deviations: np.ndarray  # (E, 2) of t in each component
    lengths: np.ndarray  # (E,) t at the second mean
    blurs: np.ndarray  # (E,) the most that one step of a column's grid changes t

    @property
    def separations(self) -> np.ndarray:
        return self.lengths / self.deviations.sum(axis=1)


@dataclass(frozen=True, eq=False)
class Tally(Record):
    masses: Array  # (K,) sum w p
    squares: Array  # (K,) sum w^2 p
    log_densities: Array  # (K,) sum w p log density
    below: Array  # (E, edges): the weight of the pair's rows with t below each edge

    def __add__(self, other: Self) -> Self:
        return self.map(operator.add, other)


def excess(count: Array, length: Array, other: Array, other_length: Array) -> Array:
    """Return the standard score by which one Poisson rate exceeds another: the root deviance."""
    rate = (count + other) / (length + other_length)
    deviance = 2 * (rel_entr(count, rate * length) + rel_entr(other, rate * other_length))
    return np.sign(count * other_length - other * length) * np.sqrt(np.maximum(deviance, 0))


def survey(rows: Rows, mixture: Gaussians, *, sampled: bool) -> Terrain:
    """Survey one mixture of several components.

    If `rows` are `sampled`, a heavy one is a single piece of evidence, not a repeated row.
    """
    paths = _neighbours(mixture.means[0], _covariances(mixture), rows.steps)
    edges = bin_edges(paths.deviations, paths.lengths)
    width = mixture.means.shape[1] + 2 * len(edges)

    def tallies(chunk: Chunk) -> Tally:
        first, *rest = (_tally(tile, mixture, paths, edges) for tile in chunk.tiles(width))
        return sum(rest, first)

    tally = rows.reduce(tallies).map(rows.backend.download)
    row_weight = rows.summary.row_weight
    masses = np.maximum(tally.masses, 1e-9 * row_weight)
    grains = np.maximum(tally.squares / masses * sampled, row_weight) + LEAST_ERROR**2 * masses
    # A Gaussian's rows lie d / 2 below its peak. A halo that spans two peaks has rows on both,
    # but is no higher than the hollow at its mean.
    at_means = np.logaddexp.reduce(_log_joint(rows.backend, mixture, mixture.means[0]))
    heights = np.minimum(tally.log_densities / masses, at_means - rows.n_features / 2)

    pairs, own = paths.pairs, np.maximum(np.diff(tally.below), 0)
    others = rows.summary.weight * _bystanders(rows.backend, mixture, paths, edges)
    blocked = (others > own + grains[pairs].min(axis=1, keepdims=True))[:, 1:-1].any(axis=1)
    others[:, OUTER] = np.minimum(others, own)[:, OUTER]  # a peak must be mostly its own
    scores, ratios, floors = deepest(own + others, edges, grains[pairs])
    levels = heights[pairs].min(axis=1) + np.log(ratios)
    return Terrain(
        heights, masses, grains, pairs, paths.separations, scores, levels, floors, blocked
    )


def _log_joint(backend: Backend, mixture: Gaussians, points: np.ndarray) -> np.ndarray:
    """Return the ``(K, n)`` log(weight * density) at ``(n, d)`` points, on the host."""
    tiles = Chunk.load(backend, points, None, points[0]).tiles(mixture.means.shape[1])
    return np.hstack([backend.download(tile.log_joint(mixture)) for tile in tiles])


def _covariances(mixture: Gaussians) -> np.ndarray:
    if mixture.scatter != "full":
        return mixture.whiteners[0] ** -2.0
    roots = np.linalg.inv(mixture.whiteners[0])
    return roots.swapaxes(1, 2) @ roots


def _neighbours(means: np.ndarray, covariances: np.ndarray, steps: np.ndarray) -> Paths:
    """Pair each component with the least separated others, and add a tree that spans them all."""
    pairs = np.column_stack(np.triu_indices(len(means), 1))
    batches = spans(len(pairs), covariances[0].size, 1 << 20)
    first, *rest = (_paths(means, covariances, steps, pairs[batch]) for batch in batches)
    paths = first.map(lambda *parts: np.concatenate(parts), *rest)
    i, j = pairs.T
    table = np.zeros((len(means), len(means)))
    table[i, j] = table[j, i] = 1 + paths.separations
    near = table.argsort(axis=1).argsort(axis=1) <= N_NEIGHBOURS
    near |= minimum_spanning_tree(table).toarray() > 0
    return paths.map(lambda array: array[near[i, j] | near[j, i]])


def _paths(
    means: np.ndarray, covariances: np.ndarray, steps: np.ndarray, pairs: np.ndarray
) -> Paths:
    ends, both = means[pairs], covariances[pairs]
    gaps = ends[:, 1] - ends[:, 0]
    if covariances.ndim == 2:
        normals = gaps / both.sum(axis=1)
        legs = both * normals[:, None]
    else:
        normals = np.linalg.solve(both.sum(axis=1), gaps[..., None])[..., 0]
        legs = np.einsum("esij,ej->esi", both, normals)
    variances = np.maximum(np.einsum("esi,ei->es", legs, normals), 1e-30)
    bends = ends[:, 0] + legs[:, 0]
    blurs = np.maximum(abs(normals * steps).max(axis=1), 1e-30)
    return Paths(pairs, ends, bends, normals, np.sqrt(variances), variances.sum(axis=1), blurs)


def bin_edges(deviations: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return edges in t: a bin about each mean, and `N_BINS` between, finer near a narrow peak.

    Those between are even in asinh(t / a) + asinh((t - length) / b) for deviations a and b. They
    are empty where the peaks' own bins meet.
    """
    a, b = deviations.T[..., None]
    length = lengths[:, None]
    first = PEAK_REACH * a
    last = np.maximum(length - PEAK_REACH * b, first)

    def warp(t: np.ndarray) -> np.ndarray:
        return np.arcsinh(t / a) + np.arcsinh((t - length) / b)

    targets = warp(first) + np.linspace(0, 1, N_BINS + 1) * (warp(last) - warp(first))
    low, high = first, last
    for _ in range(50):
        middle = (low + high) / 2
        short = warp(middle) < targets
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.hstack([-first, low, last + 2 * PEAK_REACH * b])


def _tally(tile: Chunk, mixture: Gaussians, paths: Paths, edges: np.ndarray) -> Tally:
    backend, log_joint, blurs = tile.backend, tile.log_joint(mixture), paths.blurs[:, None]
    starts = ((paths.ends[:, 0] - backend.download(tile.offset)) * paths.normals).sum(axis=1)
    # Each row is spread over its cell of the grid, or the gaps between integers would be valleys.
    normals, edges = paths.normals / blurs, (edges + starts[:, None]) / blurs + 0.5
    totals, below = backend.profiles(tile.block, log_joint, paths.pairs, normals, edges)
    return Tally(totals[0], totals[1], totals[2], below)


def _bystanders(
    backend: Backend, mixture: Gaussians, paths: Paths, edges: np.ndarray
) -> np.ndarray:
    """Return the share of all weight that other components lay on each bin of the path.

    The pair's rows taper where others take over, which would look like a valley. The others'
    density on the path is counted over the cross-section that the pair has there.
    """
    t = (edges[:, 1:] + edges[:, :-1]) / 2
    t[:, -1] = paths.lengths
    # Along its leg of the path, a component's mean is `reaches` of its deviations away.
    deviations = paths.deviations.T[..., None]
    reaches = np.stack([t, paths.lengths[:, None] - t]) / deviations
    leg, each = (reaches[0] > deviations[0]).astype(int), np.arange(len(t))[:, None]
    along = np.choose(leg, reaches / deviations)[..., None]
    points = paths.ends[each, leg] + along * (paths.bends[:, None] - paths.ends[each, leg])

    joint = _log_joint(backend, mixture, points.reshape(t.size, -1)).reshape(-1, *t.shape)
    own = joint[paths.pairs.T, each.T]
    joint[paths.pairs.T, each.T] = -np.inf

    # A cross-section is a component's projected density over its density, at its mean.
    whiteners = mixture.whiteners[0]
    diagonals = whiteners if whiteners.ndim == 2 else whiteners.diagonal(axis1=1, axis2=2)
    log_volumes = (0.5 * np.log(2 * np.pi) - np.log(diagonals)).sum(axis=1)
    sections = log_volumes[paths.pairs.T][..., None] - np.log(np.sqrt(2 * np.pi) * deviations)
    section = np.logaddexp.reduce(own + sections) - np.logaddexp.reduce(own)
    return np.exp(np.minimum(np.logaddexp.reduce(joint) + section, 100)) * np.diff(edges)


def deepest(
    counts: np.ndarray, edges: np.ndarray, grains: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the run of inner bins that falls most surely below both peaks.

    Return its score, its rate over that of the lower peak, and its count.
    """
    starts, stops = np.triu_indices(N_BINS + 1, 2)
    inner = np.arange(N_BINS)[:, None]
    in_run = (starts <= inner) & (inner < stops)
    widths = np.diff(edges)
    widths = np.maximum(widths, 1e-9 * widths[:, :1])
    lows, lengths = counts[:, 1:-1] @ in_run, widths[:, 1:-1] @ in_run
    peaks, breadths, grain = (a.T[OUTER, :, None] for a in (counts, widths, grains))
    scores = (excess(peaks, breadths, lows, lengths) / np.sqrt(grain)).min(axis=0)
    best = np.arange(len(counts)), scores.argmax(axis=1)
    # Half a row more on each side keeps an empty valley's depth finite, and telling.
    half = grains.min(axis=1) / 2
    floors = lows[best] + half
    ratios = floors / lengths[best] / ((peaks[..., 0] + half) / breadths[..., 0]).min(axis=0)
    return np.maximum(scores[best], 0), np.minimum(ratios, 1), floors
