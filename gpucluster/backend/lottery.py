"""The one step of importance sampling that visits every row. `data.sampling` has the method."""

from dataclasses import dataclass

import numpy as np

from gpucluster.backend.records import Array, Record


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
    positions, remote = np.arange(start, start + len(costs)), remoteness(costs, weights)
    if weights is None:
        bulk = np.full(len(costs), odds.per_weight + odds.per_row)
    else:
        bulk = weights.astype(np.float64) * odds.per_weight + (weights > 0) * odds.per_row
    bulk[: max(0, odds.n_certain - start)] = 1
    roots = np.sqrt(np.maximum(_uniforms(positions, odds.key) - bulk, 0))
    kept = np.flatnonzero((roots == 0) | (remote > odds.least_threshold * roots))
    roots, remote = roots[kept], remote[kept]
    priorities = np.where(roots > 0, remote / np.where(roots > 0, roots, 1), np.inf)
    return Candidates(positions[kept], priorities, bulk[kept], remote)


def _uniforms(positions: np.ndarray, key: int) -> np.ndarray:
    """Return a number in (0, 1] for each position.

    Steps of the golden ratio cover the interval more evenly than independent draws.
    """
    turns = (positions.astype(np.uint64) + np.uint64(key)) * np.uint64(0x9E3779B97F4A7C15)
    return ((turns >> np.uint64(11)).astype(np.int64) + 1) * 2.0**-53
