"""What every estimator promises."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.catalogue import NAMES, blobs, make

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
every_estimator = pytest.mark.parametrize("name", NAMES)

EXCUSED = dict.fromkeys(
    [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")],
    "Random starts differ between weighted and repeated rows, as in scikit-learn's KMeans.",
)


def excused(estimator):
    if not (hasattr(estimator, "predict_proba") and get_tags(estimator).input_tags.sparse):
        return EXCUSED
    checks = [f"check_estimator_sparse_{kind}" for kind in ("array", "matrix")]
    return EXCUSED | dict.fromkeys(checks, "They take whatever has predict_proba for a classifier.")


@pytest.mark.slow
@parametrize_with_checks([make(name) for name in NAMES], expected_failed_checks=excused)
def test_scikit_learn_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    check(estimator)


@parametrize_with_checks(
    [make(name, backend="numpy") for name in ("KMeans", "GaussianMixture")],
    expected_failed_checks=excused,
)
def test_scikit_learn_checks_of_its_own_classes_without_kernels(estimator, check, monkeypatch):
    """The checks use many widths, and each would compile kernels of its own."""
    test_scikit_learn_checks(estimator, check, monkeypatch)


@every_estimator
def test_common_results(name, capsys):
    X, groups = blobs(150, 2, 3)
    X.flags.writeable = False
    model = make(name, verbose=True).fit(X)
    kept = model.labels_ >= 0
    assert model.n_clusters_ == 3
    assert kept.mean() > 0.9
    assert adjusted_rand_score(groups[kept], model.labels_[kept]) == 1
    assert_allclose(np.sort(model.cluster_centers_[:, 0]), [0, 20, 40], atol=0.6)
    assert_array_equal(model.predict(X), model.labels_)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.labels_)
    assert model.backend_ in {"numba", "cupy"}
    captured = capsys.readouterr()
    assert captured.err
    assert not captured.out


@pytest.mark.slow_but("KMeans", "GaussianMixture")
@every_estimator
def test_every_form_of_a_table_gives_the_same_bits(name):
    X = np.round(blobs(90, 2, 3)[0] * 10)
    expected = make(name).fit(X).cluster_centers_
    forms = [
        np.asfortranarray(X),
        X.repeat(2, axis=1)[:, ::2],
        X[::-1].copy()[::-1],
        X.astype(np.int32),
        X.astype(">f8"),
        X.tolist(),
        pd.DataFrame(X, columns=["a", "b"]).astype({"a": "Int64"}),
        pl.DataFrame(X, schema=["a", "b"]),
    ]
    for form in forms:
        assert_array_equal(make(name).fit(form).cluster_centers_, expected)


@pytest.mark.slow_but("KMeans", "GaussianMixture", "GeneticKMeans")
@every_estimator
def test_works_in_a_pipeline_and_a_grid_search(name):
    X, groups = blobs(180, 2, 3)
    pipeline = make_pipeline(StandardScaler(), make(name))
    grid = {f"{name.lower()}__random_state": [0, 1]}
    search = GridSearchCV(pipeline, grid, scoring="adjusted_rand_score", cv=2, error_score="raise")
    assert search.fit(X, groups).best_score_ > 0.85


@pytest.mark.slow_for("AutoCluster")
@every_estimator
def test_a_refit_forgets_the_first_fit_unless_it_fails(name):
    narrow, wide = pd.DataFrame(blobs(90, 2, 3)[0], columns=["a", "b"]), blobs(120, 4, 3)[0]
    model = make(name).fit(narrow)
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(wide * np.nan)
    assert pickle.dumps(model) == before

    fresh = clone(model).fit(wide)
    model.fit(wide)
    assert vars(model).keys() == vars(fresh).keys()
    assert_array_equal(model.cluster_centers_, fresh.cluster_centers_)


@every_estimator
def test_new_parameters_change_nothing_until_the_next_fit(name):
    X = np.random.default_rng(0).normal(size=(60, 2))
    model = make(name).fit(X)
    methods = [each for each in ("predict", "predict_proba", "score") if hasattr(model, each)]
    before = [getattr(model, method)(X) for method in methods]
    model.set_params(**dict.fromkeys(model.get_params().keys() - {"backend"}, object()))
    for method, expected in zip(methods, before, strict=True):
        assert_array_equal(getattr(model, method)(X), expected)


def with_last(value):
    X = blobs(30, 2, 3)[0]
    X[-1, 1] = value
    return X


@every_estimator
@pytest.mark.parametrize(
    ("X", "weights", "message"),
    [
        (with_last(np.nan), None, "NaN at row 29, column 1"),
        (with_last(-np.inf), None, "infinity at row 29, column 1"),
        (with_last(1e200), None, "too large"),
        (np.empty((0, 2)), None, "0 sample"),
        (pd.DataFrame({"b": [f"x{i}" for i in range(30)]}), None, "numeric columns|identifiers"),
        (np.ma.masked_invalid(with_last(np.nan)), None, "masked"),
        (with_last(0), np.ones(29), "one weight for each row"),
        (with_last(0), -np.ones(30), "Negative"),
        (with_last(0), np.zeros(30), "zero"),
        (with_last(0), np.full(30, np.nan), "NaN"),
    ],
)
def test_bad_input_is_refused_with_its_cause(name, X, weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make(name).fit(X, sample_weight=weights)


@pytest.mark.slow_for("AutoCluster")
@every_estimator
def test_sparse_rows_are_fitted_or_refused_with_the_remedy(name):
    X, model = blobs(90, 2, 3)[0], make(name)
    if get_tags(model).input_tags.sparse:
        assert_array_equal(model.fit_predict(sparse.csr_array(X)), model.predict(X))
    else:
        with pytest.raises(TypeError, match="needs dense rows"):
            model.fit(sparse.csr_array(X))


@every_estimator
def test_every_parameter_is_checked(name):
    X = blobs(30, 2, 3)[0]
    for parameter in make(name).get_params():
        with pytest.raises(ValueError, match=f"'{parameter}' parameter"):
            make(name, **{parameter: object()}).fit(X)
