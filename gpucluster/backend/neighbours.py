"""The neighbours pass: each query's k nearest rows, among the lists of rows that it visits.

With one list the search is exact. With the clusters of k-means as lists it is an inverted file
(Sivic and Zisserman). Distances are sums of squared differences, so nothing cancels, and no table
of them is kept: each query holds only its best k so far.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.distance import cdist

from gpucluster.backend.memory import Memory, spans
from gpucluster.backend.records import Array, Record

TASK_QUERIES = 64


@dataclass(frozen=True, eq=False)
class Neighbours(Record):
    """Nearest first, and of equals the first that was met. A place not filled has row 0."""

    positions: Array  # (m, k) int32
    squares: Array  # (m, k) in the rows' dtype: squared distances, infinite if not filled

    @classmethod
    def none(cls, backend: Memory, n_queries: int, k: int, dtype: np.dtype) -> Self:
        xp, shape = backend.xp, (n_queries, k)
        return cls(xp.zeros(shape, np.int32), xp.full(shape, np.inf, dtype))


class Search(NamedTuple):
    """Contiguous tables of one dtype, on the backend."""

    queries: Array  # (m, d)
    own: Array  # (m,) int32: the row that is not a query's neighbour, or -1
    X: Array  # (n, d)
    members: Array  # (n,) int32: positions in X, list after list


class Round(NamedTuple):
    """Each query visits one list. A task is a few queries that visit the same."""

    order: Array  # (m,) int32: the queries, by the list that they visit
    tasks: Array  # (T, 4) int32: the start and stop of a run of `order`, and of one of `members`

    @classmethod
    def of(cls, backend: Memory, order: Array, n_visitors: Array, n_members: Array) -> Self:
        """Plan the visits, given each list's number of visitors and of members, on the host."""
        lists = np.arange(len(n_visitors)).repeat(-(-n_visitors // TASK_QUERIES))
        places = np.arange(len(lists)) - np.searchsorted(lists, lists)
        stops, ends = n_visitors.cumsum()[lists], n_members.cumsum()[lists]
        starts = stops - n_visitors[lists] + TASK_QUERIES * places
        runs = starts, np.minimum(starts + TASK_QUERIES, stops), ends - n_members[lists], ends
        return cls(order, backend.upload(np.column_stack(runs).astype(np.int32)))


def neighbours(backend: Memory, search: Search, rounds: Iterable[Round], k: int) -> Neighbours:
    found = Neighbours.none(backend, len(search.queries), k, search.X.dtype)
    for order, tasks in rounds:
        for start, stop, first, end in tasks:
            asking, listed = order[start:stop], search.members[first:end]
            for span in spans(len(listed), search.X.shape[1] + TASK_QUERIES, backend.tile_values()):
                squares = cdist(search.queries[asking], search.X[listed[span]], "sqeuclidean")
                squares[search.own[asking, None] == listed[span]] = np.inf
                squares = np.hstack([found.squares[asking], squares])
                rows = np.hstack([found.positions[asking], np.tile(listed[span], (len(asking), 1))])
                best = squares.argsort(axis=1, kind="stable")[:, :k]
                found.positions[asking] = np.take_along_axis(rows, best, axis=1)
                found.squares[asking] = np.take_along_axis(squares, best, axis=1)
    return found
