"""Loading and streaming rows: the values, the refusals, and the order of the copies."""

import numpy as np
import pytest
from ml_dtypes import bfloat16
from numpy.testing import assert_allclose, assert_array_equal

from gpucluster.backend.cuda import CudaBackend, stored
from gpucluster.backend.records import Centres
from gpucluster.data import TableView, local, open_rows
from gpucluster.data.reading import Reading
from tests.catalogue import blobs, make

X = np.round(blobs(1000, 3, 3)[0] * 2) + 50
WEIGHTS = 1.0 + np.arange(len(X)) % 3


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(CudaBackend, "tile_values", lambda _: 3 * 128)
    monkeypatch.setattr(local, "CHUNK_VALUES", 3 * 50)  # which one thread copies
    monkeypatch.setattr(stored, "MOST_BLOCKS", 2)
    monkeypatch.setattr("gpucluster.data.intake.RESIDENT_SHARE", 1e-30)


def check_loading(backend):
    rng = np.random.default_rng(0)
    for given, dtype in ("f4", "f4"), ("f8", "f4"), ("f2", "f8"), (bfloat16, "f4"):
        rows, offset = rng.normal(size=(50, 37)).astype(given), rng.normal(size=37).astype(dtype)
        source = backend.feed(rows.dtype, offset, False)
        wanted = (rows.astype(np.float64) - offset).astype(dtype)
        assert_array_equal(backend.download(source.load(source.send(rows))), wanted, strict=True)
        assert source.extent() == (pytest.approx(abs(wanted).max()), False)
        taken = backend.take(source.send(rows), backend.upload(np.array([[7, -1]])))
        assert_array_equal(backend.download(taken), wanted[None, [7, -1]])
        rows[49, 35], rows[3, 0] = np.nan, -np.inf
        source.load(source.send(rows), widen=False)
        assert source.extent() == (np.inf, True)

    for dtype, sizes in ("f4", [1e-36, 1, 3e38]), ("f8", [1e-300, 1, 1e308]):
        directions = rng.uniform(-1, 1, (3, 37))
        rows = (directions * np.array(sizes)[:, None]).astype(dtype)
        found = backend.feed(rows.dtype, np.zeros(37, dtype), True).send(rows).widened()
        wanted = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        assert_allclose(backend.download(found), wanted, atol=4 * np.finfo(dtype).eps)


def test_rows_are_centred_scaled_and_measured(backend):
    check_loading(backend)


def streamed_rows(backend, table):
    rows = open_rows(table, None, backend, np.zeros(3))
    return np.concatenate([backend.download(chunk.block.X) for chunk in list(rows.chunks())])


@pytest.mark.parametrize("dtype", ["u1", "i8", ">f2", bfloat16, ">f8", np.longdouble])
@pytest.mark.parametrize("layout", ["rows", "columns", "reversed", "view"])
def test_any_dtype_and_order_streams(backend, dtype, layout):
    table = {
        "rows": X.astype(dtype),
        "columns": X.astype(dtype, order="F"),
        "reversed": X[::-1, ::-1].astype(dtype)[::-1, ::-1],
        "view": TableView(np.vstack([X[:1], X]).astype(dtype), skip=[0]),
    }[layout]
    assert_array_equal(streamed_rows(backend, table), X)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_pass_waits_once_and_sends_its_models_once(machine, metric):
    rows = open_rows(X, WEIGHTS, CudaBackend(), reading=Reading(metric))
    assert machine.traffic.syncs <= 3  # for the first of 8 chunks, all of them, and the weights
    centres, traffic = Centres(X[None, :7], np.ones((1, 7), bool)), machine.record()
    rows.assign(centres)
    assert traffic.syncs == 1
    assert traffic.pinned == [3 * 128 * 8] * 2
    assert traffic.uploads.count(centres.points.nbytes) == 1


def test_labels_come_back_a_tile_at_a_time(machine):
    model, traffic = make("KMeans", backend="numpy").fit(X), machine.record()
    assert_array_equal(model.set_params(backend="cupy").predict(X), model.labels_)
    assert [size // 4 for size in traffic.downloads if size > 100] == [384, 384, 232]


@pytest.mark.parametrize("on_device", [False, True])
@pytest.mark.parametrize(
    ("value", "metric", "message"),
    [
        (np.nan, "euclidean", "NaN at row 700, column 0"),
        (-np.inf, "cosine", "infinity at row 700, column 0"),
        (1e200, "euclidean", "Rescale X"),
        (0, "cosine", "Row 700 of X is all zeros"),
    ],
)
def test_the_first_bad_row_is_named_after_the_pass(backend, on_device, value, metric, message):
    table, model = X.copy(), make("KMeans", metric=metric, backend="numpy").fit(X)
    table[[700, 999]] = value
    model.set_params(backend="cupy")
    for method in (model.fit, model.predict, model.score):
        with pytest.raises(ValueError, match=message):
            method(backend.upload(table) if on_device else table)


def test_streamed_rows_that_hardly_vary_are_refused(backend):
    with pytest.raises(ValueError, match="varies by only"):
        make("KMeans", backend="cupy").fit(X * 1e-130)


def test_only_chunks_with_missing_values_take_their_passes(backend):
    table = X.copy()
    table[300, 1] = np.nan
    rows = open_rows(table, None, backend, reading=Reading(missing="use"))
    assert [chunk.start for chunk in rows.chunks() if chunk.has_missing] == [256]


@pytest.mark.parametrize(
    ("owner", "method", "fault"),
    [
        ("Stream", "wait_event", "may overwrite what the current stream has yet to read"),
        ("CurrentStream", "wait_event", "used before its copy has been waited for"),
        ("Event", "synchronize", "reused before its copy was done"),
    ],
)
def test_without_any_one_wait_the_copies_are_out_of_order(
    machine, monkeypatch, owner, method, fault
):
    from tests.backend.cuda.standin import streams

    monkeypatch.setattr(getattr(streams, owner), method, lambda *_: None)
    with pytest.raises(RuntimeError, match=fault):
        streamed_rows(CudaBackend(), X)


def test_the_next_chunk_is_on_its_way_during_the_work(machine):
    rows, traffic = open_rows(X, None, CudaBackend(), np.zeros(3)), machine.record()
    for number, _ in enumerate(rows.chunks()):
        assert sum(size > 1000 for size in traffic.uploads) == min(number + 2, 8)
        assert len(machine.transfers) == (number < 7)
