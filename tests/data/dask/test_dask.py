"""Dask arrays and frames, on the local scheduler."""

import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpucluster
from gpucluster.data.dask import partitioned
from tests.catalogue import blobs, make

X, GROUPS = blobs(300, 2, 3)
FRAME = pd.DataFrame(np.round(X * 10), columns=["a", "b"])


def never(*_, **__):
    raise AssertionError("something was computed")


def assert_same_fit(model, expected):
    assert_allclose(model.cluster_centers_, expected.cluster_centers_, rtol=1e-10)
    assert isinstance(model.labels_, da.Array)
    assert_array_equal(model.labels_, expected.labels_)


@pytest.mark.parametrize("name", ["KMeans", "GaussianMixture"])
def test_sorted_rows_in_uneven_blocks(name):
    rows = X[np.argsort(GROUPS)]
    sizes = (0, 1, 89, 0, *[10] * 21, 0)
    model = make(name).fit(da.from_array(rows, chunks=(sizes, 1)))
    assert_same_fit(model, make(name).fit(rows))
    assert model.labels_.chunks == (sizes,)


@pytest.mark.parametrize("weights", ["none", "numpy", "dask"])
def test_unknown_sizes(weights):
    lazy, kept = da.from_array(X, chunks=(70, 1)), (np.arange(300) > 100) & (X[:, 0] > -1)
    lazy, given = lazy[da.from_array(kept, 70)], np.arange(300.0)
    options = {
        "none": (None, None),
        "numpy": (given[kept], given[kept]),
        "dask": (da.from_array(given, 45)[da.from_array(kept, 45)], given[kept]),
    }[weights]
    model = make("GaussianMixture").fit(lazy, sample_weight=options[0])
    expected = make("GaussianMixture").fit(X[kept], sample_weight=options[1])
    assert_same_fit(model, expected)
    assert model.bic(lazy, options[0]) == pytest.approx(expected.bic(X[kept], options[1]))
    assert np.isnan(lazy.shape[0])


@pytest.mark.parametrize("method", ["predict", "predict_proba", "score_samples"])
def test_predictions_are_lazy(method):
    model = make("GaussianMixture").fit(FRAME)
    frame = dd.from_pandas(FRAME, npartitions=4)
    with dask.config.set(scheduler=never):
        result = getattr(model, method)(frame[frame.a > 100])
    expected = getattr(model, method)(FRAME[FRAME.a > 100])
    assert (result.dtype, result.shape[1:]) == (expected.dtype, expected.shape[1:])
    assert_allclose(result.compute(), expected)


def test_a_frame_keeps_its_names_and_takes_its_labels_back():
    table = FRAME.astype({"a": "Int64"}).assign(weight=np.arange(300))
    frame = dd.from_pandas(table, npartitions=4)
    model = make("KMeans").fit(frame[["a", "b"]], sample_weight=frame.weight)
    expected = make("KMeans").fit(FRAME, sample_weight=table.weight)
    assert_same_fit(model, expected)
    assert model.feature_names_in_.tolist() == ["a", "b"]
    assert_array_equal(frame.assign(group=model.labels_).compute().group, expected.labels_)
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[["b", "a"]])


def test_a_float32_frame_stays_float32():
    frame = dd.from_pandas(FRAME.astype(np.float32), npartitions=2)
    assert make("KMeans").fit(frame).cluster_centers_.dtype == np.float32


def lazily(frame):
    return dd.from_pandas(frame, npartitions=2)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (lambda: lazily(FRAME.assign(day=pd.Timestamp(0))), r"\['day'\]. Pass its numeric columns"),
        (lambda: lazily(FRAME.astype("Int64").mask(FRAME.a.eq(FRAME.a[0]))), "NaN at row"),
        (lambda: lazily(FRAME).query("a > 1e9"), r"shape \(0, 2\)"),
        (lambda: lazily(FRAME).a, r"reshape\(-1, 1\)"),
        (lambda: da.ma.masked_less(da.from_array(X), 0), "masked cell"),
        (lambda: dask.delayed(X), "Pass a Dask array or frame"),
    ],
)
def test_bad_input_is_refused(table, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make("KMeans").fit(table())


@pytest.mark.parametrize("copy_bytes", [0, 1 << 20])
def test_a_fit_names_the_first_bad_row(copy_bytes, monkeypatch):
    monkeypatch.setattr(partitioned, "LOCAL_COPY_BYTES", copy_bytes)
    rows = X.copy()
    rows[173::10, 1] = np.nan
    with pytest.raises(ValueError, match="NaN at row 173, column 1"):
        make("KMeans").fit(da.from_array(rows, (10, 2)))


def test_a_row_whose_place_is_unknown_is_said_to_be_counted_within_its_partition():
    model, table = make("KMeans").fit(FRAME), FRAME.copy()
    table.loc[153, "b"] = np.nan
    with pytest.raises(ValueError, match=r"(?s)NaN at row 3,.*within one partition"):
        model.predict(lazily(table)).compute()


def test_without_room_for_a_copy_each_pass_computes_the_blocks(monkeypatch):
    monkeypatch.setattr(partitioned, "LOCAL_COPY_BYTES", 0)
    monkeypatch.setattr(dask, "persist", never)
    assert_same_fit(make("KMeans").fit(da.from_array(X, 100)), make("KMeans").fit(X))


def test_a_stored_model_holds_nothing_of_the_rows(tmp_path):
    rows = np.tile(X, (100, 1))
    model = make("KMeans").fit(da.from_array(rows, chunks=(10_000, 2)))
    gpucluster.save(model, tmp_path / "model")
    assert len(pickle.dumps(model)) < 2000
    assert (tmp_path / "model").stat().st_size < 5000
    for stored in pickle.loads(pickle.dumps(model)), gpucluster.load(tmp_path / "model"):
        assert_array_equal(stored.predict(rows), model.labels_)


def test_partial_fit():
    model, expected = make("KMeans").fit(X[:100]), make("KMeans").fit(X[:100])
    assert_same_fit(model.partial_fit(da.from_array(X, 100)), expected.partial_fit(X))
