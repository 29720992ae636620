"""The cheapest assignment of rows to centres within size limits, from prices that nearly give it.

This is the transportation problem, solved by successive shortest paths on the graph of clusters
(Tokuyama and Nakano). An edge's length is the least that a row of one cluster loses by going to the
other, prices included. Each round changes the prices by the lengths of the shortest paths, which
makes those paths free, and passes rows along them. So every row stays with its cheapest centre.
"""

from dataclasses import dataclass
from functools import partial
from itertools import cycle, pairwise
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from gpucluster.backend.records import Array
from gpucluster.data import Chunk
from gpucluster.solvers.sizes.clusters import Clusters
from gpucluster.solvers.sizes.prices import Limits

SINGLE_MOVES = 16
"""While a cluster is further than this from its limit, rows are passed on several at a time. That
bounds the rounds where rows are tied, but may leave a few with a dearer centre than they need."""

Moves: TypeAlias = dict[int, list[tuple[int, int]]]
"""For each cluster that gives rows away: the clusters that take them, and how many each takes."""


@dataclass(frozen=True)
class Side:
    """Filling the small clusters is draining the large ones with every sign and edge reversed."""

    sign: int
    least: int
    most: int

    def surplus(self, sizes: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """Return the rows that each cluster has too many. A subsidised one must be least."""
        return self.sign * sizes - np.where(self.sign * prices < 0, self.least, self.most)


def transport(clusters: Clusters, points: np.ndarray, prices: np.ndarray, limits: Limits) -> None:
    """Bring the clusters within the limits, and `prices` to match, in place.

    Each row starts with its cheapest centre.
    """
    K, sizes = len(points), clusters.sizes
    sides = Side(1, limits.least, limits.most), Side(-1, -limits.most, -limits.least)
    losses = np.full((K, K), np.nan)  # until they are needed
    for side in cycle(sides):
        if all(each.surplus(sizes, prices).max() <= 0 for each in sides):
            return
        if side.surplus(sizes, prices).max() <= 0:
            continue
        wanted = np.isnan(losses)
        # No path leads on from a cluster with room, so most edges are never measured.
        (wanted if side.sign > 0 else wanted.T)[side.surplus(sizes, prices) < 0] = False
        _measure(losses, wanted, clusters, points)
        distances, following = _paths(side, losses, sizes, prices)
        prices += side.sign * distances
        moves = _moves(side, distances, following, sizes, prices)
        _make(moves, clusters, points)
        losses[[*moves, *(taker for takers in moves.values() for taker, _ in takers)]] = np.nan


def _measure(
    losses: np.ndarray, wanted: np.ndarray, clusters: Clusters, points: np.ndarray
) -> None:
    """Find for the wanted pairs the least that a row of the first loses by going to the second."""
    givers = np.flatnonzero(wanted.any(axis=1)).tolist()
    targets = {giver: np.flatnonzero(wanted[giver]) for giver in givers}
    for giver, runs in clusters.each(partial(_least_losses, points, targets), targets).items():
        losses[giver, targets[giver]] = np.min(list(map(clusters.rows.backend.download, runs)), 0)


def _least_losses(points: np.ndarray, targets: dict, giver: int, chunk: Chunk) -> Array:
    some = points[[giver, *targets[giver].tolist()]]
    costs = (tile.squared_distances(some) for tile in chunk.tiles(len(some)))
    return chunk.backend.xp.stack([(c[1:] - c[0]).min(axis=1) for c in costs]).min(axis=0)


def _paths(
    side: Side, losses: np.ndarray, sizes: np.ndarray, prices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cluster's distance to one with room, and the next on the way; at the end, K.

    A subsidised cluster has room too, at the distance that ends its subsidy.
    """
    K, surplus = len(sizes), side.surplus(sizes, prices)
    lengths = np.empty((K + 1, K))
    np.add(losses, prices - prices[:, None], out=lengths[:K].T if side.sign > 0 else lengths[:K])
    to_room = np.where(side.sign * sizes < side.most, -side.sign * prices, np.inf)
    lengths[K] = np.where(surplus < 0, 0, to_room)
    lengths = np.where(np.isnan(lengths), np.inf, np.maximum(lengths, 0))
    # No path to a cluster with a surplus is longer than the direct one.
    direct = (lengths[K, :, None] + lengths[:K, surplus > 0]).min(axis=0)
    edges = np.flatnonzero(lengths <= direct.max())
    starts = np.searchsorted(edges, np.arange(K + 2) * K)
    graph = csr_array((lengths.ravel()[edges], edges % K, starts), (K + 1, K + 1))
    distances, following = dijkstra(graph, indices=K, return_predecessors=True)
    return np.minimum(distances[:K], distances[:K][surplus > 0].max()), following


def _moves(
    side: Side, distances: np.ndarray, following: np.ndarray, sizes: np.ndarray, prices: np.ndarray
) -> Moves:
    """Send the surpluses along their paths, the shortest first, while the clusters on them can."""
    surplus, moves = side.surplus(sizes, prices), Moves()
    spare = np.minimum(sizes, -(-surplus.max() // SINGLE_MOVES))
    for start in sorted(np.flatnonzero(surplus > 0).tolist(), key=distances.__getitem__):
        path = [start]
        while following[path[-1]] < len(sizes):
            path.append(following[path[-1]])
        end, path = path[-1], path[:: side.sign]
        amount = min(surplus[start], -surplus[end], *spare[path[:-1]])
        if amount > 0:
            surplus[end] += amount
            spare[path[:-1]] -= amount
            for giver, taker in pairwise(path):
                moves.setdefault(giver, []).append((taker, amount))
    return moves


def _make(moves: Moves, clusters: Clusters, points: np.ndarray) -> None:
    """For each move, take the rows that lose least by it."""
    chosen = []
    for giver, runs in clusters.each(partial(_losses, points, moves), moves).items():
        losses = np.hstack([clusters.rows.backend.download(run) for run in runs])
        for (taker, amount), own in zip(moves[giver], losses, strict=True):
            best = np.argpartition(own, amount - 1)[:amount]
            losses[:, best] = np.inf
            chosen.append((clusters.members[giver][best], giver, taker))
    for move in chosen:
        clusters.move(*move)


def _losses(points: np.ndarray, moves: Moves, giver: int, chunk: Chunk) -> Array:
    costs = chunk.squared_distances(points[[giver, *(taker for taker, _ in moves[giver])]])
    return costs[1:] - costs[0]
