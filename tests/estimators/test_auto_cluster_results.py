"""What AutoCluster offers beside its labels, and rates over many draws of hard inputs."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix

from gpucluster import AutoCluster, load, save
from gpucluster.autocluster import refine, search
from tests.catalogue import blobs


def fit(X, n_clusters=None, seed=0, **parameters):
    return AutoCluster(n_clusters, random_state=seed, **parameters).fit(X)


def first_three(model, X):
    return [model.labels_, *(model.alternative(i, X).labels_ for i in range(2))]


def n_found(classes, labels):
    """Count the classes that some group matches with an F1 over 0.8."""
    table = contingency_matrix(classes, labels)
    return (
        (2 * table / (table.sum(axis=1, keepdims=True) + table.sum(axis=0))).max(axis=1) > 0.8
    ).sum()


def unit(X):
    return X / np.linalg.norm(X, axis=1, keepdims=True)


def faint_topics(seed, n=1200, k=8, d=100):
    rng, groups = np.random.default_rng(seed), np.arange(n) % k
    return unit(0.4 * rng.normal(size=(k, d))[groups] + rng.normal(size=(n, d))), groups


@pytest.fixture(scope="module")
def nested():
    groups = np.arange(600) % 6
    X = np.random.default_rng(0).normal(size=(600, 2))
    X += np.c_[60 * (groups // 3), 12 * (groups % 3)]
    return X, groups, fit(X)


def test_alternatives_are_whole_models_and_best_first(nested, tmp_path):
    X, groups, model = nested
    assert adjusted_rand_score(groups, model.labels_) == 1
    assert max(adjusted_rand_score(groups // 3, each) for each in first_three(model, X)) == 1
    scores = [each.score for each in model.alternatives_]
    assert 2 <= len(scores) <= 5
    assert scores == sorted(scores, reverse=True)
    save(model, tmp_path / "model")
    for i, record in enumerate(model.alternatives_):
        other = model.alternative(i, X)
        assert (
            record.n_clusters
            == other.n_clusters_
            == len(other.stability_)
            == len(set(other.labels_))
        )
        assert adjusted_rand_score(model.labels_, other.labels_) < 0.95
        np.testing.assert_array_equal(other.predict_proba(X).argmax(axis=1), other.labels_)
        assert other.cut(1, X).labels_.max() == 0
        for stored in load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
            np.testing.assert_array_equal(stored.alternative(i).predict(X), other.labels_)
    assert not hasattr(model.alternative(0), "labels_")
    assert model.n_clusters_ == 6


@pytest.mark.parametrize("i", [-1, 5, 0.5, None])
def test_an_alternative_that_is_not_there_is_refused(nested, i):
    with pytest.raises(ValueError, match=r"no alternative .* Choose one from 0 to"):
        nested[2].alternative(i)


def test_one_group_still_has_ways_to_divide_it():
    X = np.random.default_rng(0).normal(size=(300, 2)) * [3, 1]
    model = fit(X)
    assert model.n_clusters_ == 1
    assert model.alternative(0, X).labels_.max() + 1 == model.alternatives_[0].n_clusters > 1


def test_nonsense_has_a_low_density_and_no_confidence():
    X, _ = faint_topics(0)
    model, rng = fit(X), np.random.default_rng(1)
    far = np.r_[3 * unit(rng.normal(size=(20, 100))), 50 * X[:20]]
    assert model.score_samples(far).max() < np.quantile(model.score_samples(X), 0.01)
    assert model.predict_proba(far).max() < 0.3
    np.testing.assert_array_equal(model.predict_proba(far).argmax(axis=1), model.predict(far))


@pytest.mark.slow
def test_confident_rows_stay_in_a_refit_on_a_resample():
    stayed, confident = [], []
    for seed in range(5):
        X, _ = faint_topics(seed)
        model = fit(X, seed=seed)
        again = fit(X[np.random.default_rng(seed).integers(len(X), size=len(X))]).predict(X)
        stayed.append(
            contingency_matrix(model.labels_, again).argmax(axis=1)[model.labels_] == again
        )
        confident.append(model.predict_proba(X).max(axis=1) > 0.9)
    stayed, confident = np.hstack(stayed), np.hstack(confident)
    assert 0.3 < confident.mean() < 0.97
    assert stayed[confident].mean() > max(0.9, stayed[~confident].mean())


def test_a_warm_start_keeps_the_numbers_of_the_groups_that_remain():
    centres, rng = (
        20.0 * np.array([[0, 0], [1, 0], [0, 1], [1, 1], [2, 2]]),
        np.random.default_rng(0),
    )

    def numbers(sizes):
        X = centres.repeat(sizes, axis=0) + rng.normal(size=(sum(sizes), 2)) + rng.normal(0, 0.5, 2)
        model.fit(X)
        np.testing.assert_allclose(model.cluster_centers_[model.labels_], X, atol=5)
        assert model.predict_proba(X).shape == (len(X), model.n_clusters_)
        return model.predict(centres[np.nonzero(sizes)]).tolist()

    model = AutoCluster(warm_start=True, random_state=0)
    assert numbers([150, 100, 50, 0, 0]) == [0, 1, 2]
    assert numbers([50, 100, 150, 200, 0]) == [0, 1, 2, 3]
    assert numbers([50, 0, 150, 100, 120]) == [0, 2, 3, 4]
    with pytest.raises(ValueError, match="the last fit had 2"):
        model.fit(np.eye(9))
    assert numbers([50, 0, 150, 100, 120]) == [0, 2, 3, 4]


def test_noise_with_missing_values_does_not_depend_on_the_unit():
    X, groups = blobs(900, 17, 3)
    X[:50, 4:12] = np.nan
    for factor in 1, 0.01:
        labels = fit(X * factor, noise=True, missing="use").labels_
        assert (labels[:50] == -1).sum() <= 1
        assert adjusted_rand_score(groups, labels) > 0.97


@pytest.mark.parametrize("n_used", [90, 300])
def test_a_sparse_row_that_shares_no_column_is_noise(n_used):
    rng, groups = np.random.default_rng(0), np.arange(300) % 3
    X = np.zeros((301, 400))
    X[
        np.arange(300)[:, None],
        n_used // 3 * groups[:, None] + rng.integers(n_used // 3, size=(300, 15)),
    ] = 1
    X[300, 390:] = 1
    X = sparse.csr_array(X)
    model = fit(X[:300], metric="cosine", noise=True)
    assert model.predict(X)[300] == -1
    assert model.score_samples(X).argmin() == 300


def test_the_bar_names_the_stages(capsys):
    fit(blobs(90, 2, 3)[0], verbose=True)
    assert "proposing candidates" in (shown := capsys.readouterr().err)
    assert "testing for groups" in shown


@pytest.mark.slow
def test_people_with_a_few_photos_each():
    spreads, counts = np.arange(1, 129) ** -0.5, []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        people = np.arange(150).repeat(rng.integers(3, 8, 150))
        X = (rng.normal(size=(150, 128)) * spreads)[people]
        X = unit(X + 0.7 * spreads.mean() * rng.normal(size=X.shape))
        counts.append(fit(X, seed=seed).n_clusters_)
        assert adjusted_rand_score(people, fit(X, 150, seed).labels_) == 1
    assert 140 <= min(counts) <= max(counts) <= 155


@pytest.mark.slow
def test_both_people_and_their_bursts_are_offered():
    bursts, n_right = np.arange(3000) // 25, 0
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(6, 128))[bursts % 6] + 0.6 * rng.normal(size=(120, 128))[bursts]
        X += 0.1 * rng.normal(size=X.shape)
        n_right += {6, 120} <= {each.max() + 1 for each in first_three(fit(X, seed=seed), X)}
    assert n_right >= 4


@pytest.mark.slow
def test_states_are_offered_though_readings_drift():
    n_right = 0
    for seed in range(5):
        rng = np.random.default_rng(seed)
        states = rng.permutation(np.arange(24) % 4).repeat(250)
        X = 8 * np.eye(8)[states] + lfilter([0.1], [1, -0.995], rng.normal(size=(6000, 8)), axis=0)
        offered = first_three(fit(X, seed=seed), X)[:2]
        n_right += max(adjusted_rand_score(states, each) for each in offered) > 0.99
    assert n_right >= 4


@pytest.mark.slow
def test_rare_populations_are_found_beside_outliers():
    groups = np.arange(8).repeat(np.geomspace(30_000, 60, 8).astype(int))
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = 4.0 * (rng.random((8, 14)) < 0.4)[groups] + 0.5 * rng.normal(size=(len(groups), 14))
        X[rng.choice(len(X), 12)] *= rng.uniform(20, 200, (12, 1))
        assert n_found(groups, fit(X, seed=seed).labels_) == 8


@pytest.mark.slow_but("array")
@pytest.mark.parametrize("form", ["array", "file", "dask"])
def test_groups_too_small_for_the_sample_are_found_in_rounds(monkeypatch, tmp_path, form):
    monkeypatch.setattr(search, "SAMPLE_ROWS", 500)
    monkeypatch.setattr(refine, "FIRST_ROWS", 3000)
    rng, groups = (
        np.random.default_rng(0),
        np.arange(150).repeat(np.geomspace(400, 15, 150).astype(int)),
    )
    X = np.float32(rng.normal(size=(150, 32))[groups] + 0.4 * rng.normal(size=(len(groups), 32)))
    np.save(tmp_path / "X.npy", X)
    if form != "array":
        X = np.load(tmp_path / "X.npy", mmap_mode="r")
    if form == "dask":
        X = pytest.importorskip("dask.array").from_array(X, (5000, -1))
    model = fit(X)
    assert n_found(groups, np.asarray(model.labels_)) >= 147
    assert model.n_clusters_ <= 160
    assert model.n_search_rows_ == len(groups)


@pytest.mark.slow
def test_many_near_copies_of_each_row_do_not_shatter_its_topic():
    X, groups = faint_topics(0, n=4000)
    X = unit(np.tile(X, (10, 1)) + 0.02 * np.random.default_rng(1).normal(size=(40_000, 100)))
    model = fit(np.float32(X))
    assert model.n_clusters_ < 20
    assert adjusted_rand_score(np.tile(groups, 10), model.labels_) > 0.7
