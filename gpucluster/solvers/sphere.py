"""Centres of unit length, for rows that count by direction (spherical k-means).

Between unit vectors |x - c|^2 = 2 (1 - cos), so the nearest centre is the most similar one, and
the best centre for a cluster is the direction of its mean.
"""

from typing import Any

from gpucluster.backend.records import Array


def directions(xp: Any, points: Array, otherwise: Array) -> Array:
    """Return ``(..., d)`` `points` at unit length, and `otherwise` for those that have none."""
    lengths = xp.sqrt((points * points).sum(axis=-1, keepdims=True))
    return xp.where(lengths > 0, points / xp.where(lengths > 0, lengths, 1), otherwise)
