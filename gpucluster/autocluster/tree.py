"""A tree in the format of `scipy.cluster.hierarchy`, and its cuts."""

import numpy as np
from scipy.cluster.hierarchy import linkage
from sklearn.metrics import pairwise_distances_argmin

from gpucluster.autocluster.labels import group_means, numbered

MOST_LINKED = 2048  # groups, as linking takes a table of all their distances


def cut_tree(tree: np.ndarray, n_groups: int) -> np.ndarray:
    """Return the node that each leaf lies under, after all but the last ``n_groups - 1`` joins."""
    n_leaves = len(tree) + 1
    joins, nodes = tree[: max(0, n_leaves - n_groups), :2].astype(int), np.arange(2 * n_leaves - 1)
    nodes[joins] = n_leaves + np.arange(len(joins))[:, None]
    for _ in range(n_leaves.bit_length()):  # each round doubles how far up a node points
        nodes = nodes[nodes]
    return nodes[:n_leaves]


def tree_over(points: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Join points by Ward's method: those of each group first, and then the groups' means.

    A height is Ward's distance over the greatest at that level, plus 1 between groups.
    """
    n, joins = len(points), []
    nodes, counts = np.arange(n), [1] * n
    for level, parts in enumerate(_levels(points, groups)):
        members = np.split(np.argsort(parts, kind="stable"), np.bincount(parts).cumsum()[:-1])
        roots, found = nodes[[each[0] for each in members]], []
        for part, each in enumerate(members):
            names = nodes[each].tolist()
            for left, right, height, _ in linkage(points[each], "ward") if len(each) > 1 else ():
                children = names[int(left)], names[int(right)]
                counts.append(counts[children[0]] + counts[children[1]])
                names.append(len(counts) - 1)
                found.append([*children, height, counts[-1]])
            roots[part] = names[-1]
        highest = max((join[2] for join in found), default=0) or 1
        joins += [[left, right, level + h / highest, count] for left, right, h, count in found]
        nodes, points = roots, group_means(parts, points)
    tree = np.reshape(joins, (-1, 4))
    order = np.argsort(tree[:, 2], kind="stable")
    tree, renamed = tree[order], np.r_[np.arange(n), n + np.argsort(order)]
    tree[:, :2] = np.sort(renamed[tree[:, :2].astype(int)], axis=1)
    tree[:, 2] += 1e-9 * np.arange(len(tree))  # no two alike, so that SciPy can cut anywhere
    return tree


def _levels(points: np.ndarray, groups: np.ndarray) -> list[np.ndarray]:
    """Return the parts that are joined at each level. Very many groups are first put in blocks."""
    n_groups = groups.max() + 1
    if n_groups <= MOST_LINKED:
        return [groups, np.zeros(n_groups, int)]
    means = group_means(groups, points)
    blocks = numbered(pairwise_distances_argmin(means, means[:: MOST_LINKED // 8]))
    return [groups, blocks, np.zeros(blocks.max() + 1, int)]


def node_sums(tree: np.ndarray, by_leaf: np.ndarray) -> np.ndarray:
    """Add up the rows of `by_leaf` under each of the 2K - 1 nodes."""
    sums = np.vstack([by_leaf, by_leaf[1:]])
    for node, (left, right) in enumerate(tree[:, :2].astype(int).tolist(), len(by_leaf)):
        np.add(sums[left], sums[right], out=sums[node])
    return sums
