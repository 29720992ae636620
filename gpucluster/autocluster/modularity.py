"""Partition a graph by modularity: Louvain's method (Blondel et al.), refined at every level.

At resolution r a partition is worth the sum over its groups of inside - r volume^2, where these
are the group's shares of the weight of all edges, and of all edges' ends. Nodes move between
groups; the groups become nodes and are partitioned in turn; and from that partition the first
nodes move again (Rotta and Noack). As in Leiden (Traag et al.), only unsettled nodes are visited.
"""

import numpy as np

from gpucluster.backend import Backend
from gpucluster.backend.graphs import Edges, Network


def ladder(
    backend: Backend, edges: Edges, resolutions: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Partition at falling resolutions. The groups of the first are micro-clusters for the rest.

    Return each node's micro-cluster, and the ``(R, K)`` groups of the micro-clusters.
    """
    (micro,) = partitions(backend, edges, resolutions[:1], seed)
    coarser = partitions(backend, backend.contract(edges, micro), resolutions[1:], seed)
    return micro, np.vstack([np.arange(coarser.shape[1], dtype=np.int32), coarser])


def partitions(backend: Backend, edges: Edges, resolutions: np.ndarray, seed: int) -> np.ndarray:
    """Return the ``(R, n)`` groups at each resolution, found as those of R copies of the graph."""
    n, size, n_copies = edges.n_nodes, len(edges.targets), len(resolutions)
    volumes = edges.matrix() @ np.ones(n)
    prices = np.outer(resolutions / (volumes.sum() or 1), volumes).ravel()
    if n_copies != 1:
        copies = np.arange(n_copies, dtype=np.int32)[:, None]
        starts = np.append(np.int32(0), edges.starts[1:] + size * copies)
        edges = Edges(
            starts, (edges.targets + n * copies).ravel(), np.tile(edges.weights, n_copies)
        )
    rng = np.random.default_rng(seed)
    labels = _louvain(backend, edges, np.tile(volumes, n_copies), prices, rng).reshape(-1, n)
    return labels - labels.min(axis=1, keepdims=True)


def _louvain(
    backend: Backend,
    edges: Edges,
    volumes: np.ndarray,
    prices: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    n = edges.n_nodes
    network = Network(edges, volumes, prices, rng.permutation(n).astype(np.int32))
    parts = _numbered(backend.move_nodes(network, np.arange(n)))
    if parts.max() + 1 == n:
        return parts
    sums = np.bincount(parts, volumes), np.bincount(parts, prices)
    groups = _louvain(backend, backend.contract(edges, parts), *sums, rng)[parts]
    return _numbered(backend.move_nodes(network, groups))


def _numbered(labels: np.ndarray) -> np.ndarray:
    return (np.bincount(labels) > 0).cumsum(dtype=np.int32)[labels] - 1
