"""The size, location and scale of a data set."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from gpucluster.backend.cuda.columns import typical_gaps
from gpucluster.backend.records import Array, Block
from gpucluster.backend.simd.threads import allowed_threads, run_tasks
from gpucluster.backend.tensor import spans
from gpucluster.data.chunk import Chunk
from gpucluster.data.reading import Reading

OFFSET_ROWS = 255
PROBE_ROWS = 4096
MOST_GAPS = 32
CACHED_VALUES = 2**17


@dataclass(frozen=True, eq=False)
class Summary:
    """Weighted totals of all rows, on the host. A sample carries those of its source."""

    weight: float
    n_observations: float
    """Weights count as frequencies, unless they average under 1: then each row counts once."""
    n_effective: float
    """What the rows are worth as evidence: `n_observations`, or fewer for a sample."""
    mean: np.ndarray
    variance: np.ndarray

    @property
    def row_weight(self) -> float:
        """The weight of one observation."""
        return self.weight / self.n_observations


def probe_positions(n_rows: int, size: int = PROBE_ROWS) -> np.ndarray:
    """Return up to `size` positions, in order, that depend on the number of rows alone."""
    if n_rows <= size:
        return np.arange(n_rows)
    # Not a regular stride, which would see only one group of a table that cycles through them.
    return np.sort(np.random.default_rng(0).choice(n_rows, size, replace=False))


def central_values(xp: Any, probe: Block, reading: Reading) -> Array:
    """Return each column's median over the rows of `probe` that have weight, to centre on.

    One wild row would drag a mean away, and centring on that would round the others together.
    """
    X = probe.X.astype(np.float64)
    X, n_counted = reading.rows(xp, X, X.dtype), len(X)
    if probe.weights is not None and (n_weighted := int((probe.weights > 0).sum())):
        X, n_counted = xp.where(probe.weights[:, None] > 0, X, xp.inf), n_weighted
    if reading.missing == "use":
        X = xp.sort(xp.where(xp.isnan(X), xp.inf, X), axis=0)
        medians = X[(xp.inf > X).sum(axis=0) // 2, xp.arange(X.shape[1])]
    else:
        medians = xp.sort(X, axis=0)[n_counted // 2]
    # Such values are refused when their rows are loaded.
    return xp.where(xp.isfinite(medians), medians, 0)


def inverse_cdf(xp: Any, mass: Array, levels: Array) -> Array:
    """Find where each row of ``(P, n)`` `mass` has accumulated its ``(P, L)`` `levels` in [0, 1).

    With random levels this draws positions in proportion to the mass.
    """
    n_series, length = mass.shape
    cumulative = xp.cumsum(mass, axis=1, dtype=xp.float64)
    totals = cumulative[:, -1:]
    if n_series == 1:
        return xp.searchsorted(cumulative[0, :-1], levels * totals, side="right")
    series = xp.arange(n_series)[:, None]
    cumulative /= xp.where(totals > 0, totals, 1)
    cumulative += series  # one ascending sequence, so one search serves every series
    found = xp.searchsorted(cumulative.ravel(), levels + series, side="right")
    return xp.minimum(found - series * length, length - 1)


def typical_gap(X: np.ndarray, weights: np.ndarray, n_observations: float) -> np.ndarray:
    """Estimate each column's local scale from the geometric mean gap between its quantiles.

    For a Gaussian column this is the standard deviation. Unlike that, it hardly grows with the
    distance between groups or with outliers. Ties are passed over; all ties give infinity.
    Holes are NaN.
    """
    levels, of_gaussian = _gap_levels(n_observations)
    columns = X.T.copy()
    masses = weights if (weights == weights[0]).all() else weights[columns.argsort(axis=1)]
    columns.sort(axis=1)  # holes come last
    ranks = inverse_cdf(np, masses * ~np.isnan(columns), levels)
    gaps = np.diff(np.take_along_axis(columns, np.atleast_2d(ranks), axis=1))
    n_open = (gaps > 0).sum(axis=1)
    mean_log = np.log(np.where(gaps > 0, gaps, 1)).sum(axis=1) / np.maximum(n_open, 1)
    return np.where(n_open > 0, np.exp(mean_log - of_gaussian), np.inf)


def by_columns(measure: Callable[[np.ndarray], np.ndarray], probe: Chunk) -> np.ndarray:
    """Return a number for each uncentred column of a probe on the host, a few columns at a time."""
    X = probe.block.X
    result = np.empty(X.shape[1])

    def work(columns: slice) -> None:
        result[columns] = measure(X[:, columns] + probe.offset[columns])

    run_tasks(work, list(spans(X.shape[1], len(X), CACHED_VALUES)), allowed_threads())
    return result


def probe_gap(probe: Chunk, n_observations: float) -> np.ndarray:
    """Return `typical_gap` of up to `PROBE_ROWS` rows, on the host."""
    backend = probe.backend
    if not backend.on_device:
        return by_columns(lambda X: typical_gap(X, probe.weights, n_observations), probe)
    levels, of_gaussian = _gap_levels(n_observations)
    gaps = typical_gaps(backend.xp, probe.block, len(levels) - 1)
    return backend.download(gaps) / np.exp(of_gaussian)


def _gap_levels(n_observations: float) -> tuple[np.ndarray, float]:
    """Return the levels of the quantiles, and the mean log gap between a standard Gaussian's."""
    n_gaps = int(min(MOST_GAPS, max(1, n_observations // 4)))
    levels = (np.arange(n_gaps + 1) + 0.5) / (n_gaps + 1)
    return levels, float(np.log(np.diff(ndtri(levels))).mean())
