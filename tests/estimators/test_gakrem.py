import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score, rand_score

from benchmarks.experiments.gakrem import paper_data
from gpucluster import GAKREM, LikelihoodCV
from tests.catalogue import blobs


@pytest.mark.slow_but("0")
@pytest.mark.parametrize("seed", range(3))
def test_old_faithful(dataset, seed):
    X, _ = dataset("faithful.csv")
    model = GAKREM(random_state=seed).fit(X)
    assert model.n_clusters_ == 2
    assert model.score(X) * len(X) == pytest.approx(-1130.26, abs=0.005)
    assert (np.diff(model.history_) <= 0).all()


@pytest.mark.slow_but("3-2")
@pytest.mark.parametrize(("k", "d"), [(3, 2), (7, 4), (10, 4)])
def test_the_papers_generator(k, d):
    X, groups = paper_data(k, d, np.random.default_rng(k))
    model = GAKREM(random_state=0).fit(X)
    assert model.n_clusters_ == k
    assert rand_score(groups, model.labels_) == 1


@pytest.mark.slow_for("icl")
@pytest.mark.parametrize(("criterion", "k"), [("log_k", 2), ("bic", 3), ("icl", 3)])
def test_only_the_papers_criterion_merges_close_clusters(criterion, k):
    X, groups = blobs(600, 2, 3)
    X += np.array([[0, 0], [-15, -20], [0, 0]])[groups]  # the first two lie 5 apart
    assert GAKREM(8, criterion=criterion, random_state=0).fit(X).n_clusters_ == k


def test_warns_at_the_cap():
    with pytest.warns(ConvergenceWarning, match="Raise max_clusters"):
        assert GAKREM(3, n_offspring=500, random_state=0).fit(blobs(200, 2, 5)[0]).n_clusters_ == 3


def test_falls_back_to_one_cluster_when_rows_cannot_carry_two():
    X = blobs(9, 4, 2)[0]
    with pytest.warns(ConvergenceWarning, match="one cluster"):
        model = GAKREM(random_state=0).fit(X)
    assert_allclose(model.means_, X.mean(axis=0, keepdims=True))


@pytest.mark.parametrize("estimator", [GAKREM, LikelihoodCV])
def test_searches_a_sample_and_finishes_on_all_rows(estimator):
    X, groups = blobs(6000, 2, 3)
    model = estimator(8, search_size=500, random_state=0).fit(X)
    assert 300 < model.n_search_rows_ < 600
    assert adjusted_rand_score(groups, model.labels_) == 1
    assert_allclose(model.means_[model.labels_[0]], X[groups == 0].mean(axis=0))
