"""The two steps of Louvain's method: move a graph's nodes between groups, and make groups nodes.

A node has another turn only after a neighbour has moved away from it (Ozaki, Tezuka and Inaba).
Each move depends on the last, so this is work for the host, whatever the backend.
"""

import numpy as np
from scipy.sparse import csr_array

from gpucluster.backend.interface import Backend
from gpucluster.backend.network import LEAST_GAIN, Edges, Network


def regrouped(backend: Backend, network: Network, labels: np.ndarray) -> np.ndarray:
    """Move each node to the neighbouring group that raises modularity most, until none gains."""
    if backend.name == "numpy":
        return np.array(_move_nodes(network, labels.tolist()))
    from gpucluster.backend.simd import regrouping  # which loads the compiler

    return regrouping.regrouped(network, labels)


def contracted(backend: Backend, edges: Edges, cells: np.ndarray) -> Edges:
    """Return the graph whose nodes are cells."""
    n, n_cells = len(cells), int(cells.max()) + 1
    if backend.name == "numpy":
        to_cells = csr_array((edges.weights, cells[edges.targets], edges.starts), (n, n_cells))
        members = (
            np.ones(n),
            np.argsort(cells, kind="stable"),
            np.r_[0, np.bincount(cells).cumsum()],
        )
        return Edges.of(csr_array(members, (n_cells, n)) @ to_cells)
    from gpucluster.backend.simd import regrouping

    return regrouping.contracted(edges, cells, n_cells)


def _move_nodes(network: Network, labels: list[int]) -> list[int]:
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
    return labels
