"""The density below which a row is background, and belongs to no group."""

import numpy as np

from gpucluster.autocluster.merge_tree import LEAST_ROWS
from gpucluster.autocluster.tree import by_group
from gpucluster.backend.records import Array, Gaussians
from gpucluster.data import Chunk, Rows

N_POINTS = 4096
LEAST_FOR_QUARTILES = 8  # distinct rows
BACKGROUND_SHARE = 0.25  # of the rows' bounding box, that is taken to hold only background
CONTRAST = np.log(4)
FENCE = 3  # interquartile ranges above the upper quartile: Tukey's "far out"


def noise_ceilings(
    rows: Rows, mixture: Gaussians, shares: np.ndarray, owners: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return for each component its group's cost, or minus log density, above which is noise.

    A row is noise if it is far out among its group's rows. So is a row that has under four times
    the density of the background, and under a quarter of the median row's.
    A component of a stray row or two has no say, and a ceiling of minus infinity.
    """
    strays = shares * rows.summary.n_observations < LEAST_ROWS
    strays &= ~strays.all()
    groups, offset = by_group(mixture, owners, strays), rows.offset
    backend, uniforms = rows.backend, rng.random((N_POINTS, rows.n_features))

    def survey(probe: Chunk) -> list[Array]:
        X = probe.take(probe.backend.xp.flatnonzero(probe.weights))
        points = X.min(axis=0) + (X.max(axis=0) - X.min(axis=0)) * probe.backend.upload(uniforms)
        box = Chunk.load(probe.backend, points, None, offset)
        in_box = box.gaussian_rows(groups).costs.min(axis=0)
        return [probe.gaussian_rows(groups).costs, probe.weights, in_box]

    costs, weights, in_box = map(backend.download, rows.probe(survey))
    # Equal rows cost the same. Counted as often as they occur, one could be every quartile.
    costs = costs[:, weights > 0].astype(np.float64)
    least, firsts = np.unique(costs.min(axis=0), return_index=True)
    if len(least) < LEAST_FOR_QUARTILES:
        return np.full(len(owners), np.inf)
    labels, background = costs.argmin(axis=0)[firsts], np.quantile(in_box, 1 - BACKGROUND_SHARE)
    ceilings = np.full(len(groups), max(background - CONTRAST, np.median(least) + CONTRAST))
    for group in np.unique(labels):
        low, high = np.quantile(least[labels == group], [0.25, 0.75])
        ceilings[group] = min(ceilings[group], high + max(FENCE * (high - low), 2 * CONTRAST))
    return np.where(strays, -np.inf, ceilings[owners])
