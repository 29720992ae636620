import numpy as np
import pytest

from gpucluster.autocluster.graph import Graph
from gpucluster.backend import select_backend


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


@pytest.mark.parametrize("n_copies", [0, 1, 12])
def test_near_copies_of_some_rows_leave_the_dimension_as_it_is(n_copies):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 6))
    X = np.vstack([X, *[X[: 100 // max(n_copies, 1)]] * n_copies])
    X += 1e-6 * rng.normal(size=X.shape)
    assert Graph.of(select_backend("numpy"), X).dimension == pytest.approx(6, rel=0.12)
