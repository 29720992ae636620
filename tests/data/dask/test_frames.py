"""Frames whose order or partitions Dask does not promise, with and without a cluster."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal

from gpucluster import GaussianMixture, KMeans
from tests.catalogue import blobs

pytestmark = pytest.mark.filterwarnings("error:X comes from a merge", "error:X and the rows")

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
    with pytest.warns(UserWarning, match="go by position"):
        lazy = dd.from_pandas(groups, npartitions=3).assign(cluster=labels)
    assert_array_equal(lazy.compute().cluster, GROUPS)


def assert_labelled(frame, n_rows=600):
    result = frame.compute().dropna(subset="cluster")
    assert len(result) == n_rows
    assert_array_equal(result.cluster, result.group)


def assert_weighted(rows, weights, table=TABLE):
    expected = model().fit(table[AB], sample_weight=table.w).cluster_centers_
    assert_allclose(model().fit(rows, sample_weight=weights).cluster_centers_, expected, rtol=1e-10)


def reset(rows):
    return rows.reset_index(drop=True)


@pytest.mark.slow
@pytest.mark.parametrize("renumber", [reset, lambda rows: rows.map_partitions(reset)])
def test_a_new_index_on_either_side_parts_nothing(frame, renumber):
    fitted = model().fit(TABLE[AB])
    assert_labelled(renumber(frame).assign(cluster=fitted.predict(frame[AB])))
    assert_labelled(frame.assign(cluster=fitted.predict(renumber(frame[AB]))))
    assert_weighted(renumber(frame[AB]), frame.w)
    assert_weighted(frame[AB], renumber(frame.w))


@pytest.mark.slow_for("3")
@pytest.mark.parametrize("npartitions", [1, 3])
def test_sorted_rows_with_a_new_index_go_by_position(npartitions):
    frame = dd.from_pandas(TABLE, npartitions).sort_values("w")
    assert_weighted(reset(frame[AB]), frame.w)
    assert_labelled(reset(frame).assign(cluster=model().fit(frame[AB]).labels_))


@pytest.mark.slow
def test_filtered_rows_go_by_index(frame):
    fitted, some = model().fit(TABLE[AB]), frame[frame.id % 3 > 0]
    assert_labelled(frame.assign(cluster=fitted.predict(some[AB])), 400)
    assert_labelled(some.assign(cluster=fitted.predict(frame[AB])), 400)
    assert_weighted(some[AB], frame.w, TABLE[TABLE.id % 3 > 0])


def test_rows_that_a_function_drops_go_by_index():
    frame = dd.from_pandas(TABLE, npartitions=2)
    some = frame[AB].map_partitions(lambda rows: rows[1::2])
    assert_labelled(frame.assign(cluster=model().fit(some).labels_), 300)


def test_rows_that_neither_index_nor_position_pairs_are_refused():
    fitted, frame = model().fit(TABLE[AB]), dd.from_pandas(TABLE, npartitions=2)
    repeated = dd.from_pandas(TABLE.set_axis(TABLE.id // 2), npartitions=2)
    for target, rows, cause in [
        (frame, reset(frame[frame.id % 2 > 0]), "300 rows but 150 values"),
        (repeated, repeated[repeated.id % 2 > 0], "repeats labels"),
    ]:
        with pytest.raises(ValueError, match=f"cannot be paired.*{cause}"):
            target.assign(cluster=fitted.predict(rows[AB])).compute()
    with pytest.raises(ValueError, match="some rows have no value"):
        model().fit(frame[AB], sample_weight=frame.w[frame.id > 5])


def test_results_for_a_frame_with_other_rows_are_refused():
    warnings.filterwarnings("ignore", "X and the rows")
    fitted, frame = model().fit(TABLE[AB]), dd.from_pandas(TABLE, npartitions=5)
    backwards = frame.map_partitions(lambda rows: rows[::-1]).persist()
    for target, cause in [
        (merged(), "no shared index"),
        (frame.repartition(npartitions=2), "other partitions"),
        (backwards, "different orders"),
    ]:
        with pytest.raises(ValueError, match=f"cannot be paired.*{cause}"):
            target.assign(cluster=fitted.predict(frame[AB])).compute()


def renumbered(frame):
    return frame[AB].map_partitions(lambda rows: pd.DataFrame(rows.values, columns=AB))


@pytest.mark.parametrize("index", [np.arange(600)[::-1], np.arange(600) // 2])
def test_rows_that_a_function_renumbers_go_by_position(index):
    frame = dd.from_pandas(TABLE.set_axis(index), npartitions=1, sort=False)
    assert_labelled(frame.assign(cluster=model().fit(renumbered(frame)).labels_))
    assert_weighted(renumbered(frame), frame.w)


def test_a_new_index_on_one_side_is_not_taken_for_the_old():
    frame = dd.from_pandas(TABLE[TABLE.id % 2 == 1], npartitions=1)
    labelled = frame[frame.id < 100].assign(cluster=model().fit(renumbered(frame)).labels_)
    with pytest.raises(ValueError, match="50 rows but 300 values"):
        labelled.compute()


def test_a_new_order_on_one_side_is_refused_or_told():
    frame = dd.from_pandas(TABLE, npartitions=1)
    labels, sampled = model().fit(frame[AB]).labels_, frame.sample(frac=1, random_state=0)
    assert_labelled(sampled.assign(cluster=labels))
    for target in reset(sampled), frame.sort_values("w"), frame.set_index("w"):
        with pytest.raises(ValueError, match="sorted or sampled"):
            target.assign(cluster=labels)
    with pytest.raises(ValueError, match="sorted or sampled"):
        model().fit(reset(sampled)[AB], sample_weight=frame.w)
    with pytest.warns(UserWarning, match="go by position"):
        reset(frame.map_partitions(lambda rows: rows[::-1])).assign(cluster=labels)


@pytest.mark.slow
@pytest.mark.usefixtures("scheduler")
def test_columns_persisted_apart_say_so_and_those_of_one_persisted_frame_are_right():
    frame = merged()
    rows, whole = frame[AB].persist(), frame.persist()
    labels = model().fit(rows).labels_
    for pair in (
        lambda: whole.assign(cluster=labels),
        lambda: frame.assign(cluster=labels),
        lambda: frame.compute().assign(cluster=labels),
        lambda: model().fit(rows, sample_weight=frame.w.persist()),
        lambda: model().fit(rows, sample_weight=frame.w.compute()),
    ):
        with pytest.warns(UserWarning, match="go by position.*persist the whole frame"):
            pair()
    labels = model().fit(whole[AB]).labels_
    assert_labelled(whole.assign(cluster=labels))
    assert_array_equal(whole.compute().assign(cluster=labels).cluster, whole.group.compute())
    assert_weighted(whole[AB], whole.w)
    assert_weighted(whole[AB], whole.w.compute())


@pytest.mark.slow
def test_probabilities_become_columns_one_at_a_time(frame):
    mixture = GaussianMixture(3, random_state=0).fit(TABLE[AB])
    shares = mixture.predict_proba(frame[AB])
    result = frame.assign(**{f"p{j}": shares[:, j] for j in range(3)}).compute()
    assert_allclose(result[["p0", "p1", "p2"]], mixture.predict_proba(result[AB]), atol=1e-12)
    with pytest.raises(ValueError, match="one at a time"):
        frame.assign(p=shares)
