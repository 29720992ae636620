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
    assert (model.evidence_, model.n_clusters_) == ("graph", 5)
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
