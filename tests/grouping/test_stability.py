import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.metrics import adjusted_rand_score

from gpucluster.backend.tensor import TensorBackend
from gpucluster.grouping.graph import Graph
from gpucluster.grouping.modularity import ladder, partition
from gpucluster.grouping.stability import Halves, _adjusted_rand, chance_agreement
from gpucluster.solvers.clock import Clock
from tests.catalogue import blobs


def halves_of(X):
    return Halves.draw(Graph.of(TensorBackend(), X), np.random.default_rng(0), Clock(), False)


def ring_of_cliques(n_cliques, size):
    cliques = np.arange(n_cliques).repeat(size)
    edges = (cliques[:, None] == cliques) - np.eye(len(cliques))
    firsts = np.arange(n_cliques) * size
    edges[firsts, firsts - 1] = edges[firsts - 1, firsts] = 1
    return csr_array(edges), cliques


def test_a_ladder_joins_cliques_at_the_resolution_that_modularity_says():
    # Joining two of c cliques of volume v gains 2 / (c v) and costs 2 r / c^2.
    edges, cliques = ring_of_cliques(12, 6)
    limit = 12 / 32
    levels = ladder(edges, np.array([2, 1.05 * limit, 0.95 * limit, 1e-6]), seed=1)
    assert adjusted_rand_score(cliques, levels[0]) == adjusted_rand_score(cliques, levels[1]) == 1
    assert 6 <= len(set(levels[2])) <= 8
    assert not levels[3].any()


def test_a_seed_repeats_a_partition():
    edges = ring_of_cliques(30, 3)[0]
    np.testing.assert_array_equal(partition(edges, 0.3, seed=5), partition(edges, 0.3, seed=5))


def test_the_rand_index_is_scikit_learns():
    rng = np.random.default_rng(0)
    a = rng.integers(5, size=300)
    b = np.where(rng.random(300) < 0.6, a, rng.integers(7, size=300))
    assert _adjusted_rand(a, b) == pytest.approx(adjusted_rand_score(a, b))


@pytest.mark.parametrize("d", [2, 3, 5])
def test_structureless_rows_agree_by_chance(d):
    halves = halves_of(np.random.default_rng(d).random((800, d)))
    assert halves.graph.dimension == pytest.approx(d, rel=0.2)
    level = abs(halves.entropies - np.log(30)).argmin()
    rand = adjusted_rand_score(*halves.labels[level, :2])
    assert rand == pytest.approx(chance_agreement(halves.graph.dimension), abs=0.1)


def test_recurrence_is_the_best_jaccard_index():
    X, groups = blobs(150, 2, 3)
    halves = halves_of(X)
    assert halves.agreements[halves.merits.argmax()] == pytest.approx(1)
    cells = np.where(np.arange(150) < 30, 3, groups)
    sets = np.array([[1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]], bool)
    for chosen, found in zip(sets, halves.recurrence(cells, sets), strict=True):
        rows = chosen[cells]
        best = [
            max((rows & (p == g)).sum() / (rows | (p == g)).sum() for p in half for g in set(p))
            for half in halves.labels.swapaxes(0, 1)
        ]
        assert found == pytest.approx(np.mean(best))
