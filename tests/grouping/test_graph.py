import numpy as np
import pytest

from gpucluster.backend import select_backend
from gpucluster.grouping.graph import Graph


def test_arcs_lead_to_the_nearest_members_by_rank():
    rng = np.random.default_rng(0)
    graph = Graph.of(select_backend("numpy"), rng.random((200, 2)))
    members = rng.random(200) < 0.3
    for listed, targets, weights in zip(graph.targets, *graph.arcs(members), strict=True):
        expected = listed[members[listed]][:15]
        np.testing.assert_array_equal(targets[weights > 0], expected)
        np.testing.assert_allclose(weights[: len(expected)], 1 / np.arange(1, len(expected) + 1))


def test_hubness_is_the_share_of_arcs_out_of_place():
    backend, n = select_backend("numpy"), 100
    ring = (np.arange(n)[:, None] + np.arange(1, 16)) % n
    assert Graph(backend, ring, ring >= 0, 1).hubness == 0
    star = np.tile(np.arange(15), (n, 1))
    assert Graph(backend, star, star >= 0, 1).hubness == pytest.approx(1 - 15 / n)
