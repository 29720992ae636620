"""Turn rows with holes into whole points, before there is a model to fill them."""

from typing import Any

import numpy as np

from gpucluster.backend.memory import Memory, spans
from gpucluster.backend.records import Array

N_DONORS, N_ASKED = 256, 16


def with_borrowed_cells(backend: Memory, rows: Array, X: Array) -> Array:
    """Fill each hole of ``(..., d)`` rows from the nearest of some rows of X that has the cell.

    With the median in its holes, a seed could lie between groups, and keep them together. That
    is left for a cell that no donor nearby has: X is centred, so such a hole becomes zero.
    """
    xp, (n, d) = backend.xp, X.shape
    donors = X[backend.upload(np.random.default_rng(0).choice(n, min(n, N_DONORS), replace=False))]
    known, points = _zeroed(xp, donors), rows.reshape(-1, d).copy()
    # A donor's own hole is as far away as a random cell of its column, not as the median.
    holes = xp.isnan(donors)
    spreads = (known**2).sum(axis=0) / xp.maximum((~holes).sum(axis=0), 1)
    expected_squares = xp.where(holes, spreads, known**2)
    for span in spans(len(points), N_DONORS + N_ASKED * d, backend.tile_values()):
        some = points[span]
        # The squared distances over each row's observed cells, less its own squared length.
        squares = xp.einsum("nd,md->nm", (~xp.isnan(some)).astype(np.float64), expected_squares)
        squares -= 2 * xp.einsum("nd,md->nm", _zeroed(xp, some), known)
        offers = donors[xp.argsort(squares, axis=1)[:, :N_ASKED]]
        first = xp.take_along_axis(offers, xp.isnan(offers).argmin(axis=1)[:, None], axis=1)[:, 0]
        points[span] = xp.where(xp.isnan(some), _zeroed(xp, first), some)
    return points.reshape(rows.shape)


def _zeroed(xp: Any, X: Array) -> Array:
    return xp.where(xp.isnan(X), 0, X).astype(np.float64)
