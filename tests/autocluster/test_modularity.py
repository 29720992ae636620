from itertools import product

import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

from gpucluster.autocluster.modularity import ladder, partitions
from gpucluster.backend import select_backend
from gpucluster.backend.graphs import Edges


@pytest.fixture(params=["numpy", "cpu"])
def host(request):
    return select_backend(request.param)


def partition(backend, edges, resolution, seed):
    return partitions(backend, edges, np.array([resolution]), seed)[0]


def modularity(edges, labels, resolution):
    shares = edges / edges.sum()
    worth = shares - resolution * np.outer(shares.sum(axis=0), shares.sum(axis=0))
    return (worth * (labels[..., :, None] == labels[..., None, :])).sum(axis=(-2, -1))


def ring_of_cliques(n_cliques, size):
    cliques = np.arange(n_cliques).repeat(size)
    edges = (cliques[:, None] == cliques) - np.eye(len(cliques))
    firsts = np.arange(n_cliques) * size
    edges[firsts, firsts - 1] = edges[firsts - 1, firsts] = 1
    return Edges.of(csr_array(edges)), cliques


def neighbour_graph(n, seed):
    arcs = kneighbors_graph(np.random.default_rng(seed).random((n, 3)), 6, mode="distance")
    return Edges.of(csr_array(arcs + arcs.T))


def test_a_ladder_joins_cliques_at_the_resolution_that_modularity_says(host):
    # Joining two of c cliques of volume v gains 2 / (c v) and costs 2 r / c^2.
    edges, cliques = ring_of_cliques(12, 6)
    limit = 12 / 32
    parts, levels = ladder(host, edges, np.array([2, 1.05 * limit, 0.95 * limit, 1e-6]), seed=1)
    levels = levels[:, parts]
    assert adjusted_rand_score(cliques, levels[0]) == adjusted_rand_score(cliques, levels[1]) == 1
    assert 6 <= len(set(levels[2])) <= 8
    assert not levels[3].any()


def test_small_graphs_mostly_get_the_best_of_all_partitions(host):
    rng, every = np.random.default_rng(0), np.array(list(product(*map(range, range(1, 8)))))
    gaps = []
    for seed in range(20):
        edges = np.triu(rng.random((7, 7)) ** 4)  # with loops
        edges += edges.T
        found = partition(host, Edges.of(csr_array(edges)), 1.0, seed)
        gaps.append(modularity(edges, every, 1).max() - modularity(edges, found, 1))
    assert np.mean(np.array(gaps) < 1e-12) >= 0.85
    assert max(gaps) < 0.02


@pytest.mark.parametrize("resolution", [0.3, 4])
def test_no_two_groups_gain_by_joining(host, resolution):
    edges = neighbour_graph(200, 0)
    labels = partition(host, edges, resolution, seed=1)
    pairs = np.transpose(np.triu_indices(labels.max() + 1, 1))
    joined = np.array([np.where(labels == a, b, labels) for a, b in pairs])
    edges = edges.matrix().toarray()
    assert modularity(edges, joined, resolution).max() < modularity(edges, labels, resolution)


@pytest.mark.parametrize("seed", range(3))
def test_the_kernel_makes_the_moves_of_the_plain_form(seed):
    edges, resolutions = neighbour_graph(400, seed), 2.0 ** np.arange(4, -7, -1)
    plain, fast = (
        ladder(select_backend(name), edges, resolutions, seed) for name in ("numpy", "cpu")
    )
    np.testing.assert_equal(plain, fast)


def test_nodes_without_edges_stay_alone(host):
    assert len(set(partition(host, Edges.of(csr_array((5, 5))), 1.0, seed=1))) == 5


def test_a_contracted_graph_sums_the_edges_between_parts(host):
    edges, parts = neighbour_graph(60, 0), np.arange(60) % 7 * 2  # every other part is empty
    edges.weights[::3] = 0
    members = np.eye(13)[parts]
    between = host.contract(edges, parts).matrix()
    np.testing.assert_allclose(between.toarray(), members.T @ edges.matrix() @ members)
    assert between.nnz == np.count_nonzero(between.toarray())
