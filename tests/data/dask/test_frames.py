"""Frames whose order or partitions Dask does not promise, with and without a cluster."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal

from gpucluster import KMeans
from tests.catalogue import blobs

pytestmark = pytest.mark.filterwarnings("error:X comes from a merge")

X, GROUPS = blobs(600, 2, 3)
TABLE = pd.DataFrame({"id": range(600), "a": X[:, 0], "b": X[:, 1], "group": GROUPS})
TABLE["w"] = np.exp(X[:, 0] - 20 * GROUPS)
AB = ["a", "b"]


def model():
    return KMeans(3, init=[[0, 0], [20, 20], [40, 40]])


@pytest.fixture(scope="module", params=["threads", pytest.param("cluster", marks=pytest.mark.slow)])
def scheduler(request):
    if request.param == "threads":
        yield
        return
    options = {"processes": False, "dashboard_address": None, "protocol": "inproc"}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # its health checks' port
    with Client(n_workers=2, threads_per_worker=1, **options):
        yield


def merged():
    left, right = TABLE.drop(columns="w"), TABLE[["id", "w"]][::-1].reset_index(drop=True)
    return dd.from_pandas(left, npartitions=5).merge(dd.from_pandas(right, npartitions=4), on="id")


@pytest.fixture(params=["merged", "shuffled", "parquet"])
def frame(request, tmp_path, scheduler):
    if request.param == "merged":
        return merged()
    frame = dd.from_pandas(TABLE, npartitions=6)
    if request.param == "shuffled":
        return frame.shuffle("id", ignore_index=True)
    frame.assign(**{f"other{i}": frame.a * i for i in range(20)}).to_parquet(tmp_path)
    return dd.read_parquet(tmp_path)


@pytest.mark.slow_for("shuffled", "parquet")
def test_each_row_keeps_its_weight_and_gets_its_own_label(frame):
    fitted, expected = model().fit(frame[AB], sample_weight=frame.w), model()
    expected.fit(TABLE[AB], sample_weight=TABLE.w)
    assert_allclose(fitted.cluster_centers_, expected.cluster_centers_, rtol=1e-10)
    assert fitted.score(frame[AB], sample_weight=frame.w) == pytest.approx(-expected.inertia_)

    predicted = frame.assign(cluster=fitted.predict(frame[AB]))
    frame["cluster"] = fitted.labels_
    for labelled in (frame, predicted, predicted[["group", "cluster"]]):
        result = labelled.compute()
        assert len(result) == len(TABLE)
        assert_array_equal(result.cluster, result.group)


@pytest.mark.slow
@pytest.mark.usefixtures("scheduler")
def test_labels_in_an_order_that_is_not_promised_say_so():
    frame = merged()
    fitted = model().fit(frame[AB])
    for use in (fitted.labels_.compute, lambda: fitted.labels_ + 1):
        with pytest.warns(UserWarning, match=r"merge or a shuffle.*frame\.assign"):
            use()
    with pytest.warns(UserWarning, match="merge or a shuffle"):
        model().fit(frame[AB].to_dask_array())
    frame = frame.persist()
    assert_array_equal(model().fit(frame[AB]).labels_.compute(), frame.group.compute())


@pytest.mark.usefixtures("scheduler")
def test_weights_that_cannot_be_paired_are_refused():
    frame, apart = merged(), dd.from_pandas(TABLE, npartitions=5)
    for rows, weights in [(frame, TABLE.w), (frame, apart.w), (apart, frame.w)]:
        with pytest.raises(ValueError, match="cannot be paired"):
            model().fit(rows[AB], sample_weight=weights)


def test_labels_go_by_position_to_a_frame_from_another_source():
    labels = model().fit(dd.from_pandas(TABLE[AB], npartitions=3)).labels_
    groups = TABLE[["group"]].set_axis(TABLE.id + 7)
    assert_array_equal(groups.assign(cluster=labels).cluster, GROUPS)
    lazy = dd.from_pandas(groups, npartitions=3).assign(cluster=labels)
    assert_array_equal(lazy.compute().cluster, GROUPS)
