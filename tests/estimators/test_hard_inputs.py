"""Inputs that are known to break clustering libraries, given to every estimator they can reach."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

import gpucluster
from tests.catalogue import NAMES, assert_finite, blobs, make

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "error::RuntimeWarning"
)
every_estimator = pytest.mark.parametrize("name", NAMES)


def having(*parameters):
    return [name for name in NAMES if set(parameters) & set(make(name).get_params())]


TOLD_K = having("n_clusters", "n_components")
MIXTURES = [name for name in NAMES if hasattr(getattr(gpucluster, name), "score_samples")]


def assert_finds(groups, labels):
    kept = labels >= 0
    assert kept.mean() > 0.95
    assert adjusted_rand_score(groups[kept], labels[kept]) == 1


@every_estimator
def test_float32_far_from_the_origin(name):
    X, groups = blobs(600, 4, 3)
    X = (X + 1e6).astype(np.float32)
    model = make(name).fit(X)
    assert_finds(groups, model.labels_)
    assert_array_equal(model.predict(X), model.labels_)


@pytest.mark.parametrize("covariance_type", ["full", "tied", "diag", "spherical"])
@pytest.mark.parametrize(("offset", "distance"), [(1e5, 20), (0, 1e4)])
def test_float32_variances(backend_name, covariance_type, offset, distance):
    X, groups = blobs(400, 2, 2)
    X = (X + offset + (distance - 20) * groups[:, None]).astype(np.float32)
    model = make("GaussianMixture", 2, covariance_type=covariance_type, backend=backend_name)
    variances = model.fit(X).covariances_
    if covariance_type in {"full", "tied"}:
        variances = variances.diagonal(axis1=-2, axis2=-1)
    assert_allclose(variances, 1, atol=0.25)


def test_tiny_float32_inertia(backend_name):
    X = np.float32([[-5.001], [-4.999], [4.999], [5.001]])
    assert make("KMeans", 2, backend=backend_name).fit(X).inertia_ == pytest.approx(4e-6, rel=2e-3)


@pytest.mark.slow_for("AutoCluster")
@every_estimator
@pytest.mark.parametrize("dtypes", [(np.float32, np.float64), (np.float64, np.float32)])
def test_predicts_in_the_other_precision(name, dtypes):
    X = blobs(150, 4, 3)[0].astype(np.float32)
    model = make(name).fit(X.astype(dtypes[0]))
    assert_array_equal(model.predict(X.astype(dtypes[1])), model.labels_)


@pytest.mark.slow_for("AutoCluster", "1", "2")
@pytest.mark.parametrize("name", [*MIXTURES, "AutoCluster"])
@pytest.mark.parametrize("seed", range(3))
def test_a_mixture_ignores_a_large_noise_column(name, seed):
    X, groups = blobs(400, 2, 2, seed)
    X[:, 1] = 1000 * np.random.default_rng(seed + 10).normal(size=len(X))
    assert_finds(groups, make(name, 2, random_state=seed).fit_predict(X))


@pytest.mark.slow_but("KMeans", "GaussianMixture", "FuzzyCMeans", "GenFLTS")
@every_estimator
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_extreme_scales(name, dtype, factor):
    X, groups = blobs(300, 4, 3)
    assert_finds(groups, make(name).fit_predict((X * factor).astype(dtype)))


@pytest.mark.parametrize("name", TOLD_K)
def test_fewer_distinct_rows_than_clusters(name):
    X = np.repeat(np.eye(3), 40, axis=0)
    with pytest.warns(ConvergenceWarning):
        model = make(name, 5).fit(X)
    assert_finite(model, X)
    assert adjusted_rand_score(X.argmax(axis=1), model.labels_) == 1


@pytest.mark.slow_but("KMeans", "GaussianMixture", "GeneticGaussianMixture")
@pytest.mark.slow_for("wide")
@every_estimator
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["all equal", "constant column", "twin columns", "wide"])
def test_degenerate_tables(name, dtype, kind):
    X = blobs(90, 4, 3)[0]
    X = {
        "all equal": np.full_like(X, 0.1),
        "constant column": np.column_stack([X[:, :3], np.full(len(X), 0.1)]),
        "twin columns": X[:, [0, 0, 1, 2]],
        "wide": blobs(12, 17, 3)[0],
    }[kind].astype(dtype)
    assert_finite(make(name).fit(X), X)


@pytest.mark.parametrize("name", having("init"))
def test_a_remote_start_is_reseeded_and_left_unchanged(name):
    X, groups = blobs(300, 2, 3)
    init = np.array([[0.0, 0], [30, 30], [1e4, 1e4]])
    given = init.copy()
    model = make(name, init=init).fit(X)
    assert_finds(groups, model.labels_)
    assert_array_equal(init, given)


@pytest.mark.parametrize("name", TOLD_K)
def test_fewer_rows_than_clusters(name):
    with pytest.raises(ValueError, match="fewer rows than clusters"):
        make(name, 5).fit(np.eye(3))


@pytest.mark.parametrize("name", ["KMeans", "GeneticKMeans"])
def test_weighted_inertia_and_transform(name, backend_name):
    model = make(name, 2, backend=backend_name)
    model.fit([[0], [4], [20], [24]], sample_weight=[1, 1, 3, 3])
    assert model.inertia_ == pytest.approx(32)
    assert_allclose(np.sort(model.transform([[0]])[0]), [2, 22])


@pytest.mark.slow_for("AutoCluster")
@every_estimator
def test_rows_of_zero_weight_do_not_count(name):
    X, groups = blobs(200, 2, 4)
    model = make(name).fit(X, sample_weight=groups < 3)
    assert_allclose(np.sort(model.cluster_centers_[:, 0]), [0, 20, 40], atol=0.6)


@pytest.mark.slow
@every_estimator
def test_one_column(name):
    X, groups = blobs(300, 1, 3)
    assert_finds(groups, make(name).fit_predict(X))


def test_four_thousand_columns():
    X, groups = blobs(60, 4096, 3)
    assert_finds(groups, make("KMeans").fit_predict(X))
    assert_finds(groups, make("GaussianMixture", covariance_type="diag").fit_predict(X))


@pytest.mark.parametrize("name", having("n_init"))
def test_fit_predict_is_fit_then_predict(name):
    X = np.random.default_rng(0).random((500, 4))
    assert_array_equal(
        make(name, 6, n_init=4).fit_predict(X), make(name, 6, n_init=4).fit(X).predict(X)
    )


@pytest.mark.slow_but("10-GeneticGaussianMixture", "10-LikelihoodCV")
@pytest.mark.parametrize("name", having("max_clusters"))
@pytest.mark.parametrize("max_clusters", [10, 40])
def test_the_cap_does_not_set_the_answer(name, max_clusters):
    X, groups = blobs(600, 2, 3)
    model = getattr(gpucluster, name)(max_clusters=max_clusters, random_state=0).fit(X)
    assert model.n_clusters_ == 3
    assert_finds(groups, model.labels_)


def of_low_rank(kind, d):
    """Return float32 rows whose covariances have eigenvalues of zero. Ties round all one way."""
    rng = np.random.default_rng(0)
    if kind == "wide":
        return rng.normal(size=(3 * d // 5, d)).clip(1).astype(np.float32)
    return (1.1 * rng.integers(2, size=(2000, 4))).repeat(d // 4, axis=1).astype(np.float32)


@pytest.mark.slow_for("cupy")
@pytest.mark.parametrize(("kind", "d"), [("wide", 200), ("ties", 64)])
@pytest.mark.parametrize("covariance_type", ["full", "tied"])
def test_float32_rows_of_low_rank(backend_name, covariance_type, kind, d):
    X = of_low_rank(kind, d)
    options = {"covariance_type": covariance_type, "backend": backend_name, "max_iter": 3}
    model = make("GaussianMixture", 4, **options).fit(X)
    assert_finite(model, X)
    assert np.linalg.eigvalsh(model.covariances_.astype(float)).min() > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", MIXTURES)
def test_every_mixture_fits_float32_rows_of_low_rank(name):
    X = of_low_rank("ties", 32)[:600]
    assert_finite(make(name).fit(X), X)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_fit_that_is_not_finite_is_discarded(monkeypatch, method):
    X = blobs(60, 2, 3)[0]
    model = make("GaussianMixture").fit(X)
    means, keep = model.means_, type(model)._keep

    def spoil(self, *arguments):
        keep(self, *arguments)
        self.covariances_ = self.covariances_ * np.nan

    monkeypatch.setattr(type(model), "_keep", spoil)
    with pytest.raises(ValueError, match="NaN or infinity in covariances_"):
        getattr(model, method)(X + 1)
    assert model.means_ is means


@pytest.mark.parametrize("name", [name for name in having("metric") if name != "AutoCluster"])
@pytest.mark.parametrize("fitted", [False, True])
def test_cosine_centres_set_by_hand_count_by_direction(name, fitted, tmp_path):
    model, rows = make(name, 2, metric="cosine"), np.float32([[1, 0.1], [0.1, 1], [1, 0.999]])
    if fitted:
        model.fit(rows)
    model.cluster_centers_ = np.float32([[1e7, 0], [0, 0.5]])
    gpucluster.save(model, tmp_path / "model")
    assert model.predict(rows).tolist() == [0, 1, 0]
    assert gpucluster.load(tmp_path / "model").predict(rows).tolist() == [0, 1, 0]
    assert_allclose(model.transform([[3, 0]]), [[0, 2**0.5]], atol=1e-6)
    for value, cause in (0, "Centre 1 of cluster_centers_ is all zeros"), (np.nan, "contains NaN"):
        model.cluster_centers_[1] = value
        with pytest.raises(ValueError, match=cause):
            model.predict(rows)
