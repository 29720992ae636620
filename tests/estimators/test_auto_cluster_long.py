"""AutoCluster on tables whose columns rise and fall together, so that groups are long."""

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal, ortho_group
from sklearn.metrics import adjusted_rand_score

from gpucluster import AutoCluster, GeneticGaussianMixture, load, save


def fit(X, n_clusters=None, **parameters):
    return AutoCluster(n_clusters, random_state=0, **parameters).fit(X)


def side_by_side(n, k, d, seed=0, gap=7):
    """Return groups `gap` deviations apart, each drawn out by two factors that all rows share."""
    rng, groups = np.random.default_rng(seed), np.arange(n) % k
    X = rng.normal(size=(n, d)) * np.r_[30, 8, np.ones(d - 2)]
    X[:, 2 : 2 + k] += gap / np.sqrt(2) * np.eye(k)[groups]
    return 100 + X @ ortho_group.rvs(d, random_state=seed), groups


@pytest.fixture(scope="module")
def long():
    X, groups = side_by_side(2400, 5, 20)
    return X, groups, fit(X)


def test_long_groups_are_found_whole_and_are_stable(long):
    _, groups, model = long
    assert model.n_clusters_ == 5
    assert adjusted_rand_score(groups, model.labels_) > 0.97
    assert model.stability_.min() > 0.9


def test_labels_and_probabilities_are_those_of_the_mixture(long, tmp_path):
    X, _, model = long
    mixture, rows = model.mixture_, (X[:300] + X[1:301]) / 2
    assert mixture.covariance_type_ == "full"
    components = zip(mixture.means_, mixture.covariances_, strict=True)
    joint = np.log(mixture.weights_) + np.transpose(
        [multivariate_normal.logpdf(rows, *each) for each in components]
    )
    expected = softmax(joint, axis=1) @ (model.component_labels_[:, None] == np.arange(5))
    np.testing.assert_allclose(model.predict_proba(rows), expected, atol=1e-7)
    save(model, tmp_path / "model")
    for each in model, load(tmp_path / "model"):
        np.testing.assert_array_equal(each.predict(rows), expected.argmax(axis=1))


def test_holes_and_noise_are_labelled_in_the_same_metric():
    X, groups = side_by_side(2400, 5, 20)
    model = fit(X, missing="use", noise=True)
    kept = model.labels_ >= 0
    assert kept.mean() > 0.98
    assert adjusted_rand_score(groups[kept], model.labels_[kept]) > 0.97
    rows = X[:200].copy()
    rows[0] += 20 * ortho_group.rvs(20, random_state=0)[-1]  # less than a group's length
    assert model.predict(rows)[0] == -1
    rows[1:, 3] = np.nan
    assert (model.predict(rows)[1:] == model.labels_[1:200]).mean() > 0.95


@pytest.mark.slow_for("cupy")
def test_every_backend_finds_them(backend_name):
    X, groups = side_by_side(330, 3, 5, gap=9)
    model = fit(X.astype(np.float32), backend=backend_name)
    assert adjusted_rand_score(groups, model.labels_) > 0.97
    assert model.stability_.min() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("n_clusters", [None, 4])
@pytest.mark.parametrize(("n", "d"), [(400, 6), (1600, 10), (6000, 32)])
def test_at_other_sizes(n, d, n_clusters):
    X, groups = side_by_side(n, 4, d, seed=d)
    assert adjusted_rand_score(groups, fit(X, n_clusters).labels_) > 0.95


@pytest.mark.slow_but("0")
@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_two_groups_that_k_means_cuts_across(seed):
    X, groups = side_by_side(1500, 2, 10, seed, gap=5)
    model = GeneticGaussianMixture(max_clusters=4, random_state=seed).fit(X)
    assert model.n_clusters_ == 2
    assert adjusted_rand_score(groups, model.labels_) > 0.93


@pytest.mark.slow_but("500-150")
@pytest.mark.parametrize(("n", "d"), [(500, 60), (500, 150), (2000, 30), (2000, 60), (2000, 150)])
def test_a_gaussian_sheet_in_noise_is_not_tiled(n, d):
    rng = np.random.default_rng([n, d, 2])
    X = rng.normal(size=(n, 2)) @ (rng.normal(size=(2, d)) * [[6], [2]]) + rng.normal(size=(n, d))
    assert fit(X).n_clusters_ == 1


def one_factor(n, d, loading=3):
    rng = np.random.default_rng([n, d])
    return loading * rng.normal(size=(n, 1)) + rng.normal(size=(n, d))


@pytest.mark.slow_but("3-300-20")
@pytest.mark.parametrize(("n", "d"), [(300, 20), (1000, 150), (2500, 20)])
@pytest.mark.parametrize("loading", [1, 3, 8])
def test_a_gaussian_with_one_strong_factor_is_one_group(n, d, loading):
    assert fit(one_factor(n, d, loading)).n_clusters_ == 1


@pytest.mark.slow_but("1")
@pytest.mark.parametrize("n_flags", [1, 3])
def test_the_metric_makes_no_groups_of_flags(n_flags):
    X, groups = one_factor(1500, 6), np.arange(1500) % 3
    flags = np.random.default_rng(0).random((1500, n_flags)) < 0.4
    assert fit(np.c_[X, flags]).n_clusters_ == 1
    labels = fit(np.c_[X + 3.5 * np.eye(6)[groups], flags], 3).labels_
    assert adjusted_rand_score(groups, labels) > 0.9


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_two_distinct_rows_are_bisected_quietly():
    X = np.random.default_rng(0).normal(size=(2, 5))[np.arange(100) % 2].astype(np.float32)
    assert GeneticGaussianMixture(max_clusters=4, random_state=0).fit(X).n_clusters_ == 2


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_search_ends_though_some_of_its_mixtures_overflow():
    X = np.r_[np.random.default_rng(0).normal(size=(200, 5)), np.full((1, 5), 1e12)]
    model = GeneticGaussianMixture(max_clusters=4, covariance_type="full", random_state=0)
    assert sorted(np.bincount(model.fit_predict(X.astype(np.float32)))) == [1, 200]
