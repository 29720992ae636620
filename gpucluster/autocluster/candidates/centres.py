"""Ward's tree at many sizes, and k-means from each of its cuts."""

import numpy as np
from scipy.cluster.hierarchy import linkage

from gpucluster.autocluster.labels import group_means, in_one_sequence, numbered
from gpucluster.autocluster.tree import cut_tree
from gpucluster.backend import Backend
from gpucluster.backend.records import Centres
from gpucluster.data import Chunk, ResidentRows
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import lloyd

SIZES = np.array([2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 19, 24, 30, 40, 55, 75, 100])
N_GAPS = 4  # more sizes, where the tree's heights jump most
WARD_ROWS = 1000  # the other rows go with the nearest of these


def by_ward(
    backend: Backend, Z: np.ndarray, size: int | None, rng: np.random.Generator
) -> np.ndarray:
    """Return cuts of Ward's tree. One has the `size` that is asked for."""
    leaves = Z[np.sort(rng.permutation(len(Z))[: max(WARD_ROWS, 2 * (size or 0))])]
    tree = linkage(leaves, "ward")
    heights = tree[::-1, 2][: len(tree) // 2] + 1e-9 * (tree[-1, 2] or 1)
    at_gaps = 2 + np.argsort(heights[1:] / heights[:-1], kind="stable")[:N_GAPS]
    sizes = np.unique([*SIZES[len(Z) / 4 >= SIZES], *at_gaps, size or 2])
    nearest = backend.nearest_rows(leaves, 1, Z).positions[:, 0]
    return np.array([numbered(cut_tree(tree, k)[nearest]) for k in sizes])


def by_kmeans(backend: Backend, Z: np.ndarray, starts: np.ndarray) -> np.ndarray:
    rows = as_rows(backend, Z)
    centres = lloyd(rows, centres_of(starts, Z), Schedule(20, 1e-4)).state
    return rows.chunk.assign_rows(centres).labels


def as_rows(backend: Backend, Z: np.ndarray) -> ResidentRows:
    origin = np.zeros(Z.shape[1], Z.dtype)
    return ResidentRows(Chunk.load(backend, Z, None, origin), origin)


def centres_of(population: np.ndarray, Z: np.ndarray) -> Centres:
    """Return the groups' means, as one population of models."""
    active = np.arange(population.max() + 1) <= population.max(axis=1, keepdims=True)
    points = np.zeros((*active.shape, Z.shape[1]))
    points[active] = group_means(in_one_sequence(population)[0], Z)
    return Centres(points, active)
