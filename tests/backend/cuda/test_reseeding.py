"""The rows that a device gives to empty clusters, against a sort of all distances."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from gpucluster.backend import cuda
from gpucluster.backend.records import Block, Centres


def naive_gains(X, weights, points, active):
    squares = np.where(active, cdist(X, points, "sqeuclidean"), np.inf)
    labels, costs = squares.argmin(axis=1), squares.min(axis=1) * (weights > 0)
    empty = np.flatnonzero(active & (np.bincount(labels, weights, len(points)) == 0))
    far = [row for row in np.argsort(-costs, kind="stable") if costs[row] > 0]
    counts, first = np.zeros(len(points)), np.zeros(points.shape)
    for taker, row in zip(empty, far, strict=False):
        for slot, weight in (taker, weights[row]), (labels[row], -weights[row]):
            counts[slot] += weight
            first[slot] += weight * (X[row] - points[slot])
    return counts, first


def check_gains(backend, n=1300, d=3, dtype="float32"):
    # Small integers make every distance exact, and many of them tie.
    rng, (P, K) = np.random.default_rng(0), (5, 24)
    X, weights = rng.integers(-4, 5, (n, d)).astype(dtype), rng.integers(0, 3, n).astype(dtype)
    X[-5:] *= 3  # so that one strand gives several rows
    offset, masks = np.arange(d) + 0.5, rng.random((P, n)) < 0.8
    points, active = X[rng.integers(n, size=(P, K))] + offset, rng.random((P, K)) < 0.8
    points[:2, 9:] += 1e6 / 3  # more digits than float32 has
    active[2] = np.arange(K) == 7  # no empty cluster
    masks[3, 12:] = False  # too few rows for them all
    points[3, :6] = X[:6] + offset
    masks[4, :-1], weights[-1] = False, 2  # a cluster whose weight is all in one block

    block, centres = Block(X, weights), Centres(points, active, masks)
    run = backend.reseeding_pass(block.map(backend.upload), backend.upload(offset), K)
    for _ in range(2):  # the second call finds the first one's buffers
        gains = run(centres.map(backend.upload)).gains.map(backend.download)
    for p in range(P):
        counts, first = naive_gains(X + offset, weights * masks[p], points[p], active[p])
        assert counts.any() == (p != 2)
        assert_allclose(gains.counts[p], counts)
        assert_allclose(gains.first[p], first, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    ("n", "d", "dtype", "n_blocks"),
    [
        (1300, 3, "float32", 1),
        (1300, 7, "float64", 10),
        (4500, 29, "float64", 400),
        (700, 65, "float32", 1),
    ],
)
def test_empty_clusters_take_the_farthest_rows_in_order(
    backend, monkeypatch, n, d, dtype, n_blocks
):
    monkeypatch.setattr(cuda.passes, "BLOCKS_PER_MULTIPROCESSOR", n_blocks)
    check_gains(backend, n, d, dtype)
