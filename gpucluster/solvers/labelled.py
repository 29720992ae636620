"""Sums over clusters that are given by labels, not by nearest centres."""

import operator
from dataclasses import replace
from functools import reduce

import numpy as np

from gpucluster.backend.records import Array, AssignSums, Centres
from gpucluster.backend.updates import mean_shifts
from gpucluster.data import Chunk, Rows
from gpucluster.data.rows import PerRow


def labelled_sums(chunk: Chunk, labels: Array, n_clusters: int, origin: Array) -> AssignSums:
    """Sum each cluster of ``(P, n)`` labels about one ``(d,)`` origin, in ``(P, K)`` slots."""
    xp, n_models = chunk.backend.xp, len(labels)
    # Each cluster is a model of its own, with one centre and a mask.
    points = xp.zeros((n_models * n_clusters, 1, 1)) + chunk.backend.upload(origin)
    alone = xp.ones((len(points), 1), bool)
    slots = xp.arange(n_clusters, dtype=labels.dtype)[:, None]

    def of_tile(tile: Chunk) -> AssignSums:
        masks = (labels[:, None, tile.span] == slots).reshape(len(points), -1)
        return replace(tile, start=0).assign(Centres(points, alone, masks))

    sums = reduce(operator.add, map(of_tile, replace(chunk, start=0).tiles(len(points))))
    return sums.map(lambda array: array.reshape(n_models, n_clusters, *array.shape[2:]))


def labelled_means(rows: Rows, label: PerRow, n_clusters: int) -> np.ndarray:
    """Return the ``(K, d)`` means of the rows that `label` puts in each cluster."""
    origin = rows.summary.mean

    def sums(chunk: Chunk) -> AssignSums:
        tiles = chunk.tiles(1)
        parts = (labelled_sums(tile, label(tile)[None], n_clusters, origin) for tile in tiles)
        return reduce(operator.add, parts)

    return origin + rows.backend.download(mean_shifts(rows.xp, rows.reduce(sums).moments)[0])
