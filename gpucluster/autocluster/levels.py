"""Partition some of a graph's rows at every resolution, and let them vote for the others."""

import math

import numpy as np

from gpucluster.autocluster.graph import Graph, symmetric
from gpucluster.autocluster.modularity import ladder
from gpucluster.backend.graphs import Edges

FINEST = (160, 1_280, 5_120, 20_480), (4, 32, 32, 128)
"""For so many rows, the first resolution. Its groups have about ten rows, or thirty of many."""
COARSEST = -13  # power of two, at which hardly an edge is cut
N_VOTERS = 8
WHOLE = math.lcm(*range(1, N_VOTERS + 1))  # makes their weights integers


def resolutions_for(n_rows: int) -> np.ndarray:
    return 2.0 ** np.arange(np.log2(np.interp(n_rows, *FINEST)).round(), COARSEST - 1, -1)


def levels_of(graph: Graph, members: np.ndarray, seed: int) -> np.ndarray:
    """Return the ``(R, n)`` group of every row, from the graph among the rows of a mask."""
    targets, weights = graph.arcs(members)
    targets = np.maximum(members.cumsum() - 1, 0)[targets]
    edges = Edges.of(symmetric(targets[members], weights[members]))
    cells, levels = ladder(graph.backend, edges, resolutions_for(len(graph)), seed)
    return _vote(levels, cells[targets[:, :N_VOTERS]], weights[:, :N_VOTERS])


def _vote(levels: np.ndarray, voters: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each row's label of most weight at each level, given its voters' cells."""
    changed = np.r_[True, (levels[1:] != levels[:-1]).any(axis=1)]
    ballots = levels[changed].astype(np.int16).take(voters.T, axis=1)  # (levels, voters, rows)
    says = (WHOLE * weights.T).round().astype(np.int16, order="C")
    winners, most = ballots[:, 0].copy(), np.int16(0)
    for first in range(len(says)):
        ballot = ballots[:, first]
        agreeing = (ballots[:, first:] == ballot[:, None]) * says[first:]
        support = agreeing.sum(axis=1, dtype=np.int16)
        winners += (ballot - winners) * (support > most)
        most = np.maximum(most, support)
    return winners[changed.cumsum() - 1]
