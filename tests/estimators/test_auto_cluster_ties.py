"""Zeros, caps and repeated rows make no groups of their own."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from gpucluster import AutoCluster
from tests.catalogue import blobs


def assert_finds(groups, X, sample_weight=None):
    model = AutoCluster(random_state=0).fit(X, sample_weight=sample_weight)
    assert model.n_clusters_ == len(set(groups))
    assert adjusted_rand_score(groups, model.labels_) > 0.99
    return model


@pytest.mark.slow
def test_customers_are_not_split_by_what_they_never_buy():
    rng = np.random.default_rng(1)
    kinds = rng.integers(3, size=3000)
    much, little = rng.lognormal([[[5.5]], [[2]]], 0.6, (2, 3000, 6))
    little[rng.random(little.shape) < 0.6] = 0
    spent = np.where(np.arange(6) // 2 == kinds[:, None], much, little)
    assert_finds(kinds, np.log1p(spent.round(2)))


@pytest.mark.slow_but("weights")
@pytest.mark.parametrize("given_as", ["rows", "weights"])
def test_a_busy_address_is_no_city(given_as):
    rng = np.random.default_rng(1)
    cities = rng.integers(5, size=600)
    addresses = rng.normal(np.array([[0, 0], [3, 0], [0, 3], [3, 4], [6, 1]])[cities], 0.04)
    chances = 1 / np.arange(1, 601)
    visits = rng.choice(600, 10_000, p=chances / chances.sum())
    if given_as == "rows":
        model = assert_finds(cities[visits], addresses[visits])
    else:
        model = assert_finds(cities, addresses, np.bincount(visits, minlength=600))
    # The visits still count in the result.
    busiest = np.bincount(cities[visits]).argmax()
    mean = addresses[visits][cities[visits] == busiest].mean(axis=0)
    np.testing.assert_allclose(model.cluster_centers_[0], mean, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("cap", [0.5, 1.6])
def test_capped_rows_stay_with_their_cloud(cap):
    X = np.minimum(np.random.default_rng(0).normal(size=(2000, 2)), cap)
    assert_finds(np.zeros(len(X)), X)


@pytest.mark.slow
def test_a_flag_does_not_double_the_groups():
    X, groups = blobs(900, 2, 3)
    assert_finds(groups, np.column_stack([1e3 * X, np.random.default_rng(1).random(900) < 0.4]))


def test_a_histogram_has_the_groups_of_its_rows():
    X, groups = blobs(6000, 2, 2)
    cells, first, counts = np.unique(X.round(), axis=0, return_index=True, return_counts=True)
    assert_finds(groups[first], cells, counts)


def test_patterns_of_many_flags_are_groups():
    rng = np.random.default_rng(0)
    groups = np.arange(600) % 4
    assert_finds(groups, (rng.random((4, 40)) < 0.5)[groups] ^ (rng.random((600, 40)) < 0.05))


@pytest.mark.slow
def test_zeros_in_many_independent_columns_are_no_valleys():
    rng = np.random.default_rng(0)
    X = np.log1p(rng.lognormal(3, 0.5, (600, 10)) * (rng.random((600, 10)) < 0.5))
    assert_finds(np.zeros(600), X)


def test_a_few_repeated_rows_far_away_stay_apart():
    rng = np.random.default_rng(0)
    X = np.vstack([rng.normal(size=(300, 2)), rng.normal(50, 1, (2, 2)).repeat(100, axis=0)])
    labels = AutoCluster(random_state=0).fit_predict(X)
    assert not set(labels[:300]) & set(labels[300:])


@pytest.mark.slow_but("single")
@pytest.mark.parametrize("values", [[0, 1, 5], [0, 1, 2, 3, 4] * 60], ids=["single", "repeated"])
def test_as_many_groups_as_values_are_those_values(values):
    model = AutoCluster(len(set(values)), random_state=1).fit(np.array(values, float)[:, None])
    assert adjusted_rand_score(values, model.labels_) == 1


def test_a_repeated_row_does_not_make_noise_of_its_group():
    X = blobs(300, 70, 3)[0]
    labels = AutoCluster(noise=True, random_state=0).fit_predict(np.vstack([X, X[[0] * 400]]))
    assert (labels[:300] == -1).mean() < 0.02


@pytest.mark.parametrize("n", [1, 2, 5])
def test_a_handful_of_rows_is_one_group_and_no_noise(n):
    X = np.random.default_rng(5).normal(size=(n, 3))
    assert not AutoCluster(noise=True, random_state=0).fit_predict(X).any()


@pytest.mark.parametrize("seed", range(3))
def test_rare_values_beside_zeros_do_not_drown_the_other_columns(seed):
    rng, groups = np.random.default_rng(seed), np.arange(600) % 3
    rare = 400 * rng.random((600, 1)) * (rng.random((600, 1)) < 0.02)
    X = rng.normal(size=(600, 48)) + 1.2 * np.eye(3).repeat(16, axis=1)[groups]
    model = AutoCluster(random_state=seed).fit(np.hstack([X, rare]))
    assert len(set(model.labels_)) == model.n_clusters_
    assert adjusted_rand_score(groups, model.labels_) > 0.9


@pytest.mark.parametrize(("d", "share"), [pytest.param(20, 0.3, marks=pytest.mark.slow), (12, 0.3)])
def test_independent_columns_of_zeros_and_long_tails_are_one_group(d, share):
    rng = np.random.default_rng(1)
    X = (rng.random((1000, d)) < share) * rng.lognormal(size=(1000, d))
    assert AutoCluster(random_state=0).fit(X).n_clusters_ == 1


@pytest.mark.slow
def test_flags_whose_rows_recur_by_chance_are_one_group():
    assert_finds(np.zeros(900), (np.random.default_rng(0).random((900, 9)) < 0.5) * 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("n_levels", [5, 20, 50])
def test_an_unrelated_category_does_not_hide_the_groups(n_levels):
    X, groups = blobs(900, 4, 3)
    one_hot = np.eye(n_levels)[np.random.default_rng(0).integers(n_levels, size=900)]
    assert_finds(groups, np.hstack([X, one_hot]))


def test_faint_topics_are_found_in_vectors_that_were_computed_twice():
    rng, topics = np.random.default_rng(1), np.arange(1200) // 2 % 12
    X = 0.45 * rng.normal(size=(12, 100))[topics] + rng.normal(size=(600, 100)).repeat(2, axis=0)
    labels = AutoCluster(random_state=0).fit_predict(X + 1e-5 * rng.normal(size=X.shape))
    assert adjusted_rand_score(topics, labels) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(("k", "size"), [(20, 5), (30, 7)])
def test_tight_groups_of_a_few_rows_are_not_copies(k, size):
    rng, groups = np.random.default_rng(0), np.arange(k).repeat(size)
    assert_finds(groups, rng.normal(size=(k, 10))[groups] + 0.003 * rng.normal(size=(k * size, 10)))
