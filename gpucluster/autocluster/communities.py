"""The consensus of a population of partitions: groups, small cells within them, and their tree.

Each edge of the whole graph is weighted by the share of partitions that keep its ends together,
and that graph is partitioned once more (Poulin and Théberge).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.sparse import csr_array
from scipy.spatial.distance import pdist, squareform
from scipy.special import softmax

from gpucluster.autocluster.graph import symmetric
from gpucluster.autocluster.likeness import adjusted_rand
from gpucluster.autocluster.modularity import partition, partitions
from gpucluster.autocluster.stability import Halves
from gpucluster.backend.graphs import Edges
from gpucluster.backend.threads import allowed_threads, map_jobs

CLOSE_CALL = 0.03  # the sampling error of a merit: the next resolutions have a say within it
LEAST_SHARE = 0.05  # of its weight, that an edge keeps if no partition keeps it
CELL_RESOLUTION = 32  # gives a few hundred cells, enough to follow a curved boundary
ROWS_PER_RESOLUTION = 50  # lowers that for a small table, whose cells have about a dozen rows
CELLS_PER_GROUP = 1.5  # at least, so that the tree has finer levels
DISCOUNTS = 1.2 * 2 ** -np.arange(0, 2, 0.5)  # on the halves' resolution


@dataclass(frozen=True, eq=False)
class Communities:
    halves: Halves
    seed: int

    def best(self) -> np.ndarray:
        """Return each row's group, at the resolution of most merit."""
        merits = self.halves.merits
        beside = abs(np.arange(len(merits)) - self.halves.best) <= 1
        return self._at(softmax(np.where(beside, merits / CLOSE_CALL, -np.inf)))

    def at_least(self, n_groups: int) -> np.ndarray:
        """Return the coarsest consensus with so many groups, or else the finest."""
        counts = np.median(self.halves.labels.max(axis=2) + 1, axis=1)
        for level in reversed(range(max(1, (counts >= n_groups).sum()))):
            groups = self._at(np.eye(len(counts))[level])
            if groups.max() + 1 >= n_groups:
                break
        return groups

    def cells(self, groups: np.ndarray, least: int) -> np.ndarray:
        """Cut the groups into cells: at least `least` in all, if the rows allow."""
        edges = self._weighted(np.ones(len(self.halves.resolutions)))
        edges.data *= groups[self._sources] == groups[edges.indices]
        edges.eliminate_zeros()
        least = min(max(least, CELLS_PER_GROUP * (groups.max() + 1)), len(groups))
        resolution = max(min(len(groups) / ROWS_PER_RESOLUTION, CELL_RESOLUTION), least / 4)
        while (cells := self._partition(edges, resolution)).max() + 1 < least:
            resolution *= 1.5
        return cells

    def tree(
        self, cells: np.ndarray, leaves: np.ndarray, groups: np.ndarray, means: np.ndarray
    ) -> np.ndarray:
        """Join some cells, the `leaves`, given each row's cell and the leaves' groups and means.

        Two sets join at the resolution at which modularity would join them (Bonald et al.), and
        a height is the number of halvings from the first join's. Each group is completed before
        any two join. Of sets that no edge links, the nearest join first.
        """
        if len(groups) == 1:
            return np.empty((0, 4))
        edges = Edges.of(self._weighted(np.ones(len(self.halves.resolutions))))
        between = self.halves.graph.backend.contract(edges, cells).matrix()
        between = between.toarray()[np.ix_(leaves, leaves)]
        volumes = np.maximum(between.sum(axis=1), LEAST_SHARE)
        pulls = squareform(between * volumes.sum() / np.outer(volumes, volumes), checks=False)
        gaps = pdist(means, "sqeuclidean") + np.finfo(float).tiny
        pulls += 1e-6 * np.maximum(gaps.min() / gaps, 1e-12)
        lead = 2 * pulls.max() / pulls.min()
        tree = linkage(-pulls * np.where(pdist(groups[:, None]) == 0, lead, 1), "average")
        inside = np.arange(len(tree)) < len(groups) - len(np.unique(groups))
        heights = np.maximum.accumulate(-np.log2(-tree[:, 2] / np.where(inside, lead, 1)))
        tree[:, 2] = heights - heights[0] + 1e-6 * np.arange(len(tree))  # no two alike
        return tree

    def _at(self, shares: np.ndarray) -> np.ndarray:
        """Return the partition of the whole graph that is likest to those at a blend of levels.

        With twice the rows, and with light edges, the same groups come at a lower resolution than
        in a half. How much lower depends on the data, so several are tried.
        """
        halves, (levels,) = self.halves, shares.nonzero()
        resolutions = DISCOUNTS * np.exp(shares @ np.log(halves.resolutions))
        edges = Edges.of(self._weighted(shares))
        found = partitions(halves.graph.backend, edges, resolutions, self.seed)
        likeness = [
            sum(shares[at] * adjusted_rand(groups, halves.labels[at]).sum() for at in levels)
            for groups in found
        ]
        return found[np.argmax(likeness)]

    def _partition(self, edges: csr_array, resolution: float) -> np.ndarray:
        return partition(self.halves.graph.backend, Edges.of(edges), resolution, self.seed)

    def _weighted(self, shares: np.ndarray) -> csr_array:
        edges = self._edges.copy()
        edges.data *= LEAST_SHARE + np.einsum("r,re->e", shares / shares.sum(), self._together)
        return edges

    @cached_property
    def _edges(self) -> csr_array:
        graph = self.halves.graph
        return symmetric(*graph.arcs(np.ones(len(graph), bool)))

    @cached_property
    def _sources(self) -> np.ndarray:
        return np.arange(self._edges.shape[0]).repeat(np.diff(self._edges.indptr))

    @cached_property
    def _together(self) -> np.ndarray:
        """The ``(R, E)`` share of halves that keep each edge's ends in one group."""
        sources, targets, levels = self._sources, self._edges.indices, list(self.halves.labels)

        def share(level: np.ndarray) -> np.ndarray:
            by_row = np.ascontiguousarray(level.T)
            kept = by_row.take(sources, axis=0) == by_row.take(targets, axis=0)
            return np.einsum("ep->e", kept.view(np.uint8)) / len(level)

        return np.array(map_jobs(share, levels, [1] * len(levels), allowed_threads()))
