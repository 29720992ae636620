import numpy as np
import pytest
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

from gpucluster import AutoCluster
from gpucluster.autocluster.graph import Graph
from gpucluster.autocluster.stability import Halves, chance_agreement
from gpucluster.backend import select_backend
from gpucluster.solvers.clock import Clock
from tests.catalogue import blobs


def halves_of(X):
    graph = Graph.of(select_backend("cpu"), X)
    return Halves.draw(graph, np.random.default_rng(0), Clock(), False)


@pytest.mark.slow_but("3")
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


def test_firm_topics_win_over_two_firmer_themes():
    rng = np.random.default_rng(0)
    topics = rng.integers(8, size=1200)
    X = rng.normal(size=(1200, 9)) + 3.0 * np.eye(9)[topics]
    X[:, 8] += 30 * (topics < 4)
    halves = halves_of(X)
    assert halves.agreements.max() > halves.agreement + 0.15
    assert halves.n_groups == pytest.approx(8, abs=0.5)


def test_a_close_call_gets_more_halves_than_a_plain_one():
    X, groups = blobs(300, 2, 3)
    near = np.random.default_rng(0).normal(size=(300, 2)) + 3.3 * np.outer(groups > 0, [1, 0])
    assert len(halves_of(X).members) == 16 < len(halves_of(near).members)


@pytest.mark.slow_but("128")
@pytest.mark.parametrize("d", [30, 128])
def test_a_large_group_beside_a_small_one_is_not_sliced(d):
    X, groups = make_blobs([900, 100], n_features=d, random_state=0)
    assert adjusted_rand_score(groups, AutoCluster(random_state=0).fit_predict(X)) == 1
