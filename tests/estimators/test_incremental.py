"""`partial_fit`, against sums kept by hand."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from scipy.stats import multivariate_normal

import gpucluster
from tests.catalogue import blobs, make

both = pytest.mark.parametrize("name", ["KMeans", "GaussianMixture"])


def overlapping(n, seed=0):
    X, groups = blobs(n, 2, 3, seed)
    return X - 17.5 * groups[:, None]


def test_each_centre_is_the_mean_of_all_rows_ever_assigned_to_it(backend_name):
    X, weights = overlapping(300), np.random.default_rng(1).random(300)
    model = make("KMeans", tol=0, backend=backend_name)
    labels = list(model.partial_fit(X[:90], sample_weight=weights[:90]).labels_)
    for batch in np.split(np.arange(90, 300), [1, 3, 100]):
        labels.extend(model.predict(X[batch]))
        model.partial_fit(X[batch], sample_weight=weights[batch])
    memberships = (np.array(labels) == np.arange(3)[:, None]) * weights
    assert_allclose(model.cluster_centers_, memberships @ X / memberships.sum(axis=1)[:, None])
    assert_array_equal(model.labels_, model.predict(X[batch]))
    assert model.inertia_ == pytest.approx(-model.score(X[batch], sample_weight=weights[batch]))


def full_covariances(model):
    covariances = model.covariances_
    if model.covariance_type in ("diag", "spherical"):
        return covariances.reshape(3, -1, 1) * np.eye(2)
    return np.broadcast_to(covariances, (3, 2, 2))


@pytest.mark.parametrize(
    ("covariance_type", "decay"), [("full", 0.7), ("tied", 1), ("diag", 1), ("spherical", 0.7)]
)
def test_a_mixture_follows_stepwise_em(backend_name, covariance_type, decay):
    X, floor = overlapping(200), 0.01 * np.eye(2)
    options = {"covariance_type": covariance_type, "learning_decay": decay, "reg_covar": 0.01}
    model = make("GaussianMixture", backend=backend_name, **options).fit(X[:120])
    for start, stop in [(120, 121), (121, 200)]:
        weights, means, covariances = model.weights_, model.means_, full_covariances(model)
        batch, step = X[start:stop], ((stop - start) / stop) ** decay
        densities = [multivariate_normal(means[k], covariances[k]).logpdf(batch) for k in range(3)]
        p = softmax(np.reshape(densities, (3, -1)) + np.log(weights)[:, None], axis=0)
        old, new = (1 - step) * weights, step * p / len(batch)
        counts = old + new.sum(axis=1)
        squares = covariances - floor + np.einsum("ki,kj->kij", means, means)
        squares = old[:, None, None] * squares + np.einsum("kn,ni,nj->kij", new, batch, batch)
        means = (old[:, None] * means + new @ batch) / counts[:, None]
        full = squares / counts[:, None, None] - np.einsum("ki,kj->kij", means, means) + floor
        expected = {
            "full": full,
            "tied": np.tensordot(counts, full, 1),
            "diag": np.einsum("kii->ki", full),
            "spherical": np.einsum("kii->k", full) / 2,
        }
        model.partial_fit(batch)
        assert_allclose(model.weights_, counts)
        assert_allclose(model.means_, means)
        assert_allclose(model.covariances_, expected[covariance_type])


@both
def test_batches_come_close_to_a_whole_fit(name):
    X = overlapping(20_000)
    model = make(name)
    for batch in np.split(X, 100):
        model.partial_fit(batch)
    assert model.score(X) == pytest.approx(make(name, tol=1e-6).fit(X).score(X), rel=2e-3)


@both
def test_small_steps_add_up_in_float32_far_from_the_origin(name):
    X = (np.random.default_rng(0).normal(size=(4000, 2)) + 1e6).astype(np.float32)
    model = make(name, 1).fit(X)
    for batch in np.split(X[:2000] + 1, 100):  # no batch moves the mean by half a float32 step
        model.partial_fit(batch)
    assert (model.cluster_centers_ - 1e6 > 0.25).all()


@both
def test_a_saved_model_goes_on_where_it_stopped(name, tmp_path):
    first, second, third = np.split(overlapping(300).astype(np.float32), 3)
    model = make(name).partial_fit(first).partial_fit(second)
    gpucluster.save(model, tmp_path / "model")
    resumed = gpucluster.load(tmp_path / "model").partial_fit(third)
    assert_array_equal(resumed.cluster_centers_, model.partial_fit(third).cluster_centers_)
    refitted = model.fit(first).partial_fit(second)
    assert pickle.dumps(refitted._running) == pickle.dumps(
        make(name).fit(first).partial_fit(second)._running
    )


@both
def test_a_refused_batch_leaves_no_trace(name):
    X = overlapping(90)
    model = make(name).partial_fit(X)
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match="NaN at row 0"):
        model.partial_fit(X * np.nan)
    with pytest.raises(ValueError, match="expecting 2 features"):
        model.partial_fit(X[:, :1])
    assert pickle.dumps(model) == before
    with pytest.raises(ValueError, match="earlier batches were fitted with 3"):
        model.set_params(**make(name, 4).get_params()).partial_fit(X)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_centre_without_rows_takes_a_later_group():
    model = make("KMeans", 2).partial_fit(np.zeros((5, 2))).partial_fit([[9, 9], [9, 11], [0, 0]])
    assert sorted(model.cluster_centers_.tolist()) == [[0, 0], [9, 10]]
