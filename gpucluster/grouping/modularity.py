"""Partition a graph by modularity, with the Leiden algorithm (Traag, Waltman and van Eck).

At resolution r a partition is worth the sum over its groups of inside - r volume^2, where these
are the group's shares of the weight of all edges, and of all edges' ends.
"""

from collections.abc import Callable

import numpy as np
from graspologic_native import leiden_csr
from scipy.sparse import block_array, coo_array, csr_array, diags_array
from scipy.sparse.csgraph import connected_components


def partition(edges: csr_array, resolution: float, seed: int, n_rounds: int = 1) -> np.ndarray:
    """Return each node's group, numbered from 0."""
    return _partitioner(edges, seed, n_rounds)(resolution)


def ladder(edges: csr_array, resolutions: np.ndarray, seed: int) -> list[np.ndarray]:
    """Partition at falling resolutions, until no edge is cut. The first's groups stay whole."""
    cells = partition(edges, resolutions[0], seed)
    between = contracted(edges, cells)
    # The library takes no loops. A twin that only its cell links to gives the same volume.
    inside = diags_array(between.diagonal())
    twinned = block_array([[between - inside, inside / 2], [inside / 2, None]], format="csr")
    twinned.eliminate_zeros()
    at = _partitioner(twinned, seed)
    n_parts = connected_components(between, directed=False, return_labels=False)
    levels = [cells]
    for resolution in resolutions[1:]:
        if levels[-1].max() < n_parts:
            break
        levels.append(_numbered(at(resolution)[cells]))
    return levels


def contracted(edges: csr_array, cells: np.ndarray) -> csr_array:
    """Return the graph whose nodes are cells."""
    sources = cells.repeat(np.diff(edges.indptr))
    return coo_array((edges.data, (sources, cells[edges.indices])), (cells.max() + 1,) * 2).tocsr()


def _partitioner(edges: csr_array, seed: int, n_rounds: int = 1) -> Callable[[float], np.ndarray]:
    n = edges.shape[0]
    matrix = edges.indptr.astype(np.int64), edges.indices.astype(np.int32), edges.data, n

    def at(resolution: float) -> np.ndarray:
        if not edges.nnz:
            return np.arange(n)
        _, groups = leiden_csr(*matrix, resolution=resolution, iterations=n_rounds, seed=seed)
        labels = np.empty(n, np.int64)
        labels[np.fromiter(groups, np.int64)] = np.fromiter(groups.values(), np.int64)
        return _numbered(labels)

    return at


def _numbered(labels: np.ndarray) -> np.ndarray:
    return (np.bincount(labels) > 0).cumsum()[labels] - 1
