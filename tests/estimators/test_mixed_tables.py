"""What every estimator that takes categories and periods promises."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

from gpucluster import KMeans, load, save
from gpucluster.backend import select_backend
from gpucluster.data.mixed import encoding
from tests.catalogue import NAMES, make
from tests.data.conftest import mapped, small_chunks, store  # noqa: F401
from tests.mixed_tables import PERIODS, PLANS, as_codes, customers

pytestmark = pytest.mark.filterwarnings("error")
TAKING = [name for name in NAMES if "categorical_features" in make(name).get_params()]
every_estimator = pytest.mark.parametrize("name", TAKING)
FRAME, GROUPS = customers()


def fitted(name, X=FRAME, **parameters):
    return make(name, **{"periods": PERIODS, "backend": "numpy"} | parameters).fit(X)


@every_estimator
def test_finds_the_groups_and_shows_them_in_the_tables_columns(name):
    model = fitted(name)
    assert adjusted_rand_score(GROUPS, model.labels_) > 0.9
    assert_array_equal(model.predict(FRAME), model.labels_)
    centres = model.cluster_centers_[np.argsort(model.cluster_centers_[:, 1])]
    assert_array_equal(model.columns_[0]["levels"][centres[:, 0].astype(int)], PLANS)
    assert_allclose(centres[:, 1], [1000, 1300, 1600], atol=20)
    assert_allclose((centres[:, 2] + 1) % 24, [1, 9, 17], atol=0.5)


@every_estimator
def test_every_kind_of_frame_gives_the_same_model(name):
    expected, polars = fitted(name), pl.DataFrame(FRAME.to_dict("list"))
    enum = pl.Enum(["unused", *PLANS[::-1]])
    for X in (
        FRAME.astype({"plan": "category"}),
        polars.cast({"plan": enum, "town": pl.Categorical}),
    ):
        assert_array_equal(fitted(name, X).cluster_centers_, expected.cluster_centers_)
        assert_array_equal(expected.predict(X), expected.labels_)


@every_estimator
def test_an_unseen_level_counts_as_missing(name):
    model, rows = fitted(name), FRAME[:30]
    method = getattr(model, "predict_proba", None) or model.transform
    assert_array_equal(method(rows.assign(plan="weekly")), method(rows.assign(plan=None)))
    assert not np.allclose(method(rows.assign(plan=None)), method(rows), atol=0, rtol=1e-3)
    assert_array_equal(method(rows.assign(plan=" " + rows["plan"])), method(rows))


@every_estimator
def test_text_alone_with_empty_cells(name):
    text = FRAME[["plan", "pays"]].assign(band=np.array(list("lmh"))[GROUPS])
    text = text.mask(np.random.default_rng(0).random(text.shape) < 0.05)
    assert adjusted_rand_score(GROUPS, fitted(name, text, periods=None).labels_) > 0.9


@every_estimator
def test_a_missing_number_needs_leave(name):
    frame = FRAME.assign(spend=FRAME["spend"].mask(FRAME.index == 5))
    with pytest.raises(ValueError, match="NaN at row 5, column 1"):
        fitted(name, frame, missing="error")
    assert adjusted_rand_score(GROUPS, fitted(name, frame, missing="use").labels_) > 0.9


@every_estimator
@pytest.mark.parametrize(
    ("peaks", "period", "spread"), [([0, 8, 16], 24, 1.2), ([180, 100], 360, 8)]
)
def test_a_group_may_straddle_the_end_of_a_period(name, peaks, period, spread):
    groups = np.arange(600) % len(peaks)
    values = np.random.default_rng(0).normal(np.array(peaks)[groups], spread)
    low = -180 if period == 360 else 0
    X = ((values - low) % period + low)[:, None]
    model = fitted(name, X, k=len(peaks), periods={0: period})
    assert adjusted_rand_score(groups, model.labels_) > 0.98
    assert_array_equal(model.predict(X + 3 * period), model.labels_)


@every_estimator
def test_saved_and_pickled_models_keep_their_levels(name, tmp_path):
    model = fitted(name)
    save(model, tmp_path / "model")
    for again in load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_equal(again.columns_, model.columns_)
        assert_array_equal(again.predict(FRAME[::-1]), model.labels_[::-1])


@pytest.mark.slow_for("GeneticKMeans", "AutoCluster")
@every_estimator
def test_codes_give_the_same_answer_wherever_they_live(name, store):  # noqa: F811
    frame = FRAME.assign(pays=FRAME["pays"].mask(FRAME.index % 50 == 49))
    X, parameters = as_codes(frame)
    model = fitted(name, store(X), **parameters)
    assert adjusted_rand_score(fitted(name, frame).labels_, np.asarray(model.labels_)) > 0.98
    assert set(model.cluster_centers_[:, 0]) == {10, 20, 30}


@pytest.mark.slow_for("GeneticKMeans", "AutoCluster")
@every_estimator
def test_codes_on_each_backend(name, backend_name):
    X, parameters = as_codes(FRAME[:90].assign(pays=FRAME["pays"].mask(FRAME.index == 3)))
    expected, backend = fitted(name, X, **parameters), select_backend(backend_name)
    given = backend.upload(X.astype(np.float32))
    model = fitted(name, given, backend=backend_name, **parameters)
    assert adjusted_rand_score(expected.labels_, model.labels_) == 1
    assert_array_equal(backend.download(model.predict(given)), model.labels_)


@pytest.mark.slow_for("GeneticKMeans", "AutoCluster")
@every_estimator
def test_a_dask_frame_whose_partitions_have_different_levels(name):
    frame = FRAME.assign(weight=1.0 + GROUPS).sort_values("plan", ignore_index=True)
    lazy, columns = dd.from_pandas(frame, 3), list(FRAME)
    model = make(name, periods=PERIODS).fit(lazy[columns], sample_weight=lazy["weight"])
    labelled = lazy.assign(cluster=model.predict(lazy[columns])).compute()
    assert_array_equal(labelled["cluster"], model.predict(frame[columns]))
    assert adjusted_rand_score(labelled["weight"], labelled["cluster"]) > 0.9


@every_estimator
def test_refusals(name):
    model = fitted(name)
    with pytest.raises(ValueError, match="same order"):
        model.predict(FRAME[FRAME.columns[::-1]])
    with pytest.raises(ValueError, match="'spend' is one of numbers, but holds 'lots'"):
        model.predict(FRAME.assign(spend="lots"))
    with pytest.raises(TypeError, match="'tags' holds values such as lists"):
        fitted(name, FRAME.assign(tags=[["a"]] * 300))
    with pytest.raises(TypeError, match="dense rows"):
        fitted(name, sparse.eye_array(30), periods={0: 24})
    with pytest.raises(ValueError, match="no value in column 'plan'"):
        fitted(name, FRAME.assign(plan=pd.Categorical([None] * 300)), categorical_features=[0])
    with pytest.raises(ValueError, match="'name' holds identifiers"):
        model.fit(FRAME.assign(name=[f"n{i}" for i in FRAME.index]))
    assert_array_equal(model.predict(FRAME), model.labels_)
    assert model.set_params(periods=None).fit(FRAME[["spend"]]).columns_ is None


def by_hand(frame):
    """Return the encoding of the customers, and an ordered category, by its definition."""
    angles = frame["hour"].to_numpy() * np.pi / 12
    circle, ranks = np.c_[np.cos(angles), np.sin(angles)], frame["size"].cat.codes
    return np.column_stack(
        [
            pd.get_dummies(frame[["plan", "pays", "town"]]),
            frame["spend"] / frame["spend"].std(ddof=0) / 2,
            ranks / ranks.std(ddof=0) / 2,
            circle / circle.var(axis=0).sum() ** 0.5 / 2,
        ]
    ).astype(float)


@pytest.mark.parametrize("most_resident", [0, 1 << 20])
def test_k_means_measures_between_encoded_rows(monkeypatch, most_resident):
    monkeypatch.setattr(encoding, "MOST_RESIDENT_VALUES", most_resident)
    sizes = pd.Categorical.from_codes(GROUPS, ["S", "M", "L"], ordered=True)
    frame = FRAME.assign(size=sizes)
    model, points = fitted("KMeans", frame, tol=0, init=frame[:3]), by_hand(frame)
    centres = np.array([points[model.labels_ == k].mean(axis=0) for k in range(3)])
    distances = np.linalg.norm(points[:, None] - centres, axis=2)
    assert_allclose(model.transform(frame), distances)
    assert model.inertia_ == pytest.approx((distances.min(axis=1) ** 2).sum())
    assert_array_equal(model.cluster_centers_[:, -1], [0, 1, 2])


def test_only_the_commonest_levels_have_axes():
    rng = np.random.default_rng(0)
    shops = np.where(rng.random(4000) < 0.5, rng.integers(1000, size=4000), 5000)
    X = np.c_[shops, (shops == 5000) + rng.normal(0, 0.1, 4000)]
    model = KMeans(2, categorical_features=[0], random_state=0).fit(X)
    assert model._encoded_centres.shape == (2, encoding.MOST_AXES + 1)
    assert adjusted_rand_score(shops == 5000, model.labels_) == 1
    assert 5000 in model.cluster_centers_[:, 0]


@pytest.mark.parametrize("most_resident", [0, 1 << 20])
def test_size_limits_hold_among_encoded_rows(monkeypatch, most_resident):
    monkeypatch.setattr(encoding, "MOST_RESIDENT_VALUES", most_resident)
    frame = FRAME.assign(pays=FRAME["pays"].mask(FRAME.index % 50 == 49))
    assert np.bincount(fitted("KMeans", frame, k=2, max_size=150).labels_).tolist() == [150, 150]


def test_batches_go_on_with_the_first_ones_levels():
    model = make("KMeans", periods=PERIODS).partial_fit(FRAME[:150])
    model.partial_fit(FRAME[150:].assign(town="Basel"))
    assert adjusted_rand_score(GROUPS, model.predict(FRAME)) > 0.9


def test_to_k_means_booleans_and_codes_stay_numbers():
    frame = pd.DataFrame({"x": FRAME["spend"], "flag": GROUPS == 0, "code": pd.Categorical(GROUPS)})
    centres = [make("KMeans").fit(X).cluster_centers_ for X in (frame, frame.to_numpy(float))]
    assert_array_equal(*centres)
    with pytest.raises(ValueError, match="column 'plan' is not"):
        make("KMeans", metric="cosine").fit(FRAME)
