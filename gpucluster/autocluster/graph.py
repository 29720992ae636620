"""The neighbour graph: an arc from each row to its r-th nearest, of weight 1 / r.

Ranks, unlike distances, mean the same in dense and in sparse regions, and in any dimension. So the
graphs of several views can be added, and what they share then outweighs the noise of each.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from gpucluster.autocluster.modularity import ladder
from gpucluster.backend import Backend
from gpucluster.backend.graphs import Edges

N_ARCS = 10
N_LISTED = 28  # enough to find nearly every row's arcs within half of the rows
N_VOTERS = 8
WHOLE = math.lcm(*range(1, N_VOTERS + 1))  # makes the voters' weights integers


@dataclass(frozen=True, eq=False)
class Graph:
    targets: np.ndarray  # (views, n, listed): each row's neighbours, nearest first
    broad: bool = False
    """A broad graph has all listed arcs, of weight 1 / sqrt(r). It suits large, noisy groups."""

    def __len__(self) -> int:
        return self.targets.shape[1]

    def arcs(self, members: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return every row's targets among the rows of a mask, and their falling weights."""
        n, size = len(self), self.targets.size
        k = int(
            np.clip(n // 8, 1, self.targets.shape[2] if self.broad else N_ARCS)
        )  # a small table has small groups
        places = np.arange(size, dtype=np.int32).reshape(self.targets.shape)
        if members is not None:
            places = np.sort(places + np.int32(size) * ~members[self.targets], axis=2)
        places = places[..., :k].transpose(1, 2, 0)
        weights = (places < size) / np.arange(1, k + 1)[:, None] ** (0.5 if self.broad else 1)
        return self.targets.take(places, mode="wrap").reshape(n, -1), weights.reshape(n, -1)

    def partitions(
        self,
        backend: Backend,
        resolutions: np.ndarray,
        seed: int,
        members: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the ``(R, n)`` group of every row at each of the falling resolutions.

        With a mask, its rows alone are partitioned, and every row is labelled by their votes.
        """
        targets, weights = self.arcs(members)
        if members is None:
            micro, levels = ladder(backend, symmetric(targets, weights), resolutions, seed)
            return levels.astype(np.int16)[:, micro]
        targets = np.maximum(members.cumsum() - 1, 0)[targets]
        edges = symmetric(targets[members], weights[members])
        micro, levels = ladder(backend, edges, resolutions, seed)
        return _vote(levels, micro[targets[:, :N_VOTERS]], weights[:, :N_VOTERS])


def symmetric(targets: np.ndarray, weights: np.ndarray) -> Edges:
    """Return the edges, each of which weighs the sum of its arcs."""
    n, k = targets.shape
    starts = np.arange(0, n * k + 1, k, dtype=np.int32)
    arcs = csr_array((weights.ravel(), targets.astype(np.int32).ravel(), starts), (n, n))
    return Edges.of(arcs + arcs.T)


def local_dimension(squares: np.ndarray) -> float:
    """Estimate the dimension from how squared distances grow with rank (Levina and Bickel).

    The median of the rows' own estimates is taken, as a few near copies would sink their mean.
    """
    squares = squares[(squares[:, 0] > 0) & (squares[:, -1] < np.inf)]
    growth = np.median(np.log(squares[:, -1:] / squares).sum(axis=1)) if len(squares) else 0
    # Each row's is a gamma variable, whose median is a third below its mean.
    return float(2 * (squares.shape[1] - 4 / 3) / max(growth, 1e-9))


def _vote(levels: np.ndarray, voters: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each row's label of most weight at each level, given its voters' micro-clusters."""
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
