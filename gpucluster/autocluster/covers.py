"""Each kind of evidence as one kind of result: a mixture, a tree over it, and a cut."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import linkage

from gpucluster.autocluster.cells import round_components
from gpucluster.autocluster.communities import Communities
from gpucluster.autocluster.merge_tree import count_groups, is_flat, merge_tree
from gpucluster.autocluster.stability import Halves
from gpucluster.autocluster.tree import by_group, cut_tree, likeliest
from gpucluster.autocluster.valleys import survey
from gpucluster.backend import Backend
from gpucluster.backend.records import Gaussians
from gpucluster.backend.states import Mixtures
from gpucluster.backend.threads import one_blas_thread
from gpucluster.data import Chunk, ResidentRows, Rows
from gpucluster.search.mixture_search import Found
from gpucluster.solvers.covariance import COVARIANCE_TYPES
from gpucluster.solvers.starts.mixtures import kmeans


@dataclass(frozen=True, eq=False)
class Cover:
    found: Found
    tree: np.ndarray
    n_groups: int
    evidence: str  # "valleys", "graph" or "centres"
    stability: np.ndarray | None = None  # of each node
    merit: float = -np.inf  # of its cut; this if it cannot give the groups asked for

    @property
    def least_stability(self) -> float:
        assert self.stability is not None
        return float(self.stability[cut_tree(self.tree, self.n_groups)].min())

    def labels(self, chunk: Chunk, n_groups: int) -> np.ndarray:
        groups = np.unique(cut_tree(self.tree, n_groups), return_inverse=True)[1]
        models = by_group(factored(chunk.backend, self.found), groups)
        return chunk.backend.download(likeliest(chunk, models))

    def fills(self, chunk: Chunk, n_groups: int) -> bool:
        """Tell whether the tree has a cut into so many groups, each the likeliest at some row."""
        enough = n_groups <= len(self.tree) + 1
        return enough and len(np.unique(self.labels(chunk, n_groups))) == n_groups


def factored(backend: Backend, found: Found) -> Gaussians:
    """Return a mixture as a pass reads it, on the host."""
    return backend.factor(found.mixture.map(backend.upload)).map(backend.download)


def by_valleys(rows: Rows, found: Found, *, sampled: bool) -> Cover:
    mixture, size = factored(rows.backend, found), found.mixture.weights.shape[1]
    if size == 1:
        return Cover(found, np.empty((0, 4)), 1, "valleys")
    tree = merge_tree(survey(rows, mixture, sampled=sampled))
    flat = is_flat(rows, mixture, found.kind.n_parameters(size, rows.n_features))
    return Cover(found, tree, count_groups(tree, flat=flat), "valleys")


def by_graph(
    rows: ResidentRows, scales: np.ndarray, halves: Halves, n_groups: int | None, seed: int
) -> Cover:
    communities = Communities(halves, seed)
    groups = communities.at_least(n_groups) if n_groups else communities.best()
    cells = communities.cells(groups, 2 * (n_groups or 1))
    found, kept = _round_mixture(rows, scales, cells, halves.graph.whitener)
    owners = np.zeros(cells.max() + 1, int)
    owners[cells] = groups
    tree = communities.tree(cells, kept, owners[kept], found.mixture.means[0] / scales)
    return Cover(found, tree, len(np.unique(owners[kept])), "graph")


def by_centres(
    rows: ResidentRows, scales: np.ndarray, n_groups: int, rng: np.random.Generator
) -> Cover:
    """Part the rows by k-means, for a number of groups that no evidence gives."""
    scaled = rows.rescaled(scales)
    centres = kmeans(scaled, np.array([n_groups]), rng)
    cells = scaled.collect(lambda tile: tile.assign_rows(centres).labels[0], host=True)
    found, kept = _round_mixture(rows, scales, np.unique(cells, return_inverse=True)[1])
    tree = (
        linkage(found.mixture.means[0] / scales, "average") if len(kept) > 1 else np.empty((0, 4))
    )
    return Cover(found, tree, len(kept), "centres")


def _round_mixture(
    rows: ResidentRows, scales: np.ndarray, cells: np.ndarray, whitener: np.ndarray | None = None
) -> tuple[Found, np.ndarray]:
    """Return components that are round in this metric, in the rows' units, and their cells."""
    chunk = rows.chunk.rescaled(scales)
    with one_blas_thread():
        if whitener is None:
            fitted, kept = round_components(chunk, cells)
            means, covariances, kind = fitted.means * scales, fitted.covariances * scales**2, "diag"
        else:
            fitted, kept = round_components(chunk.transformed(whitener), cells)
            back = np.linalg.inv(whitener) * scales
            means, kind = fitted.means @ back, "full"
            covariances = fitted.covariances[..., :1, None] * (back.T @ back)
    mixture = Mixtures(fitted.weights, means, covariances)
    return Found(mixture, COVARIANCE_TYPES[kind], np.nan, 1, True, np.empty(0), {}), kept
