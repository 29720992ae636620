"""The size, location and scale of a data set."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtri

from gpucluster.backend import Backend
from gpucluster.backend.columns import quantile_levels
from gpucluster.backend.records import Array, Block
from gpucluster.data.reading import Reading

OFFSET_ROWS = 255
PROBE_ROWS = 4096
MOST_GAPS = 32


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


@lru_cache(maxsize=16)
def probe_positions(n_rows: int, size: int = PROBE_ROWS) -> np.ndarray:
    """Return up to `size` positions, in order, that depend on the number of rows alone."""
    if n_rows <= size:
        return np.arange(n_rows)
    # Not a regular stride, which would see only one group of a table that cycles through them.
    return np.sort(np.random.default_rng(0).choice(n_rows, size, replace=False))


def central_values(xp: Any, probe: Block, reading: Reading, *, if_needed: bool = False) -> Array:
    """Return each column's median over the rows of `probe` that have weight, to centre on.

    One outlier would drag a mean away, and centring on that would round the others together.
    `if_needed` gives zeros for complete rows that lie around the origin as they are.
    """
    X = probe.X if if_needed and probe.X.dtype == np.float32 else probe.X.astype(np.float64)
    X, n_counted = reading.rows(xp, X, np.dtype(np.float64)), len(X)
    if probe.weights is not None and (n_weighted := int((probe.weights > 0).sum())):
        X, n_counted = xp.where(probe.weights[:, None] > 0, X, xp.inf), n_weighted
    if reading.missing == "use":
        X = xp.sort(xp.where(xp.isnan(X), xp.inf, X), axis=0)
        medians = X[(xp.inf > X).sum(axis=0) // 2, xp.arange(X.shape[1])]
    else:
        # NumPy sorts with vector instructions only along an axis that is contiguous.
        X = xp.sort(np.asfortranarray(X) if xp is np else X, axis=0)
        medians = X[n_counted // 2]
        if if_needed and is_near_origin(*X[list(quantile_places(n_counted))]):
            return np.zeros(len(medians))
    # Such values are refused when their rows are loaded.
    return xp.where(xp.isfinite(medians), medians, 0)


def quantile_places(count: Any) -> tuple[Any, Any, Any]:
    """Return where 5%, half and 95% of `count` sorted values lie below."""
    return count // 20, count // 2, count - 1 - count // 20


def is_near_origin(low: np.ndarray, median: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Tell from the columns' quantiles, along the last axis, whether centring would gain little.

    It would then save a few bits of any one column, and of the rows' squared lengths.
    """
    with np.errstate(all="ignore"):
        median, ranges = median.astype(np.float64), high.astype(np.float64) - low
        each = (abs(median) <= 8 * ranges).all(axis=-1)
        return each & (2 * (median**2).sum(axis=-1) <= (ranges**2).sum(axis=-1))


def local_scales(backend: Backend, probe: Block, n_observations: float) -> np.ndarray:
    """Estimate each column's scale from the gaps between the quantiles of `PROBE_ROWS` or fewer.

    For a Gaussian column this is the standard deviation. Unlike that, it hardly grows with the
    distance between groups or with outliers. Ties are passed over; all ties give infinity.
    """
    n_gaps = int(min(MOST_GAPS, max(1, n_observations // 4)))
    of_gaussian = np.log(np.diff(ndtri(quantile_levels(n_gaps)))).mean()
    return backend.typical_gaps(probe, n_gaps) / np.exp(of_gaussian)
