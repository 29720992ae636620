"""The two steps of Louvain's method: move a graph's nodes between groups, and make groups nodes.

A node has another turn only after a neighbour has moved away from it (Ozaki, Tezuka and Inaba).
Each move depends on the last, so this is work for the host, whatever the backend.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

LEAST_GAIN = 1e-9  # of a node's volume, so that rounding cannot move it to and fro


class Edges(NamedTuple):
    """A symmetric sparse matrix by rows. Making one of SciPy's takes longer than most steps."""

    starts: Any  # (n + 1,) int32
    targets: Any  # int32
    weights: Any  # float64, not negative

    @classmethod
    def of(cls, matrix: csr_array) -> Self:
        starts, targets = (np.asarray(each, np.int32) for each in (matrix.indptr, matrix.indices))
        return cls(starts, targets, np.asarray(matrix.data, np.float64))

    @property
    def n_nodes(self) -> int:
        return len(self.starts) - 1

    def matrix(self) -> csr_array:
        return csr_array((self.weights, self.targets, self.starts), (self.n_nodes,) * 2)


class Network(NamedTuple):
    """Edges, and what modularity needs of each node."""

    edges: Edges
    volumes: Any  # (n,) the weight of a node's edges
    prices: Any  # (n,) what a node pays for each unit of volume in its group
    order: Any  # (n,) int32: in which nodes take their turns


def contract(edges: Edges, labels: np.ndarray) -> Edges:
    n, n_groups = len(labels), int(labels.max()) + 1
    to_groups = csr_array((edges.weights, labels[edges.targets], edges.starts), (n, n_groups))
    members = np.ones(n), np.argsort(labels, kind="stable"), np.r_[0, np.bincount(labels).cumsum()]
    return Edges.of(csr_array(members, (n_groups, n)) @ to_groups)


def move_nodes(network: Network, start: np.ndarray) -> np.ndarray:
    labels = start.tolist()
    starts, targets, weights = network.edges
    outward = targets != np.arange(len(labels)).repeat(np.diff(starts))
    starts = np.r_[0, outward.cumsum()][starts].tolist()
    targets, weights = targets[outward].tolist(), weights[outward].tolist()
    volumes, prices, order = (array.tolist() for array in network[1:])
    totals = np.bincount(labels, volumes, len(labels)).tolist()
    settled, moved = [False] * len(labels), True
    while moved:
        moved = False
        for node in order:
            if settled[node]:
                continue
            own, price, edges = labels[node], prices[node], range(starts[node], starts[node + 1])
            totals[own] -= volumes[node]
            links = {own: 0.0}
            for edge in edges:
                group = labels[targets[edge]]
                links[group] = links[group] + weights[edge] if group in links else weights[edge]
            best, most = own, links[own] - price * totals[own] + LEAST_GAIN * volumes[node]
            for group, link in links.items():
                if (gain := link - price * totals[group]) > most:
                    best, most = group, gain
            labels[node] = best
            totals[best] += volumes[node]
            if best != own:
                moved = True
                for other in targets[edges.start : edges.stop]:
                    if labels[other] != best:
                        settled[other] = False
            settled[node] = True
    return np.array(labels)
