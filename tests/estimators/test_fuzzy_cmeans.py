import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from gpucluster import FuzzyCMeans
from tests.catalogue import blobs

IRIS = load_iris().data


def test_reaches_the_known_objective_on_iris(backend_name):
    model = FuzzyCMeans(3, backend=backend_name, random_state=0).fit(IRIS)
    assert model.objective_ == pytest.approx(60.5057, abs=5e-5)
    assert model.score(IRIS) == pytest.approx(-model.objective_)


@pytest.mark.parametrize("m", [1.3, 2, 3.5])
def test_the_result_solves_bezdeks_equations(m):
    weights = np.random.default_rng(0).integers(4, size=len(IRIS))
    model = FuzzyCMeans(3, m=m, tol=0, max_iter=2000, random_state=0)
    model.fit(IRIS, sample_weight=weights)
    squares = cdist(IRIS, model.cluster_centers_, "sqeuclidean")
    u = 1 / ((squares[:, :, None] / squares[:, None]) ** (1 / (m - 1))).sum(axis=2)
    memberships = weights[:, None] * u**m
    assert_allclose(model.predict_proba(IRIS), u, atol=1e-12)
    assert_allclose(model.cluster_centers_, memberships.T @ IRIS / memberships.sum(axis=0)[:, None])
    assert model.objective_ == pytest.approx((memberships * squares).sum())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_nearly_hard_memberships_and_rows_on_centres(backend_name, dtype):
    X, groups = blobs(300, 2, 3)
    X = (X / 100).astype(dtype)
    model = FuzzyCMeans(3, m=1.001, backend=backend_name, random_state=0).fit(X)
    assert adjusted_rand_score(groups, model.labels_) == 1
    assert_allclose(model.predict_proba(X), np.eye(3)[model.labels_], atol=1e-6)
    assert_allclose(model.predict_proba(model.cluster_centers_), np.eye(3))


@pytest.mark.parametrize("m", [1, 0.5, np.inf])
def test_a_fuzzifier_must_be_above_one(m):
    with pytest.raises(ValueError, match="'m' parameter"):
        FuzzyCMeans(3, m=m).fit(IRIS)


def test_many_groups_in_wide_data_keep_their_own_centres():
    rng, groups = np.random.default_rng(0), np.arange(600) % 30
    X = rng.normal(size=(600, 64)) + rng.uniform(-10, 10, (30, 64))[groups]
    assert adjusted_rand_score(groups, FuzzyCMeans(30, random_state=0).fit_predict(X)) == 1


def test_a_collapse_of_the_centres_is_reported():
    with pytest.warns(ConvergenceWarning, match="coincide"):
        FuzzyCMeans(3, random_state=0).fit(np.random.default_rng(0).normal(size=(200, 64)))


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
def test_converges_where_float32_cannot_resolve_the_moves():
    X, groups = blobs(300, 2, 3)
    model = FuzzyCMeans(3, random_state=0).fit((X + 1e5 * groups[:, None]).astype(np.float32))
    assert model.n_iter_ < 10
