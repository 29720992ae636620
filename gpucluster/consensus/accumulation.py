"""Probability accumulation: single linkage on how often, and in how small a cluster, rows meet.

The clusters of all H partitions are numbered in one sequence, and a row's *code* lists its H
clusters. Two rows that share cluster C gain ``1 / (1 + |C|^(1/d)) / H`` in association. Rows
with the same code are one *node*, and only one node's associations exist at a time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gpucluster.backend.records import Array, Record


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Partitions of the same rows, on the host. Weights count observations."""

    codes: np.ndarray  # (H, n)
    weights: np.ndarray  # (n,); a row without weight is never linked
    n_features: int

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes.ravel(), np.tile(self.weights, len(self.codes)))

    @property
    def gains(self) -> np.ndarray:
        return 1 / (1 + self.sizes ** (1 / self.n_features)) / len(self.codes)


@dataclass(frozen=True, eq=False)
class Lookup(Record):
    """Finds the group of a code. Codes are told apart by the sum of their clusters' salts."""

    salts: Array  # (C,) random uint64
    keys: Array  # (M,) ascending sums, one for each linked node
    groups: Array  # (M,)
    favourites: Array  # (C,): the group with most of the cluster's linked weight
    votes: Array  # (C,): the cluster's gain, times that group's share of it

    def label(self, xp: Any, codes: Array, n_groups: int) -> Array:
        """Give a linked node its group, and any other code the group its clusters vote for.

        A code that shares no cluster with a linked node gets -1.
        """
        keys, rows = self.salts[codes].sum(axis=0), xp.arange(codes.shape[1])
        places = xp.minimum(xp.searchsorted(self.keys, keys), len(self.keys) - 1)
        tally = xp.zeros((len(rows), n_groups))
        for clusters in codes:
            tally[rows, self.favourites[clusters]] += self.votes[clusters]
        voted = xp.where(tally.max(axis=1) > 0, tally.argmax(axis=1), -1)
        return xp.where(self.keys[places] == keys, self.groups[places], voted).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Consensus:
    lookup: Lookup
    n_groups: int
    linkage: np.ndarray  # SciPy's format; its leaves are the rows of the linked nodes, in order


@dataclass(frozen=True, eq=False)
class SpanningTree:
    """The strongest associations that connect the nodes."""

    ends: np.ndarray  # (2, M - 1), strongest edge first
    strengths: np.ndarray  # (M - 1,)
    inner: np.ndarray  # (M,): between two rows of one node; no edge of that node is stronger


def accumulate(
    ensemble: Ensemble, n_groups: int | None, max_nodes: int, rng: np.random.Generator
) -> Consensus:
    """Link up to `max_nodes` nodes, and cut the tree into `n_groups` or at the big jump."""
    salts = rng.integers(1 << 64, size=len(ensemble.sizes), dtype=np.uint64)
    (counted,) = np.nonzero(ensemble.weights)
    keys = np.sum(salts[ensemble.codes], axis=0)
    _, firsts, node_of = np.unique(keys[counted], return_index=True, return_inverse=True)
    firsts, weights = counted[firsts], np.bincount(node_of, ensemble.weights[counted])
    linked = _choose_nodes(ensemble.sizes[ensemble.codes[:, firsts]], weights, max_nodes, rng)
    linked = linked[np.argsort(firsts[linked])]  # in row order, so that no tie turns on a salt
    ranks = np.full(len(firsts), -1)
    ranks[linked] = np.arange(len(linked))
    leaves = ranks[node_of][ranks[node_of] >= 0]
    codes, weights, keys = ensemble.codes[:, firsts[linked]], weights[linked], keys[firsts[linked]]

    tree = spanning_tree(codes, ensemble.gains)
    if n_groups is None:
        n_groups = big_jump(tree, np.maximum(weights, np.bincount(leaves)))
    kept = tree.ends[:, : max(0, len(linked) - n_groups)]
    forest = coo_array((np.ones(kept.shape[1]), tuple(kept)), shape=(len(linked),) * 2)
    n_groups, groups = connected_components(forest, directed=False)

    order = np.argsort(keys)
    favourites, shares = _majorities(codes, weights, groups, len(salts))
    lookup = Lookup(salts, keys[order], groups[order], favourites, shares * ensemble.gains)
    return Consensus(lookup, int(n_groups), _linkage(tree, leaves))


def spanning_tree(codes: np.ndarray, gains: np.ndarray) -> SpanningTree:
    """Run Prim's algorithm on the ``(H, M)`` codes of distinct nodes."""
    n_nodes = codes.shape[1]
    counts = np.bincount(codes.ravel(), minlength=len(gains))
    members, stops = np.argsort(codes.ravel(), kind="stable") % n_nodes, counts.cumsum()
    starts = stops - counts
    # For each node: its strongest association with the tree, until it joins, and with which node.
    strengths, partners = np.zeros(n_nodes), np.zeros(n_nodes, np.int64)
    inner, outside, node = np.empty(n_nodes), np.ones(n_nodes, bool), 0
    for _ in range(n_nodes):
        clusters = codes[:, node]
        mates = [members[span] for span in map(slice, starts[clusters], stops[clusters])]
        gained = gains[clusters].repeat(counts[clusters])
        associations = np.bincount(np.concatenate(mates), gained, n_nodes)
        inner[node], outside[node] = associations[node], False
        (closer,) = np.nonzero(outside & (associations > strengths))
        strengths[closer], partners[closer] = associations[closer], node
        node = int(np.where(outside, strengths, -1).argmax())
    joiners = 1 + np.argsort(-strengths[1:], kind="stable")
    return SpanningTree(np.stack([partners[joiners], joiners]), strengths[joiners], inner)


def big_jump(tree: SpanningTree, n_observations: np.ndarray) -> int:
    """Return the number of groups at the widest gap between successive merges.

    Cuts in which more than half the clusters are single rows are passed over.
    """
    several = n_observations > 1.5
    first_merges = np.where(several, tree.inner, 0)
    np.maximum.at(first_merges, tree.ends.ravel(), np.tile(tree.strengths, 2))
    levels = np.unique(np.concatenate([tree.strengths, tree.inner[several]]))

    # Cut i makes every merge that is stronger than levels[i].
    n_groups = 1 + np.searchsorted(tree.strengths[::-1], levels[:-1], side="right")
    order = np.argsort(first_merges)
    n_unmerged = np.searchsorted(first_merges[order], levels[:-1], side="right")
    n_single = np.append(0, np.where(several, n_observations, 1)[order].cumsum())[n_unmerged]
    gaps = np.diff(levels) * (n_single <= n_groups - n_unmerged)
    rounding = 1e-12 * tree.inner.max()
    return int(n_groups[gaps.argmax()]) if gaps.max(initial=0) > rounding else 1


def _choose_nodes(
    sizes: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw nodes by their share of their clusters, so that a small group keeps its nodes."""
    if len(weights) <= count:
        return np.arange(len(weights))
    shares = weights * (1 / sizes).sum(axis=0)
    return np.argsort(rng.exponential(size=len(weights)) / shares)[:count]


def _majorities(
    codes: np.ndarray, weights: np.ndarray, groups: np.ndarray, n_clusters: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the group that has most of each cluster's weight, and its share of that weight."""
    cells = codes.ravel(), np.tile(groups, len(codes))
    table = coo_array((np.tile(weights, len(codes)), cells), (n_clusters, groups.max() + 1)).tocsr()
    totals, most = table.sum(axis=1), table.max(axis=1).toarray().ravel()
    return table.argmax(axis=1).ravel(), most / np.where(totals > 0, totals, 1)


def _linkage(tree: SpanningTree, leaves: np.ndarray) -> np.ndarray:
    """Expand the tree to rows, given each one's node. A row joins the first of its node."""
    if len(leaves) == 1:
        return np.empty((0, 4))
    firsts = np.unique(leaves, return_index=True)[1]
    (others,) = np.nonzero(firsts[leaves] != np.arange(len(leaves)))
    within = np.column_stack([firsts[leaves[others]], others, 1 - tree.inner[leaves[others]]])
    edges = np.vstack([within, np.column_stack([*firsts[tree.ends], 1 - tree.strengths])])
    return _merged(edges[np.argsort(edges[:, 2], kind="stable")])


def _merged(edges: np.ndarray) -> np.ndarray:
    """Turn a spanning tree's (end, end, height) rows, lowest first, into SciPy's linkage."""
    n_leaves, merges = len(edges) + 1, []
    sets, names = DisjointSet(range(n_leaves)), list(range(n_leaves))
    for name, (a, b) in enumerate(edges[:, :2].astype(np.int64).tolist(), n_leaves):
        children = sorted((names[sets[a]], names[sets[b]]))
        sets.merge(a, b)
        names[sets[a]] = name
        merges.append((*children, sets.subset_size(a)))
    return np.insert(np.array(merges, np.float64), 2, edges[:, 2], axis=1)
