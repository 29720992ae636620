"""Find the islands of a neighbour graph: sets of rows, of any size, that a valley surrounds.

Modularity does not see a group that is small beside the graph (Fortunato and Barthélemy). So the
graph is partitioned at every scale, and the sets of a scale are measured together.
"""

from typing import NamedTuple

import numpy as np

from gpucluster.autocluster.graph import N_ARCS, local_dimension, symmetric
from gpucluster.autocluster.labels import numbered
from gpucluster.autocluster.modularity import partitions
from gpucluster.backend import Backend
from gpucluster.backend.graphs import Edges
from gpucluster.backend.neighbours import Neighbours

LEAST_ROWS = 8
MOST_CUT = 0.3  # of the weight of an island's edges
FAR = 6  # an arc so many times as long as its target's longest is a stray row's, and is dropped


class Islands(NamedTuple):
    labels: np.ndarray  # (n,) each row's, or -1
    cuts: np.ndarray  # (I,) the share of the weight of an island's edges that leaves it
    depths: np.ndarray  # (I,) of the valley around it

    def only(self, kept: np.ndarray) -> "Islands":
        numbers = np.r_[np.where(kept, kept.cumsum() - 1, -1), -1]
        return Islands(numbers[self.labels], self.cuts[kept], self.depths[kept])


def islands(backend: Backend, near: Neighbours, counts: np.ndarray, least_depth: float) -> Islands:
    """Give each row its smallest island of this depth. `counts` are the rows' copies.

    The depth of a valley is the log of the density within the island over that at its border. A
    density is an arc's length to the power of minus the dimension.
    """
    targets, squares = near.positions[:, :N_ARCS], near.squares[:, :N_ARCS]
    dimension, squares = local_dimension(squares), np.maximum(squares, np.finfo(np.float32).tiny)
    kept = squares / FAR**2 <= np.nan_to_num(squares[targets, -1])
    weights = kept / np.arange(1, targets.shape[1] + 1)
    log_volumes = dimension / 2 * np.log(np.where(kept, squares, 1))
    edges = symmetric(targets, weights)
    lengths = symmetric(targets, weights * (log_volumes + 1 - log_volumes.min()))  # all positive

    n = len(targets)
    nodes, labels, taken, found = np.arange(n), np.full(n, -1), np.zeros(n, bool), []
    resolution = n / (2 * LEAST_ROWS)
    while resolution > 0.1:
        (parts,) = partitions(backend, edges, np.array([resolution]), seed=0)
        # An island stays as it is, and the rows about it may make another.
        parts = numbered(np.where(taken, parts.max() + taken.cumsum(), parts))
        edges, lengths = backend.contract(edges, parts), backend.contract(lengths, parts)
        nodes, counts = parts[nodes], np.bincount(parts, counts)
        taken = np.bincount(parts, taken) > 0
        (inside, cut), (inside_length, cut_length) = _split(edges), _split(lengths)
        with np.errstate(invalid="ignore", divide="ignore"):
            depths = np.where(cut > 0, cut_length / cut - inside_length / inside, np.inf)
        shares = cut / np.maximum(inside + cut, 1e-9)
        apart = (shares <= MOST_CUT) & (counts >= LEAST_ROWS) & (len(counts) > 1) & ~taken
        new = apart & (depths > least_depth)
        labels = np.where(new[nodes], labels.max() + new.cumsum()[nodes], labels)
        found.append([shares[new], depths[new]])
        taken, resolution = taken | new, resolution / 3
    return Islands(labels, *np.hstack(found))


def _split(edges: Edges) -> list[np.ndarray]:
    """Return the weight of each node's edges to itself, and to others."""
    sources = np.arange(edges.n_nodes).repeat(np.diff(edges.starts))
    outward = sources != edges.targets
    return [np.bincount(sources, edges.weights * on, edges.n_nodes) for on in (~outward, outward)]
