"""The formulas of the passes, on one tile of NumPy or CuPy arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucluster.backend.records import Array, Gaussians


def differences(X: Array, points: Array) -> Array:
    """Return x - point, as ``(P, K, n, d)`` in the dtype of X, which is ``([P,] n, d)``."""
    X, points = X[..., None, :, :], points.astype(X.dtype)
    if isinstance(X, np.ndarray) and X.shape[-2] > X.shape[-1]:
        # NumPy pays for each run along the last axis in memory, so the longer axis goes there.
        return (np.ascontiguousarray(X.swapaxes(-1, -2)) - points[..., None]).swapaxes(-1, -2)
    return X - points[:, :, None, :]


def in_ranges(xp: Any, ranges: Array, span: slice) -> tuple[Array, Array]:
    """Return the ``(P, n)`` rows at these places in each range, and which of them lie within it.

    Past its end, a range repeats its last row.
    """
    rows, stops = ranges[:, :1] + xp.arange(span.start, span.stop), ranges[:, 1:]
    return xp.minimum(rows, stops - 1), rows < stops


def _whitened(z: Array, whiteners: Array) -> Array:
    """Return z W, laid out in memory as z is."""
    if z.flags.c_contiguous:
        return z @ whiteners
    return (whiteners.swapaxes(-1, -2) @ z.swapaxes(-1, -2)).swapaxes(-1, -2)


def squared_distances(xp: Any, z: Array, active: Array) -> Array:
    """Return |z|^2 as ``(P, K, n)``, infinite in unused slots."""
    return xp.where(active[:, :, None], xp.einsum("pknd,pknd->pkn", z, z), xp.inf)


def log_joint(xp: Any, z: Array, gaussians: Gaussians) -> Array:
    """Return log(weight * density) as ``(P, K, n)``, minus infinity in unused slots."""
    whiteners = gaussians.whiteners.astype(z.dtype)
    y = _whitened(z, whiteners) if gaussians.scatter == "full" else z * whiteners[:, :, None, :]
    # A row too remote for the dtype still has a finite density and a likeliest component.
    squares = xp.minimum(xp.einsum("pknd,pknd->pkn", y, y), float(xp.finfo(z.dtype).max) / 1e8)
    joint = gaussians.log_norms.astype(z.dtype)[:, :, None] - 0.5 * squares
    return xp.where(gaussians.active[:, :, None], joint, -xp.inf)


def posteriors(xp: Any, joint: Array) -> tuple[Array, Array]:
    """Return the ``(P, K, n)`` probabilities and the ``(P, n)`` log density."""
    peak = joint.max(axis=1, keepdims=True)
    relative = xp.exp(joint - peak)
    total = relative.sum(axis=1, keepdims=True)
    return relative / total, (peak + xp.log(total))[:, 0]


def memberships(xp: Any, squares: Array, m: float) -> tuple[Array, Array]:
    """Return the ``(P, K, n)`` fuzzy memberships and the ``(P, n)`` cost of each row."""
    # Ratios to the nearest centre lie in [0, 1], so no power of them overflows as m nears 1.
    nearest = squares.min(axis=1, keepdims=True)
    ratios = xp.where(squares == nearest, 1, nearest / xp.where(squares > 0, squares, 1))
    relative = ratios ** (1 / (m - 1))
    total = relative.sum(axis=1, keepdims=True)
    return relative / total, (nearest * total ** (1 - m))[:, 0]


def whiten_by_halves(
    xp: Any, whiten: Callable[[Array, Array], Array], covariances: Array, least_pivots: Array
) -> Array:
    """Factor covariances, given a function that factors those of half the size.

    With U whitening the first block and B = U' C12, the rest has covariance C22 - B'B, whitened
    by V, and W = [[U, -U B V], [0, V]].
    """
    half = covariances.shape[-1] // 2
    head, tail = slice(None, half), slice(half, None)
    U = whiten(covariances[..., head, head], least_pivots[..., head])
    B = U.swapaxes(-1, -2) @ covariances[..., head, tail]
    V = whiten(covariances[..., tail, tail] - B.swapaxes(-1, -2) @ B, least_pivots[..., tail])
    W = xp.zeros(covariances.shape)
    W[..., head, head], W[..., head, tail], W[..., tail, tail] = U, -(U @ B @ V), V
    return W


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
