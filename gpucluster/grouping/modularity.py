"""Partition a graph by modularity: Louvain's method (Blondel et al.), refined at every level.

At resolution r a partition is worth the sum over its groups of inside - r volume^2, where these
are the group's shares of the weight of all edges, and of all edges' ends. Nodes move between
groups; the groups become nodes and are partitioned in turn; and from that partition the first
nodes move again (Rotta and Noack).
"""

import numpy as np
from scipy.sparse import csr_array

from gpucluster.backend import Backend
from gpucluster.backend.network import Network
from gpucluster.backend.regrouping import regrouped

LOW = 0.1
"""Below this resolution only thin necks are cut, which resolution 1 cuts as well."""


def partition(backend: Backend, edges: csr_array, resolution: float, seed: int) -> np.ndarray:
    """Return each node's group, numbered from 0."""
    return partitions(backend, edges, np.array([resolution]), seed)[0]


def ladder(
    backend: Backend, edges: csr_array, resolutions: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Partition at falling resolutions, from above 1 to below `LOW`.

    Return each node's cell, which is its group at the first, and the ``(R, K)`` groups of cells.
    """
    cells = partition(backend, edges, resolutions[0], seed)
    edges, low = contracted(edges, cells), resolutions < LOW
    finer = partitions(backend, edges, resolutions[~low][1:], seed)
    levels = np.vstack([np.arange(edges.shape[0], dtype=np.int32), finer])
    parts = levels[(resolutions >= 1).sum() - 1]
    coarser = partitions(backend, contracted(edges, parts), resolutions[low], seed)
    return cells, np.vstack([levels, coarser[:, parts]])


def contracted(edges: csr_array, cells: np.ndarray) -> csr_array:
    """Return the graph whose nodes are cells."""
    n, n_cells = len(cells), int(cells.max()) + 1
    to_cells = csr_array((edges.data, cells[edges.indices], edges.indptr), (n, n_cells))
    starts = np.r_[0, np.bincount(cells).cumsum()].astype(np.int32)
    members = np.argsort(cells, kind="stable").astype(np.int32)
    return csr_array((np.ones(n), members, starts), (n_cells, n)) @ to_cells


def partitions(
    backend: Backend, edges: csr_array, resolutions: np.ndarray, seed: int
) -> np.ndarray:
    """Return the ``(R, n)`` groups at each resolution, found as those of R copies of the graph."""
    n, copies = edges.shape[0], np.arange(len(resolutions), dtype=np.int32)[:, None]
    volumes = edges @ np.ones(n)
    prices = np.outer(resolutions / (volumes.sum() or 1), volumes).ravel()
    starts = np.append(edges.indptr[:-1] + edges.nnz * copies, edges.nnz * len(copies))
    whole = np.tile(edges.data, len(copies)), (edges.indices + n * copies).ravel(), starts
    edges = csr_array(whole, (len(prices),) * 2)
    rng = np.random.default_rng(seed)
    labels = _louvain(backend, edges, np.tile(volumes, len(copies)), prices, rng).reshape(-1, n)
    return labels - labels.min(axis=1, keepdims=True)


def _louvain(
    backend: Backend,
    edges: csr_array,
    volumes: np.ndarray,
    prices: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    n = len(volumes)
    starts, targets, order = (
        np.asarray(each, np.int32) for each in (edges.indptr, edges.indices, rng.permutation(n))
    )
    network = Network(starts, targets, edges.data, volumes, prices, order)
    cells = _numbered(regrouped(backend, network, np.arange(n)))
    if cells.max() + 1 == n:
        return cells
    sums = np.bincount(cells, volumes), np.bincount(cells, prices)
    groups = _louvain(backend, contracted(edges, cells), *sums, rng)[cells]
    return _numbered(regrouped(backend, network, groups))


def _numbered(labels: np.ndarray) -> np.ndarray:
    return (np.bincount(labels) > 0).cumsum(dtype=np.int32)[labels] - 1
