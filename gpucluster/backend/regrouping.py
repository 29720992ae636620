"""Move a graph's nodes, one at a time, to the neighbouring group that raises modularity most.

A node has another turn only after a neighbour has moved away from it (Ozaki, Tezuka and Inaba).
Each move depends on the last, so this is work for the host, whatever the backend.
"""

import numpy as np

from gpucluster.backend.interface import Backend
from gpucluster.backend.network import LEAST_GAIN, Network


def regrouped(backend: Backend, network: Network, labels: np.ndarray) -> np.ndarray:
    """Return each node's group once none gains by a move, starting from `labels`."""
    if backend.name == "numpy":
        return np.array(_move_nodes(network, labels.tolist()))
    from gpucluster.backend.simd import regrouping  # which loads the compiler

    return regrouping.regrouped(network, labels)


def _move_nodes(network: Network, labels: list[int]) -> list[int]:
    starts, targets, weights, volumes, prices, order = (array.tolist() for array in network)
    totals = np.bincount(labels, volumes, len(labels)).tolist()
    arcs = list(zip(targets, weights, strict=True))
    edges = [
        [arc for arc in arcs[starts[i] : starts[i + 1]] if arc[0] != i] for i in range(len(order))
    ]
    settled, moved = [False] * len(labels), True
    while moved:
        moved = False
        for node in order:
            if settled[node]:
                continue
            own, price = labels[node], prices[node]
            totals[own] -= volumes[node]
            links = {own: 0.0}
            for other, weight in edges[node]:
                group = labels[other]
                links[group] = links[group] + weight if group in links else weight
            best, most = own, links[own] - price * totals[own] + LEAST_GAIN * volumes[node]
            for group, link in links.items():
                if (gain := link - price * totals[group]) > most:
                    best, most = group, gain
            labels[node] = best
            totals[best] += volumes[node]
            if best != own:
                moved = True
                for other, _ in edges[node]:
                    if labels[other] != best:
                        settled[other] = False
            settled[node] = True
    return labels
