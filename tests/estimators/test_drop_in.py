"""What programs written for scikit-learn's `KMeans` and `GaussianMixture` rely on."""

import inspect

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import cluster, mixture

import gpucluster
from gpucluster import GaussianMixture, KMeans
from gpucluster.estimators.gaussian_mixture import INIT_PARAMS

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
every_type = pytest.mark.parametrize("covariance_type", ["full", "tied", "diag", "spherical"])

rng = np.random.default_rng(0)
X = (rng.normal(size=(300, 3)) + 2 * (np.arange(300) % 3)[:, None]) @ rng.normal(size=(3, 3)) + 7
LEVEL = rng.random((200, 2))  # where starts end in different optima


@pytest.mark.parametrize("theirs", [cluster.KMeans, mixture.GaussianMixture])
def test_every_public_argument_method_and_attribute_is_there(theirs):
    ours = getattr(gpucluster, theirs.__name__)()
    theirs = theirs(3).fit(X)
    ours.set_params(**theirs.get_params()).fit(X)
    assert {name for name in dir(theirs) if not name.startswith("_")} <= set(dir(ours))
    for name in ("fit", "fit_predict", "fit_transform", "predict", "score", "sample", "bic"):
        if hasattr(theirs, name):
            wanted, had = (
                list(inspect.signature(getattr(m, name)).parameters) for m in (theirs, ours)
            )
            assert had[: len(wanted)] == wanted


@pytest.mark.parametrize("store", [np.asarray, da.from_array])
def test_a_callable_init_gives_each_start(backend_name, store):
    starts = []

    def init(rows, n_clusters, random_state):
        assert_allclose(rows, LEVEL, atol=1e-15)
        starts.append(rows[random_state.permutation(len(rows))[:n_clusters]])
        return starts[-1]

    model = KMeans(5, init=init, tol=0, backend=backend_name, random_state=0).fit(store(LEVEL))
    inertias = [cluster.KMeans(5, init=start, tol=0).fit(LEVEL).inertia_ for start in starts]
    assert len(starts) == 10
    assert model.inertia_ == pytest.approx(min(inertias))
    assert max(inertias) > 1.01 * model.inertia_


def test_a_callable_init_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"init has shape \(2, 3\)"):
        KMeans(3, init=lambda rows, k, random_state: rows[:2]).fit(X)


@every_type
def test_warm_starts_take_scikit_learns_steps(backend_name, covariance_type):
    start = mixture.GaussianMixture(3, covariance_type=covariance_type, max_iter=0, random_state=0)
    start.fit(X)
    settings = {
        "covariance_type": covariance_type,
        **{
            f"{name}_init": getattr(start, f"{name}_")
            for name in ("weights", "means", "precisions")
        },
        "reg_covar": 1e-6,
        "warm_start": True,
        "tol": 0.003,
    }
    ours = GaussianMixture(3, **settings, backend=backend_name)
    theirs = mixture.GaussianMixture(3, **settings)
    for max_iter in (1, 2, 100, 1):
        for model in (ours, theirs):
            model.set_params(max_iter=max_iter).fit(X)
        assert (ours.n_iter_, ours.converged_) == (theirs.n_iter_, theirs.converged_)
        assert_allclose(ours.lower_bounds_, theirs.lower_bounds_, rtol=1e-10)
        assert_allclose(ours.covariances_, theirs.covariances_, rtol=1e-7)


@pytest.mark.parametrize("change", [{"n_components": 2}, {"covariance_type": "diag"}])
def test_a_warm_start_of_another_shape_is_refused_and_loses_nothing(change):
    model = GaussianMixture(3, warm_start=True, random_state=0).fit(X)
    with pytest.raises(ValueError, match="Set warm_start=False"):
        model.set_params(**change).fit(X)
    assert_array_equal(model.predict(X), model.labels_)


@pytest.mark.parametrize("seed", range(3))
def test_lower_bounds_are_those_of_the_start_that_was_kept(backend_name, seed):
    model = GaussianMixture(4, n_init=5, init_params="random_from_data", random_state=seed)
    bounds = model.set_params(backend=backend_name).fit(LEVEL).lower_bounds_
    assert (len(bounds), bounds[-1]) == (model.n_iter_, model.lower_bound_)
    assert np.diff(bounds)[:-1].min() >= model.tol > np.diff(bounds)[-1] > 0


def test_verbose_interval_spaces_the_reports(capsys):
    model = GaussianMixture(3, max_iter=7, tol=0, verbose=2, verbose_interval=3).fit(X)
    report = capsys.readouterr().err
    assert report.count("mean log-likelihood") == 2
    assert f"Step 6: mean log-likelihood {model.lower_bounds_[5]:.6g}" in report


@pytest.mark.slow_for("cupy-upper factors", "cupy-lower factors")
@every_type
@pytest.mark.parametrize("spread", ["upper factors", "lower factors", "covariances"])
def test_a_mixture_set_by_hand_predicts_and_samples(backend_name, covariance_type, spread):
    theirs = mixture.GaussianMixture(3, covariance_type=covariance_type, random_state=0).fit(X)
    ours = GaussianMixture(covariance_type=covariance_type, backend=backend_name, random_state=0)
    ours.weights_, ours.means_ = theirs.weights_.tolist(), theirs.means_
    ours.covariances_ = theirs.covariances_
    if spread != "covariances":
        ours.precisions_cholesky_ = theirs.precisions_cholesky_
    if spread == "lower factors" and covariance_type in ("full", "tied"):
        ours.precisions_cholesky_ = np.linalg.cholesky(theirs.precisions_)
    for method in ("predict", "predict_proba", "score_samples", "bic"):
        assert_allclose(getattr(ours, method)(X), getattr(theirs, method)(X), rtol=0, atol=1e-8)
    assert_allclose(ours.sample(20_000)[0].std(axis=0), theirs.sample(20_000)[0].std(axis=0), 0.05)


def test_centres_set_by_hand_predict_and_save(tmp_path):
    model = KMeans(2)
    model.cluster_centers_ = np.array([[0, 0], [6, 8]])
    gpucluster.save(model, tmp_path / "model")
    for each in (model, gpucluster.load(tmp_path / "model")):
        assert each.predict([[5.5, 5], [1, 1]]).tolist() == [1, 0]
        assert each.transform([[0, 0]]).tolist() == [[0, 10]]
    with pytest.raises(ValueError, match=r"X has 3 features.*shape \(2, 2\)"):
        model.predict(X)


def test_parts_set_by_hand_that_do_not_agree_are_refused():
    model = GaussianMixture(2)
    model.weights_, model.means_, model.covariances_ = [0.5, 0.5], X[:2], np.ones((2, 3))
    with pytest.raises(ValueError, match=r"covariances_ has shape \(2, 3\).*\(2, 3, 3\)"):
        model.predict(X)


@pytest.mark.slow_for("cross-entropy", "refine")
@pytest.mark.parametrize("init_params", INIT_PARAMS)
def test_more_starts_never_give_a_worse_mixture(init_params):
    for seed in range(3):
        model = GaussianMixture(4, init_params=init_params, random_state=seed)
        results = [
            (model.set_params(n_init=n_init).fit(LEVEL).lower_bound_, model.score(LEVEL))
            for n_init in (1, 2, 3, 5)
        ]
        # Two starts may reach one optimum, whose score then differs by the order of its terms.
        assert (np.diff(results, axis=0) >= [0, -1e-14]).all()


@pytest.mark.parametrize("init", ["k-means++", "random"])
def test_more_starts_never_give_worse_centres(init):
    for seed in range(3):
        model = KMeans(7, init=init, random_state=seed)
        inertias = [model.set_params(n_init=n_init).fit(LEVEL).inertia_ for n_init in (1, 2, 3, 9)]
        assert np.diff(inertias).max() <= 1e-12


def test_a_count_of_samples_may_be_a_whole_float():
    model = GaussianMixture(2, random_state=0).fit(X)
    assert_array_equal(model.sample(1e2)[0], model.sample(100)[0])
    with pytest.raises(ValueError, match="whole rows"):
        model.sample(2.5)


@pytest.mark.parametrize("weights", [[-0.5, 1.5], [0, 0]])
def test_weights_set_by_hand_that_are_no_shares_are_refused(weights):
    model = GaussianMixture(2, random_state=0).fit(X)
    model.weights_ = weights
    with pytest.raises(ValueError, match="weights_ must not be negative"):
        model.predict(X)
