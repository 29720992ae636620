"""The one step of importance sampling that visits every row. `data.sampling` has the method."""

from dataclasses import dataclass

import numpy as np

from gpucluster.backend.memory import spans
from gpucluster.backend.records import Array, Record

PIECE_ROWS = 16_000
"""Larger temporaries come fresh from the system, which takes longer than the arithmetic."""


@dataclass(frozen=True)
class Odds:
    """What decides each row's draw. It does not depend on how the rows are chunked."""

    least_threshold: float
    per_weight: float
    per_row: float
    n_certain: int  # rows at the start that are drawn whatever their weight
    key: int  # under 2^62


@dataclass(frozen=True, eq=False)
class Candidates(Record):
    """Rows that may be drawn, in order: each is if its priority is above the final threshold."""

    positions: Array
    priorities: Array  # infinite if the bulk term alone draws it
    bulk: Array
    remoteness: Array


def remoteness(costs: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    costs = costs.astype(np.float64)
    return costs if weights is None else costs * np.sqrt(weights, dtype=np.float64)


def candidates(costs: np.ndarray, weights: np.ndarray | None, start: int, odds: Odds) -> Candidates:
    first, *rest = (
        _of_piece(costs[rows], None if weights is None else weights[rows], start + rows.start, odds)
        for rows in spans(len(costs), 1, PIECE_ROWS)
    )
    return first.map(lambda *arrays: np.concatenate(arrays), *rest)


def _of_piece(costs: np.ndarray, weights: np.ndarray | None, start: int, odds: Odds) -> Candidates:
    remote = remoteness(costs, weights)
    if weights is None:
        bulk = np.full(len(costs), odds.per_weight + odds.per_row)
    else:
        bulk = weights.astype(np.float64) * odds.per_weight + (weights > 0) * odds.per_row
    bulk[: max(0, odds.n_certain - start)] = 1
    roots = _uniforms(start, len(costs), odds.key)
    roots -= bulk
    np.sqrt(np.maximum(roots, 0, out=roots), out=roots)
    kept = np.flatnonzero((roots == 0) | (remote > odds.least_threshold * roots))
    roots, remote = roots[kept], remote[kept]
    priorities = np.where(roots > 0, remote / np.where(roots > 0, roots, 1), np.inf)
    return Candidates(start + kept, priorities, bulk[kept], remote)


def _uniforms(start: int, count: int, key: int) -> np.ndarray:
    """Return a number in (0, 1] for each of `count` positions from `start` on.

    Steps of the golden ratio cover the interval more evenly than independent draws.
    """
    turns = np.arange(start + key, start + key + count, dtype=np.uint64)
    turns *= np.uint64(0x9E3779B97F4A7C15)
    turns >>= np.uint64(11)
    turns += np.uint64(1)
    return turns.view(np.int64) * 2.0**-53
