import numpy as np
import pytest
from scipy.stats import kurtosis
from sklearn.metrics import adjusted_rand_score

from gpucluster import AutoCluster
from gpucluster.autocluster.stability import Halves
from gpucluster.autocluster.surrogates import blended, shuffled
from gpucluster.backend import select_backend


def made_by(make, backend, X):
    return backend.download(make(backend, backend.upload(X), np.random.default_rng(0)))


@pytest.mark.parametrize(("make", "kept"), [(shuffled, 0), (blended, 1)])
def test_a_surrogate_keeps_the_values_and_all_or_none_of_the_correlation(
    make, kept, backend_name, monkeypatch
):
    rng, backend = np.random.default_rng(1), select_backend(backend_name)
    monkeypatch.setattr(type(backend), "tile_values", lambda _: 1000)  # two columns at a time
    X = np.exp(rng.normal(size=(2000, 5)) @ rng.normal(size=(5, 5)) / 8).astype(np.float32)
    made = made_by(make, backend, X)
    np.testing.assert_array_equal(np.sort(made, axis=0), np.sort(X, axis=0))
    expected = kept * np.corrcoef(X.T) + (1 - kept) * np.eye(5)
    np.testing.assert_allclose(np.corrcoef(made.T), expected, atol=0.08)


def test_blending_closes_a_gap_that_no_column_shows():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(2000, 100)) + 0.4 * rng.choice([-1, 1], (2000, 1))
    assert kurtosis(X.sum(axis=1)) < -1.7
    assert abs(kurtosis(made_by(blended, select_backend("numpy"), X).sum(axis=1))) < 0.4


@pytest.mark.slow_but("1")
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_faint_topics_in_many_dimensions_are_found(seed):
    rng, topics = np.random.default_rng(seed), np.arange(600) % 12
    X = 0.45 * rng.normal(size=(12, 100))[topics] + rng.normal(size=(600, 100))
    assert adjusted_rand_score(topics, AutoCluster(random_state=0).fit_predict(X)) > 0.8


@pytest.mark.slow_but("long")
@pytest.mark.parametrize("cloud", ["long", "skewed"])
def test_a_cloud_whose_slices_recur_is_one_group_beside_its_surrogate(cloud, monkeypatch):
    rng, beside, asked = np.random.default_rng(0), Halves.beside, []
    monkeypatch.setattr(Halves, "beside", lambda *both: asked.append(True) or beside(*both))
    turn = np.linalg.qr(rng.normal(size=(100, 100)))[0]
    X = rng.normal(size=(1000, 100)) / np.arange(1, 101) @ turn
    X = X if cloud == "long" else np.exp(X / X.std(axis=0) / 2)
    assert AutoCluster(random_state=0).fit(X).n_clusters_ == 1
    assert asked
