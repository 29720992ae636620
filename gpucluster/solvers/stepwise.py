"""Move a model towards one more batch of rows, when the earlier batches are gone."""

from dataclasses import replace

import numpy as np

from gpucluster.backend.missing.sums import cell_counts
from gpucluster.backend.records import Centres, Moments
from gpucluster.backend.states import Mixtures, Progress, Smoothing
from gpucluster.backend.updates import TINY, maximise
from gpucluster.data import Rows
from gpucluster.solvers.covariance import CovarianceRule
from gpucluster.solvers.em import em_step
from gpucluster.solvers.reseeding import worst_rows
from gpucluster.solvers.sphere import directions


def running_means(
    rows: Rows, centres: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add the rows to the ``(K, d)`` means of `counts` earlier rows, and return both anew.

    Each centre stays the mean of all rows that were ever assigned to it (MacQueen). One that
    has had none first moves to a row that is far from the others. Once rows have lacked values,
    `counts` has a column for each feature.
    """
    download, active = rows.backend.download, np.ones((1, len(counts)), bool)
    counts = counts.reshape(len(counts), -1)
    (empty,) = np.nonzero(~counts.any(axis=1))
    if len(empty):
        far = worst_rows(rows, Centres(centres[None], active), len(empty)).map(download)
        points, centres = far.points[far.costs > 0], centres.copy()
        centres[empty[: len(points)]] = points
    points = directions(np, centres, centres) if rows.reading.spherical else centres
    batch = Centres(points[None], active)
    sums = rows.reduce(lambda chunk: chunk.assign(batch)).map(download)  # of observed values alone
    first, totals = (
        sums.moments.first[0] + counts * (centres - points),
        cell_counts(sums)[0] + counts,
    )
    return points + first / np.maximum(totals, TINY), totals


def stepwise_em(rows: Rows, before: Mixtures, rule: CovarianceRule, step: float) -> Progress:
    """Move the sufficient statistics a share `step` of the way to those of the rows.

    This is the online EM of Cappé and Moulines. A mixture holds its own statistics, so nothing
    else is carried from batch to batch. It takes and returns mixtures on the host.
    """
    batch = em_step(rows, before.map(rows.backend.upload), rule).map(rows.backend.download)
    centres = Centres(before.means, before.active)
    blend = _moments(before, centres, 1 - step) + _moments(batch.mixtures, centres, step)
    # Both mixtures hold the floor already, and so does their blend.
    bare = Smoothing(0.0, 0.0, shared=rule.kind.shared, isotropic=rule.kind.isotropic)
    return replace(batch, mixtures=maximise(np, centres, blend, bare))


def _moments(mixtures: Mixtures, centres: Centres, weight: float) -> Moments:
    """Return the moments about `centres` of so much `weight` drawn from the mixtures."""
    counts, z = weight * mixtures.weights, mixtures.means - centres.points
    if mixtures.covariances.ndim == 4:
        second = counts[..., None, None] * (mixtures.covariances + z[..., None] * z[..., None, :])
    else:
        second = counts[..., None] * (mixtures.covariances + z**2)
    return Moments(counts, counts[..., None] * z, second)
