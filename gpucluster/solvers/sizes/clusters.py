"""Clusters that are lists of rows, because no rule gives their labels."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from gpucluster.data import Chunk, Rows

VISITED_VALUES = 1 << 23
"""About how many values of the rows are gathered at a time."""


class Clusters:
    """Holds on the host the positions of each cluster's rows, in order."""

    def __init__(self, rows: Rows, labels: np.ndarray, n_clusters: int) -> None:
        self.rows, self.sizes = rows, np.bincount(labels, minlength=n_clusters)
        order = np.argsort(labels.astype(np.min_scalar_type(n_clusters)), kind="stable")
        self.members = np.split(order, self.sizes.cumsum()[:-1])

    def labels(self) -> np.ndarray:
        labels = np.empty(self.rows.n_rows, np.int32)
        for cluster, own in enumerate(self.members):
            labels[own] = cluster
        return labels

    def move(self, positions: np.ndarray, giver: int, taker: int) -> None:
        self.members[giver] = np.setdiff1d(self.members[giver], positions, assume_unique=True)
        self.members[taker] = np.sort(np.concatenate([self.members[taker], positions]))
        self.sizes[giver] -= len(positions)
        self.sizes[taker] += len(positions)

    def each(
        self, function: Callable[[int, Chunk], Any], clusters: Iterable[int]
    ) -> dict[int, list]:
        """Return ``function(cluster, rows)`` for each run of each of these clusters' rows."""
        most = max(1, VISITED_VALUES // min(self.rows.n_features, 1 << 10))
        runs = [
            (cluster, self.members[cluster][start : start + most])
            for cluster in clusters
            for start in range(0, self.sizes[cluster], most)
        ]
        visits = iter(np.cumsum([len(own) for _, own in runs]) // most)
        results: dict[int, list] = {}
        for _, group in groupby(runs, lambda _: next(visits)):
            together = list(group)
            positions = np.sort(np.concatenate([own for _, own in together]))
            places = [(cluster, np.searchsorted(positions, own)) for cluster, own in together]
            found = self.rows.visit(positions, partial(_of_subsets, function, places))
            for (cluster, _), result in zip(together, found, strict=True):
                results.setdefault(cluster, []).append(result)
        return results


def _of_subsets(
    function: Callable[[int, Chunk], Any], places: list[tuple[int, np.ndarray]], chunk: Chunk
) -> list:
    return [function(cluster, chunk.subset(own)) for cluster, own in places]
