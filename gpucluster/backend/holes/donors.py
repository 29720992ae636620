"""Turn rows with holes into whole points, before there is a model to fill them."""

import numpy as np

from gpucluster.backend.interface import Backend
from gpucluster.backend.records import Array
from gpucluster.backend.tensor import spans

N_DONORS = 256


def with_borrowed_cells(backend: Backend, rows: Array, X: Array) -> Array:
    """Fill each hole of ``(..., d)`` rows from the nearest of some rows of X that has the cell.

    With the median in its holes, a seed could lie between groups, and keep them together. That
    is left for a column that no donor has: X is centred, so such a hole becomes zero.
    """
    xp, (n, d) = backend.xp, X.shape
    donors = X[backend.upload(np.random.default_rng(0).choice(n, min(n, N_DONORS), replace=False))]
    lacking, points = xp.isnan(donors), rows.reshape(-1, d).copy()
    donors = xp.where(lacking, 0, donors)
    for span in spans(len(points), donors.size, backend.tile_values()):
        some = points[span]
        squares = xp.fmax((some[:, None] - donors) ** 2, 0).sum(axis=2, keepdims=True)
        nearest = xp.where(lacking, xp.inf, squares).argmin(axis=1)
        points[span] = xp.where(xp.isnan(some), donors[nearest, xp.arange(d)], some)
    return points.reshape(rows.shape)
