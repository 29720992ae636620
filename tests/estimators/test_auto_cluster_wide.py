"""AutoCluster where the neighbour graph decides, and what it offers either way."""

import numpy as np
import pytest
from scipy import sparse
from scipy.cluster.hierarchy import fcluster, is_monotonic, is_valid_linkage
from scipy.special import softmax
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import adjusted_rand_score, f1_score
from sklearn.pipeline import make_pipeline

from gpucluster import AutoCluster, load, save
from tests.catalogue import blobs


def fit(X, n_clusters=None, sample_weight=None, **parameters):
    model = AutoCluster(n_clusters, random_state=0, **parameters)
    return model.fit(X, sample_weight=sample_weight)


def topics(n, k=9, d=80, seed=0):
    """Return vectors in k topics, each three of which share a theme, and the topics."""
    rng, groups = np.random.default_rng(seed), np.arange(n) % k
    centres = 1.5 * rng.normal(size=(k, d))[np.arange(k) // 3] + rng.normal(size=(k, d))
    return centres[groups] + rng.normal(size=(n, d)), groups


@pytest.fixture(scope="module")
def wide():
    X, groups = topics(720)
    return X, groups, fit(X)


def test_topics_are_found_and_stable(wide):
    _, groups, model = wide
    assert model.n_clusters_ == 9
    assert model.evidence_ in {"graph", "valleys", "centres"}
    assert adjusted_rand_score(groups, model.labels_) == 1
    assert model.stability_.shape == (9,)
    assert model.stability_.min() > 0.95


def test_the_tree_has_the_themes_and_finer_levels(wide):
    X, groups, model = wide
    assert is_valid_linkage(model.linkage_)
    assert is_monotonic(model.linkage_)
    assert adjusted_rand_score(groups // 3, model.cut(3, X).labels_) == 1
    for k in (1, 3, 9, 14):
        cut = model.cut(k, X)
        by_scipy = fcluster(model.linkage_, k, "maxclust")
        assert adjusted_rand_score(by_scipy, cut.component_labels_) == 1
        assert len(set(cut.labels_)) == len(cut.stability_) == k
    assert model.cut(14).stability_.min() < 0.8  # a slice of a round topic does not recur


def test_the_model_is_its_mixture(wide):
    X, _, model = wide
    mixture, rows = model.mixture_, (X[:200] + X[1:201]) / 2
    squares = ((rows[:, None] - mixture.means_) ** 2 / mixture.covariances_).sum(axis=2)
    joint = np.log(mixture.weights_) - (squares + np.log(mixture.covariances_).sum(axis=1)) / 2
    expected = softmax(joint, axis=1) @ (model.component_labels_[:, None] == np.arange(9))
    typical = model.score_samples(rows) > model.score_samples(X).min()
    np.testing.assert_allclose(model.predict_proba(rows[typical]), expected[typical], atol=1e-8)
    np.testing.assert_array_equal(model.predict(rows), expected.argmax(axis=1))
    means = [X[model.labels_ == group].mean(axis=0) for group in range(9)]
    np.testing.assert_allclose(model.cluster_centers_, means, atol=1e-6)
    assert model.history_[0] == pytest.approx(mixture.bic(X), rel=0.01)


@pytest.mark.slow_but("3")
@pytest.mark.parametrize("k", [1, 3, 20])
def test_n_clusters_is_met(wide, k):
    X, groups, _ = wide
    labels = fit(X, k).labels_
    assert len(set(labels)) == k
    assert k != 3 or adjusted_rand_score(groups // 3, labels) == 1


@pytest.mark.slow
def test_weights_leave_rows_out_and_order_the_groups(wide):
    X, groups, _ = wide
    model = fit(X, sample_weight=groups)
    assert model.n_clusters_ == 8
    np.testing.assert_array_equal(model.labels_[groups > 0], 8 - groups[groups > 0])


def test_max_time_gives_the_evidence_so_far(wide):
    X, groups, _ = wide
    with pytest.warns(ConvergenceWarning, match="max_time"):
        model = fit(X, max_time=1e-9)
    assert adjusted_rand_score(groups, model.labels_) == 1


def test_every_backend_finds_the_same_topics(backend_name):
    X, groups = topics(150, k=3, d=70)
    model = fit(X.astype(np.float32), backend=backend_name, noise=True)
    assert adjusted_rand_score(groups, model.labels_) == 1


def test_streamed_dask_and_saved_models_agree(wide, tmp_path):
    da = pytest.importorskip("dask.array")
    X, _, model = wide
    np.save(tmp_path / "X.npy", X)
    for form in np.load(tmp_path / "X.npy", mmap_mode="r"), da.from_array(X, (250, -1)):
        assert adjusted_rand_score(model.labels_, np.asarray(fit(form).labels_)) == 1
    save(model, tmp_path / "model")
    np.testing.assert_array_equal(
        load(tmp_path / "model").cut(3).stability_, model.cut(3).stability_
    )


@pytest.mark.slow
def test_handwritten_digits():
    X, digits = load_digits(return_X_y=True)
    assert adjusted_rand_score(digits, fit(X).labels_) > 0.8


@pytest.mark.slow
def test_the_default_cap_allows_hundreds_of_groups():
    X, groups = topics(9000, k=300, d=48)
    model = fit(X)
    assert model.n_clusters_ == 300
    assert adjusted_rand_score(groups, model.labels_) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("spread", [1, 0])
def test_twenty_far_vectors_are_a_group(spread):
    X = np.random.default_rng(0).normal(size=(20_000, 70)).astype(np.float32)
    X[500:520] = 20 + spread * X[500:520]
    assert np.flatnonzero(fit(X, search_size=1000).labels_).tolist() == list(range(500, 520))


@pytest.mark.slow_but("round-100")
@pytest.mark.parametrize("d", [12, 100])
@pytest.mark.parametrize("shape", ["round", "decaying", "box", "lognormal"])
def test_a_cloud_is_one_group(shape, d):
    rng = np.random.default_rng(d)
    Z = rng.normal(size=(400, d))
    turn = np.linalg.qr(rng.normal(size=(d, d)))[0]
    clouds = {"decaying": Z / np.arange(1, d + 1) @ turn, "box": rng.random(Z.shape)}
    model = fit((clouds | {"round": Z, "lognormal": np.exp(Z)})[shape])
    assert model.n_clusters_ == 1
    assert model.stability_.tolist() == [1]


@pytest.mark.slow
def test_cosine_counts_rows_by_direction(wide):
    X, groups, _ = wide
    model = fit(X * np.random.default_rng(0).lognormal(0, 3, (len(X), 1)), metric="cosine")
    assert adjusted_rand_score(groups, model.labels_) == 1
    np.testing.assert_array_equal(model.predict(X), model.labels_)
    np.testing.assert_allclose(np.linalg.norm(model.cluster_centers_, axis=1), 1)


def test_documents_are_clustered_in_a_pipeline(tmp_path):
    rng, subjects = np.random.default_rng(0), np.arange(400) % 4
    own = 200 * (1 + subjects[:, None]) + rng.integers(60, size=(400, 12))
    words = np.hstack([own, rng.integers(200, size=(400, 12))])
    texts = [" ".join(f"w{word}" for word in text) for text in words]
    pipeline = make_pipeline(TfidfVectorizer(), AutoCluster(random_state=0)).fit(texts)
    model, X = pipeline[-1], pipeline[0].transform(texts)
    assert adjusted_rand_score(subjects, model.labels_) == 1
    np.testing.assert_array_equal(pipeline.predict(texts), model.labels_)
    np.testing.assert_array_equal(model.predict(X.toarray()), model.labels_)
    np.testing.assert_array_equal(model.predict_proba(X).argmax(axis=1), model.labels_)
    best = pipeline[0].get_feature_names_out()[model.cluster_centers_.argmax(axis=1)]
    assert [int(best[label][1:]) // 200 - 1 for label in model.labels_[:4]] == [0, 1, 2, 3]
    save(model, tmp_path / "model")
    np.testing.assert_array_equal(load(tmp_path / "model").predict(X), model.labels_)


def test_narrow_sparse_rows_are_their_dense_selves(wide):
    X, _, model = wide
    np.testing.assert_array_equal(model.predict(sparse.csr_array(X)), model.labels_)
    assert adjusted_rand_score(model.labels_, fit(sparse.csr_array(X)).labels_) == 1


@pytest.mark.slow
def test_noise_is_the_background():
    X, groups = blobs(900, 2, 3)
    X = np.vstack([X, np.random.default_rng(1).uniform(-10, 50, (300, 2))])
    model = fit(X, noise=True)
    assert model.n_clusters_ == 3
    assert f1_score(np.arange(1200) >= 900, model.labels_ == -1) > 0.9
    kept = model.labels_[:900] >= 0
    assert adjusted_rand_score(groups[kept], model.labels_[:900][kept]) == 1
    np.testing.assert_array_equal(model.predict(X), model.labels_)
    assert (model.cut(2, X).labels_ == -1).mean() == pytest.approx(0.25, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["normal", "uniform"])
def test_a_clean_cloud_has_little_noise(shape):
    X = getattr(np.random.default_rng(0), shape)(size=(1000, 2))
    assert (fit(X, noise=True).labels_ == -1).mean() < 0.03


def test_a_stray_row_is_noise_though_it_has_a_component():
    X = np.vstack([blobs(150, 2, 3)[0], [[-9, 30]]])
    assert fit(X, noise=True).labels_[-1] == -1


def test_a_vector_of_no_topic_is_noise(wide):
    X, _, plain = wide
    strays = 2 * np.random.default_rng(1).normal(size=(50, X.shape[1]))
    model = fit(X, noise=True)
    assert (model.predict(strays) == -1).all()
    assert (model.predict(topics(2000)[0][720:]) == -1).mean() < 0.02
    assert plain.predict(strays).min() >= 0


def test_a_released_model_has_no_stability_to_cut(wide):
    old = wide[2].cut(9)
    for name in ("stability_", "_stabilities", "_ceilings", "_reduction"):
        delattr(old, name)
    assert not hasattr(old.cut(3, wide[0]), "stability_")


@pytest.mark.parametrize(("d", "apart", "spread"), [(100, 0.7, 2), (300, 0.5, 1.6)])
def test_a_broad_group_is_not_merged_into_a_tight_one(d, apart, spread):
    rng, groups = np.random.default_rng(0), np.arange(1200) % 3
    X = rng.normal(size=(1200, d)) * np.where(groups, spread, 1)[:, None]
    X += apart * rng.normal(size=(3, d))[groups]
    X[0] = 9999  # which would drag a mean away
    assert adjusted_rand_score(groups, AutoCluster(random_state=0).fit_predict(X)) > 0.85


def test_groups_in_one_direction_from_the_mean_stay_apart():
    groups = np.arange(1200) % 4
    X = np.random.default_rng(0).normal(size=(1200, 100)) + 3 * groups[:, None]
    assert adjusted_rand_score(groups, AutoCluster(random_state=0).fit_predict(X)) == 1


@pytest.mark.slow
def test_a_remote_row_of_hardly_any_weight_does_not_overflow_the_graph():
    X, groups = blobs(400, 4, 3)
    X, weights = (1e-10 * X).astype(np.float32), np.ones(400)
    X[0, 0], weights[0] = 9e12, 1e-30
    labels = AutoCluster(random_state=0).fit_predict(X, sample_weight=weights)
    assert adjusted_rand_score(groups[1:], labels[1:]) == 1
