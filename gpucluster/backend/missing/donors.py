"""Turn incomplete rows into whole points, before there is a model to fill them."""

from typing import Any

import numpy as np

from gpucluster.backend.memory import Memory, spans
from gpucluster.backend.records import Array

N_DONORS, N_ASKED = 256, 16


def with_borrowed_cells(backend: Memory, rows: Array, X: Array) -> Array:
    """Fill each missing value of ``(..., d)`` rows from a row of X nearby that has it.

    A seed that is filled with medians could lie between groups, and keep them together. So the
    median is used only for a value that no donor nearby has. X is centred, so that is zero.
    """
    xp, (n, d) = backend.xp, X.shape
    donors = X[backend.upload(np.random.default_rng(0).choice(n, min(n, N_DONORS), replace=False))]
    known, points = _zeroed(xp, donors), rows.reshape(-1, d).copy()
    # A donor's own missing value is as far away as a random one of its column, not as the median.
    missing = xp.isnan(donors)
    spreads = (known**2).sum(axis=0) / xp.maximum((~missing).sum(axis=0), 1)
    expected_squares = xp.where(missing, spreads, known**2)
    for span in spans(len(points), N_DONORS + N_ASKED * d, backend.tile_values()):
        some = points[span]
        # The squared distances over each row's observed values, less its own squared length.
        squares = xp.einsum("nd,md->nm", (~xp.isnan(some)).astype(np.float64), expected_squares)
        squares -= 2 * xp.einsum("nd,md->nm", _zeroed(xp, some), known)
        offers = donors[xp.argsort(squares, axis=1)[:, :N_ASKED]]
        first = xp.take_along_axis(offers, xp.isnan(offers).argmin(axis=1)[:, None], axis=1)[:, 0]
        points[span] = xp.where(xp.isnan(some), _zeroed(xp, first), some)
    return points.reshape(rows.shape)


def _zeroed(xp: Any, X: Array) -> Array:
    return xp.where(xp.isnan(X), 0, X).astype(np.float64)
