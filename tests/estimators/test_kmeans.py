import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import cluster
from sklearn.exceptions import ConvergenceWarning

from gpucluster import KMeans
from tests.catalogue import blobs

X = np.random.default_rng(0).normal(size=(500, 4)) * [1, 2, 3, 4] + 100


@pytest.mark.parametrize("tol", [0, 1e-2])
@pytest.mark.parametrize("weighted", [False, True])
def test_matches_scikit_learn(backend_name, tol, weighted):
    weights = np.random.default_rng(1).random(len(X)) if weighted else None
    ours = KMeans(6, init=X[:6], tol=tol, backend=backend_name).fit(X, sample_weight=weights)
    theirs = cluster.KMeans(6, init=X[:6], tol=tol).fit(X, sample_weight=weights)
    assert_allclose(ours.cluster_centers_, theirs.cluster_centers_, rtol=0, atol=1e-8)
    assert_array_equal(ours.labels_, theirs.labels_)
    assert ours.n_iter_ == theirs.n_iter_
    assert ours.inertia_ == pytest.approx(theirs.inertia_, rel=1e-10)
    assert ours.score(X) == pytest.approx(theirs.score(X), rel=1e-10)
    assert_allclose(ours.transform(X), theirs.transform(X), atol=1e-8)


def test_reseeds_an_empty_cluster_as_scikit_learn_does(backend_name):
    init = np.vstack([X[:3], np.full(4, 1e4)])
    ours = KMeans(4, init=init, backend=backend_name).fit(X)
    assert_allclose(ours.cluster_centers_, cluster.KMeans(4, init=init).fit(X).cluster_centers_)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_zero_tolerance_stops_when_no_label_changes(dtype):
    data = X.astype(dtype)
    model = KMeans(6, init=data[:6], tol=0).fit(data)
    assert model.n_iter_ == cluster.KMeans(6, init=X[:6], tol=0).fit(X).n_iter_
    assert model.cluster_centers_.dtype == dtype


@pytest.mark.parametrize("init", ["k-means++", "random"])
def test_more_starts_find_a_lower_inertia(init):
    def inertia(n_init, seed):
        return KMeans(12, init=init, n_init=n_init, random_state=seed).fit(X).inertia_

    assert inertia(32, 0) < np.quantile([inertia(1, seed) for seed in range(12)], 0.25)


def test_seeds_from_a_sample_of_large_data():
    data, _ = blobs(50_000, 2, 5)
    centres = KMeans(5, random_state=0).fit(data).cluster_centers_
    assert_allclose(np.sort(centres[:, 0]), [0, 20, 40, 60, 80], atol=0.05)


def test_warns_when_it_does_not_converge():
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        KMeans(6, max_iter=2, random_state=0).fit(X)


def test_refuses_a_misshapen_start_and_a_population_too_large_for_memory():
    with pytest.raises(ValueError, match=r"needs shape \(3, 4\)"):
        KMeans(3, init=X[:2]).fit(X)
    with pytest.raises(MemoryError, match=r"GB.*Lower n_init"):
        KMeans(100, n_init=10**10).fit(X)


def test_trains_on_a_sample_and_labels_all_rows(backend_name):
    data, groups = blobs(3000, 2, 4)
    data[:5], groups[:5] = -500 + data[:5] / 100, 4  # which a uniform sample would miss
    model = KMeans(5, search_size=200, backend=backend_name, random_state=0).fit(data)
    assert model.n_search_rows_ <= 200
    assert len(set(zip(groups, model.labels_, strict=True))) == len(set(model.labels_)) == 5
    assert model.inertia_ == pytest.approx(
        ((data - model.cluster_centers_[model.labels_]) ** 2).sum()
    )
