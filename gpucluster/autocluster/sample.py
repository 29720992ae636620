"""Draw the rows that the population is proposed on, and bring them to the host."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gpucluster.autocluster.completion import completed, filling_mixture
from gpucluster.autocluster.graph import N_ARCS
from gpucluster.autocluster.repeats import MOST_COLUMNS, N_PROBES, Distinct, Ties
from gpucluster.backend import Backend
from gpucluster.backend.records import Array, Gaussians
from gpucluster.data import Chunk, ResidentRows, Rows
from gpucluster.data.scales import column_spreads, distance_scales
from gpucluster.solvers.clock import Clock

FAR = 3
N_BOX_POINTS = 1000
CONTRAST = 4  # in density
MOST_SPREADS = 1e12
MOST_NEAR_COPIES = 7  # of one row, itself included; more are a group
NEAR = 1e-3  # of the way to the first row that cannot be a copy
SMALL_TABLE = 200  # rows, whose near copies are left as they are


@dataclass(frozen=True, eq=False)
class Source:
    """All rows, which are dense, and how any drawn from them are made ready for distances."""

    rows: Rows
    drawn: ResidentRows  # a weighted sample, complete
    scales: np.ndarray  # that divide the columns
    filling: Gaussians | None  # the mixture that missing values are drawn from

    @classmethod
    def of(cls, rows: Rows, drawn: ResidentRows, clock: Clock, rng: np.random.Generator) -> Self:
        filling = filling_mixture(drawn, clock.part(0.3), rng) if drawn.has_missing else None
        scales = distance_scales(drawn)
        return cls(rows, completed(drawn, filling, rng) if filling else drawn, scales, filling)

    def completed(self, rows: ResidentRows, rng: np.random.Generator) -> ResidentRows:
        return completed(rows, self.filling, rng) if self.filling else rows


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows with no outliers, and no ties that could pass for groups."""

    X: np.ndarray  # (n, d) float32: less the rows' offset, and divided by the scales
    positions: np.ndarray  # (n,) among the rows that it was drawn from
    weights: np.ndarray  # (n,) of the rows that each stands for
    whole: bool  # whether these are all the distinct rows that there are
    background: np.ndarray  # (n,) bool: the rows that are thinly scattered between the rest
    ties: Ties
    spherical: bool  # whether all rows have one length

    @classmethod
    def of(cls, source: Source, size: int, least: int, rng: np.random.Generator) -> Self:
        """Draw up to `size` rows by their weights, and `least` different ones if there are."""
        rows, scales, host = source.drawn, source.scales, source.rows.backend.host
        distinct, size = Distinct.of(rows.chunk, scales), max(size, 2 * least)
        # The first arrivals of a race with exponential times are a weighted draw.
        times = rng.exponential(size=len(distinct.weights)) / distinct.weights
        drawn = np.sort(np.argsort(times)[:size])
        X = rows.backend.download(scaled(rows.chunk.subset(distinct.positions[drawn]), scales))
        if (kept := _telling(host, X)).sum() >= least:
            X, drawn = X[kept], drawn[kept]
        spreads = (column_spreads(rows) / scales).astype(np.float32)
        ties = Ties.of(X, rows.steps / scales, spreads)
        coarse, copies = ties.coarse(host, X), np.ones(len(X), int)
        if len(X) > 1 and coarse.steps[np.ptp(X, axis=0) > 0].all():
            counts = _on_grid(host, X, distinct.weights[drawn] / rows.summary.row_weight)
            copies = (counts * min(1, size / counts.sum()) + rng.random(len(X))).astype(np.int64)
            copies = np.maximum(copies, len(X) <= 4 * least)
        # With fewer rows than groups, some groups will stay empty.
        at = np.resize(np.arange(len(X)).repeat(copies), max(copies.sum(), least))
        whole = rows.n_rows == source.rows.n_rows and np.array_equal(drawn[at], range(len(times)))
        # A row that was sure to be drawn stands for itself, and the others for equal shares.
        share = 1 / np.sort(times)[size] if size < len(times) else 0
        weights = np.maximum(distinct.weights[drawn[at]], share) / np.bincount(at)[at]
        lengths = np.linalg.norm(X + (rows.offset / scales).astype(np.float32), axis=1)
        return cls(
            spread := coarse.spread(host, X[at], rng),
            distinct.positions[drawn[at]],
            weights,
            whole,
            _background(host, spread, rng),
            ties,
            X.shape[1] > 3 and bool(np.ptp(lengths) < 0.03 * np.sqrt(X.var(axis=0).sum())),
        )


def scaled(chunk: Chunk, scales: np.ndarray) -> Array:
    """Return centred rows over their scales, in float32. No square of a distance overflows."""
    with np.errstate(over="ignore"):
        X = chunk.rescaled(scales).block.X
    return chunk.backend.xp.clip(X, -MOST_SPREADS, MOST_SPREADS, out=X).astype(
        np.float32, copy=False
    )


def _telling(backend: Backend, X: np.ndarray) -> np.ndarray:
    """Mark the rows that are evidence: no outlier, and no copy of an earlier one but for rounding.

    An outlier's two nearest rows are much farther off than the table is wide.
    """
    radii = np.linalg.norm(X - np.median(X[:: 1 + len(X) // 256], axis=0), axis=1)
    reach = FAR * np.quantile(radii, 0.75)
    (remote,), kept = np.nonzero(radii > reach), np.ones(len(X), bool)
    kept[remote] = backend.nearest_rows(X, 2, X[remote], remote).squares[:, 1] < reach**2
    if len(X) <= SMALL_TABLE:
        return kept
    for asked in np.arange(0, len(X), len(X) // N_PROBES), np.arange(len(X)):
        near = backend.nearest_rows(X, MOST_NEAR_COPIES, X[asked], asked)
        copies = near.squares < NEAR**2 * near.squares[:, -1:]
        if copies[:, 0].mean() < 1 / 8:  # which is not worth a whole pass
            return kept
    return kept & ~(copies & (near.positions < asked[:, None])).any(axis=1)


def _background(backend: Backend, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Mark the rows that are far thinner than the median one, and hardly denser than empty space.

    That is the emptiest quarter of the rows' bounding box. In many columns it holds no row at all.
    """
    (n, d), low, high = X.shape, X.min(axis=0), X.max(axis=0)
    if d > MOST_COLUMNS or n <= N_ARCS:
        return np.zeros(n, bool)
    points = low + (high - low) * rng.random((N_BOX_POINTS, d), np.float32)
    own, in_box = (backend.nearest_rows(X, N_ARCS, at).squares for at in (None, points))
    empty, contrast = np.quantile(in_box, 0.75, axis=0), CONTRAST ** (2 / d)  # squared distances
    thin = own[:, -1] > max(empty[-1] / contrast, np.median(own[:, -1]) * contrast)
    return thin & (own[:, 1] > empty[1] / contrast**3)  # a tight group of a few rows is none


def _on_grid(backend: Backend, X: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """On a grid, repeats measure the density. But no point outweighs two of its neighbours."""
    near = backend.nearest_rows(X, min(8, len(X) - 1)).positions
    return np.minimum(counts, 2 * counts[near].max(axis=1))
