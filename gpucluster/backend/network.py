"""A graph, as both forms of `regrouping` take it."""

from typing import Any, NamedTuple

LEAST_GAIN = 1e-9  # of a node's volume, so that rounding cannot move it to and fro


class Network(NamedTuple):
    """A symmetric sparse matrix by rows, and what modularity needs of each node."""

    starts: Any  # (n + 1,) int32
    targets: Any  # int32
    weights: Any  # float64
    volumes: Any  # (n,) the weight of a node's edges
    prices: Any  # (n,) what a node pays for each unit of volume in its group
    order: Any  # (n,) int32: in which nodes take their turns
