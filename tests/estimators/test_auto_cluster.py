import signal
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.cluster.hierarchy import fcluster, is_monotonic, is_valid_linkage
from scipy.stats import multivariate_normal
from sklearn.datasets import make_blobs, make_circles, make_moons
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import adjusted_rand_score

from gpucluster import AutoCluster
from gpucluster.autocluster import search
from tests.catalogue import blobs


def fit(X, n_clusters=None, **parameters):
    return AutoCluster(n_clusters, random_state=0, **parameters).fit(X)


@pytest.fixture(scope="module")
def moons():
    X, groups = make_moons(1000, noise=0.06, random_state=0)
    return X, groups, fit(X)


@pytest.fixture(scope="module")
def penguins(data_file):
    table = pd.read_csv(data_file("penguins_raw.csv"))
    measurements = table.filter(regex=r"\((mm|g)\)").dropna()
    return measurements, table.Species[measurements.index]


def test_moons_are_two_groups_of_several_components(moons):
    _, groups, model = moons
    assert model.n_clusters_ == 2 < model.mixture_.n_clusters_
    assert adjusted_rand_score(groups, model.labels_) > 0.99


@pytest.mark.slow
def test_rings_are_told_apart_though_their_centres_coincide():
    X, groups = make_circles(1000, noise=0.04, factor=0.5, random_state=0)
    assert adjusted_rand_score(groups, fit(X).labels_) == 1


@pytest.mark.slow_but("500-normal")
@pytest.mark.parametrize("shape", ["normal", "uniform", "lognormal"])
@pytest.mark.parametrize("n", [500, 3000])
def test_one_blob_is_one_group(shape, n):
    model = fit(getattr(np.random.default_rng(0), shape)(size=(n, 2)))
    assert model.n_clusters_ == 1
    assert not model.labels_.any()


@pytest.mark.slow
def test_a_constant_column_does_not_make_close_groups_flat():
    X = np.random.default_rng(0).normal(size=(200, 2))
    X[::2, 0] += 4
    X[:, 1] = 7
    model = fit(X)
    assert model.n_clusters_ == 2


@pytest.mark.slow
def test_background_noise_is_neither_a_group_nor_a_bridge():
    X, groups = blobs(900, 2, 3)
    model = fit(np.vstack([X, np.random.default_rng(1).uniform(-10, 50, (400, 2))]))
    assert model.n_clusters_ == 3
    assert adjusted_rand_score(groups, model.labels_[:900]) > 0.99  # a tail row may be background


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_thin_background_around_round_groups_is_noise(seed):
    centres = np.array([[0, 0], [10, 0], [0, 10], [10, 10]])
    X = make_blobs(1200, centers=centres, cluster_std=0.8, random_state=seed)[0]
    background = np.random.default_rng(seed).uniform(-8, 18, (60, 2))
    far = np.linalg.norm(background[:, None] - centres, axis=2).min(axis=1) > 4
    flagged = fit(np.vstack([X, background]), noise=True).labels_ == -1
    assert flagged[1200:][far].mean() > 0.9
    assert flagged[:1200].mean() < 0.02


@pytest.mark.slow
def test_wild_rows_do_not_blur_the_groups():
    X, groups = blobs(900, 2, 3)
    model = fit(np.vstack([X, np.random.default_rng(1).normal(size=(100, 2)) * 1e5]))
    assert adjusted_rand_score(groups, model.labels_[:900]) == 1


@pytest.mark.slow
def test_a_stray_row_is_no_group():
    assert fit(np.vstack([blobs(500, 2, 1)[0], [[40, 40]]])).n_clusters_ == 1


@pytest.mark.slow
def test_integers_are_not_split_by_value():
    X, groups = blobs(4000, 2, 2)
    model = fit(X.round())
    assert adjusted_rand_score(groups, model.labels_) == 1


@pytest.mark.slow
def test_a_repeated_value_at_the_edge_of_a_shape_is_no_group():
    rng = np.random.default_rng(0)
    square = rng.integers(100, size=(3000, 2))
    model = fit(np.vstack([square, np.tile([110, 50], (300, 1))]))
    assert model.n_clusters_ == 1


@pytest.mark.slow
@pytest.mark.parametrize("spread", [1, 0])
def test_twenty_far_rows_among_many_are_a_group(spread):
    X = np.random.default_rng(0).normal(size=(400_000, 2))
    far = slice(123_456, 123_476)
    X[far] = 20 + spread * X[far]
    model = fit(X, search_size=2000)
    assert model.n_search_rows_ <= 2000
    assert np.flatnonzero(model.labels_).tolist() == list(range(far.start, far.stop))


@pytest.mark.slow
def test_units_and_origins_change_nothing(moons):
    X, _, model = moons
    other = fit(X * [1e-3, 5e4] + [7, -1e3])
    assert adjusted_rand_score(other.labels_, model.labels_) == 1
    np.testing.assert_array_equal(fit(X * 1e4 + 3).labels_, model.labels_)


def test_probabilities_add_up_the_components(moons):
    X, _, model = moons
    mixture, rows = model.mixture_, np.random.default_rng(0).uniform(-0.5, 1, (200, 2))
    parts = zip(mixture.weights_, mixture.means_, mixture.covariances_, strict=True)
    joint = np.array([w * multivariate_normal(mean, C).pdf(rows) for w, mean, C in parts])
    expected = np.array([joint[model.component_labels_ == g].sum(axis=0) for g in (0, 1)])
    np.testing.assert_array_equal(model.predict(rows), expected.argmax(axis=0))
    np.testing.assert_allclose(model.score_samples(rows), np.log(expected.max(axis=0)))
    typical = model.score_samples(rows) > np.quantile(model.score_samples(X), 0.01)
    shares = (expected / joint.sum(axis=0)).T
    np.testing.assert_allclose(model.predict_proba(rows[typical]), shares[typical], atol=1e-9)
    np.testing.assert_allclose(
        model.cluster_centers_, [X[model.labels_ == g].mean(axis=0) for g in (0, 1)], atol=0.01
    )


def test_scipy_cuts_the_tree_as_cut_does(moons):
    X, _, model = moons
    assert is_valid_linkage(model.linkage_)
    assert is_monotonic(model.linkage_)
    for k in (1, 2, 3, 4):
        cut = model.cut(k, X)
        assert (
            adjusted_rand_score(fcluster(model.linkage_, k, "maxclust"), cut.component_labels_) == 1
        )
        assert cut.n_clusters == cut.n_clusters_ == len(set(cut.labels_)) == k
        np.testing.assert_array_equal(model.cut(k).predict(X), cut.labels_)
    assert not hasattr(model.cut(3), "labels_")
    assert (model.n_clusters, model.n_clusters_, model.labels_.max()) == (None, 2, 1)


@pytest.mark.parametrize("k", [0, 1000, 2.5, None])
def test_an_impossible_cut_is_refused(moons, k):
    with pytest.raises(ValueError, match="can be cut into 1 to"):
        moons[2].cut(k)


def test_an_unfitted_model_cannot_be_cut():
    with pytest.raises(NotFittedError):
        AutoCluster().cut(2)


@pytest.mark.slow_but("normal-2")
@pytest.mark.parametrize("k", [2, 5, 12])
@pytest.mark.parametrize("shape", ["normal", "laplace"])
def test_n_clusters_is_met_even_if_the_rows_are_one_blob(shape, k):
    model = fit(getattr(np.random.default_rng(k), shape)(size=(400, 2)), k)
    assert model.n_clusters_ == len(set(model.labels_)) == k


@pytest.mark.slow
def test_max_clusters_caps_the_groups_and_warns():
    X, groups = blobs(500, 2, 5)
    with pytest.warns(ConvergenceWarning, match="cap of 3"):
        model = fit(X, max_clusters=3)
    assert model.n_clusters_ == 3
    assert adjusted_rand_score(groups, model.cut(5).predict(X)) == 1


def test_max_time_gives_the_best_so_far(moons):
    with pytest.warns(ConvergenceWarning, match="max_time"):
        model = fit(moons[0], max_time=1e-9)
    assert len(model.history_) == 1
    np.testing.assert_array_equal(model.predict(moons[0]), model.labels_)


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_gives_the_best_so_far(monkeypatch):
    propose = search.propose

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return propose(*arguments)

    monkeypatch.setattr(search, "propose", interrupted)
    X, groups = blobs(300, 2, 3)
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        model = fit(X)
    assert adjusted_rand_score(groups, model.labels_) == 1


@pytest.mark.slow
def test_three_groups_of_penguins_are_the_species(penguins):
    X, species = penguins
    assert adjusted_rand_score(species, fit(X, 3).labels_) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_gentoo_penguins_are_never_mixed_with_others(penguins, seed):
    X, species = penguins
    with warnings.catch_warnings(action="error", category=UserWarning):
        model = AutoCluster(random_state=seed).fit(X)
        model.mixture_.predict(X)  # it knows the columns' names too
    gentoo = species.str.startswith("Gentoo").to_numpy()
    assert not set(model.labels_[gentoo]) & set(model.labels_[~gentoo])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_isotopes_do_not_split_a_species_by_year(data_file, seed):
    table = pd.read_csv(data_file("penguins_raw.csv"))
    X = table.filter(regex=r"\((mm|g|o/oo)\)").dropna()
    model = AutoCluster(random_state=seed).fit(X)
    offered = model.labels_, model.alternative(0, X).labels_
    assert model.n_clusters_ <= 3
    assert max(adjusted_rand_score(table.Species[X.index], each) for each in offered) > 0.95


@pytest.mark.slow
def test_missing_values_make_no_group_between_two():
    X, groups = blobs(1000, 2, 2)
    X[:, 1] -= 20 * groups
    known = np.arange(1000) % 5 > 0
    X[~known, 0] = np.nan
    model = fit(X, missing="use")
    assert model.n_clusters_ == 2
    assert adjusted_rand_score(groups[known], model.labels_[known]) == 1
    assert abs(model.predict_proba(X[~known]) - 0.5).mean() < 0.1
    assert np.isfinite(model.mixture_.impute(X)).all()


@pytest.mark.slow
def test_a_hundred_clusters_are_found(dataset):
    X, classes = dataset("battery/sipu_birch1.csv.gz")
    model = fit(X, max_clusters=128)
    assert 100 <= model.n_clusters_ <= 102
    assert adjusted_rand_score(classes, model.labels_) > 0.8
