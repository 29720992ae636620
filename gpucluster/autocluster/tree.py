"""A tree over a mixture's components, in the format of `scipy.cluster.hierarchy`, and its cut."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpucluster.backend.records import Array, Gaussians
from gpucluster.data import Chunk
from gpucluster.data.rows import PerRow


def leaves_of(tree: np.ndarray) -> np.ndarray:
    """Return which of the K leaves lie under each of the 2K - 1 nodes."""
    under = np.eye(2 * len(tree) + 1, len(tree) + 1, dtype=bool)
    for node, children in enumerate(tree[:, :2].astype(int), len(tree) + 1):
        under[node] = under[children].any(axis=0)
    return under


def cut_tree(tree: np.ndarray, n_groups: int) -> np.ndarray:
    """Return the node that each leaf lies under, after all but the last ``n_groups - 1`` joins."""
    n_leaves = len(tree) + 1
    nodes = np.arange(n_leaves)
    for node, (left, right) in enumerate(tree[: n_leaves - n_groups, :2], n_leaves):
        nodes[(nodes == left) | (nodes == right)] = node
    return nodes


def by_group(mixture: Gaussians, groups: np.ndarray, strays: np.ndarray | None = None) -> Gaussians:
    """Make a model of each group's components, whose cost at a row is minus its log density.

    The components marked as `strays` are left out of any group that has others.
    """
    members = groups == np.arange(groups.max() + 1)[:, None]
    if strays is not None:
        members &= ~(strays & (members & ~strays).any(axis=1, keepdims=True))
    slots = np.argsort(~members, axis=1, kind="stable")[:, : members.sum(axis=1).max()]
    models = mixture.map(lambda array: array[0][slots])
    return replace(models, active=np.take_along_axis(members, slots, axis=1))


def in_one_shape(mixture: Gaussians, prepare: Callable[[Gaussians], PerRow]) -> PerRow:
    """Return ``prepare(mixture)``, at far less cost if its covariances are multiples of one matrix.

    Rows are then whitened once, and meet round components with the same densities.
    """
    plain = prepare(mixture)
    if mixture.scatter != "full":
        return plain
    whitener = mixture.whiteners[0, 0]
    ratios = mixture.whiteners[..., 0, :1] / whitener[0, 0]
    errors = abs(mixture.whiteners / ratios[..., None] - whitener)
    if (errors > 1e-3 * abs(whitener).max(axis=1, keepdims=True)).any():
        return plain
    means = np.einsum("pkd,de->pke", mixture.means, whitener)
    quick = prepare(replace(mixture, means=means, whiteners=ratios.repeat(len(whitener), axis=-1)))
    return lambda tile: plain(tile) if tile.has_missing else quick(tile.transformed(whitener))


def likeliest(chunk: Chunk, groups: Gaussians, ceilings: np.ndarray | None = None) -> Array:
    """Return each row's group of least cost, or -1 where that is above the group's ceiling."""
    xp, labels = chunk.backend.xp, []
    for tile in chunk.tiles(len(groups)):
        costs = tile.gaussian_rows(groups).costs
        best = costs.argmin(axis=0).astype(np.int32)
        if ceilings is not None:
            best = xp.where(costs.min(axis=0) > tile.backend.upload(ceilings)[best], -1, best)
        labels.append(best)
    return labels[0] if len(labels) == 1 else xp.concatenate(labels)
