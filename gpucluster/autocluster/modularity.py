"""Partition a graph by modularity: Louvain's method (Blondel et al.), refined at every level.

At resolution r a partition is worth the sum over its groups of inside - r volume^2, where these
are the group's shares of the weight of all edges, and of all edges' ends. Nodes move between
groups; the groups become nodes and are partitioned in turn; and from that partition the first
nodes move again (Rotta and Noack).
"""

import numpy as np

from gpucluster.backend import Backend
from gpucluster.backend.graphs import Edges, Network

LOW = 0.1
"""Below this resolution only thin necks are cut, which resolution 1 cuts as well."""


def partition(backend: Backend, edges: Edges, resolution: float, seed: int) -> np.ndarray:
    """Return each node's group, numbered from 0."""
    return partitions(backend, edges, np.array([resolution]), seed)[0]


def ladder(
    backend: Backend, edges: Edges, resolutions: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Partition at falling resolutions, from above 1 to below `LOW`.

    Return each node's cell, which is its group at the first, and the ``(R, K)`` groups of cells.
    """
    cells = partition(backend, edges, resolutions[0], seed)
    edges, low = backend.contract(edges, cells), resolutions < LOW
    finer = partitions(backend, edges, resolutions[~low][1:], seed)
    levels = np.vstack([np.arange(edges.n_nodes, dtype=np.int32), finer])
    parts = levels[(resolutions >= 1).sum() - 1]
    coarser = partitions(backend, backend.contract(edges, parts), resolutions[low], seed)
    return cells, np.vstack([levels, coarser[:, parts]])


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
    cells = _numbered(backend.move_nodes(network, np.arange(n)))
    if cells.max() + 1 == n:
        return cells
    sums = np.bincount(cells, volumes), np.bincount(cells, prices)
    groups = _louvain(backend, backend.contract(edges, cells), *sums, rng)[cells]
    return _numbered(backend.move_nodes(network, groups))


def _numbered(labels: np.ndarray) -> np.ndarray:
    return (np.bincount(labels) > 0).cumsum(dtype=np.int32)[labels] - 1
