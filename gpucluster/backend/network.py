"""A graph, as both forms of `regrouping` take it."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

LEAST_GAIN = 1e-9  # of a node's volume, so that rounding cannot move it to and fro


class Edges(NamedTuple):
    """A symmetric sparse matrix by rows. Making one of SciPy's takes longer than most steps."""

    starts: Any  # (n + 1,) int32
    targets: Any  # int32
    weights: Any  # float64, not negative

    @classmethod
    def of(cls, matrix: csr_array) -> Self:
        starts, targets = (np.asarray(each, np.int32) for each in (matrix.indptr, matrix.indices))
        return cls(starts, targets, np.asarray(matrix.data, np.float64))

    @property
    def n_nodes(self) -> int:
        return len(self.starts) - 1

    def matrix(self) -> csr_array:
        return csr_array((self.weights, self.targets, self.starts), (self.n_nodes,) * 2)


class Network(NamedTuple):
    """Edges, and what modularity needs of each node."""

    edges: Edges
    volumes: Any  # (n,) the weight of a node's edges
    prices: Any  # (n,) what a node pays for each unit of volume in its group
    order: Any  # (n,) int32: in which nodes take their turns
