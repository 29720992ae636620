"""Rows that stay in half precision on a device give the bits of their float32 copy."""

from dataclasses import replace

import numpy as np
import pytest
from ml_dtypes import bfloat16
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from gpucluster.backend.cuda import CudaBackend
from gpucluster.backend.parity import PASSES, Problem, Shape
from gpucluster.backend.records import Block, Centres
from gpucluster.data import intake, local, open_rows
from gpucluster.data.local import HalfRows, StreamedRows
from tests.backend.cuda.settings import brief
from tests.catalogue import NAMES, blobs, make

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

OVER_ROWS = [name for name in PASSES if name.startswith(("assign", "gaussian", "fuzzy"))]


@pytest.fixture
def kept_half(monkeypatch):
    monkeypatch.setattr(intake, "WIDENED_VALUES", 0)


def check_passes(backend, dtype=np.float16, d=65, unit=True, names=("assign", "assign, rows")):
    problem = Problem.draw(Shape(300, d, 2, 5), "float32")
    X, offset = (
        (problem.block.X + 3).astype(dtype),
        np.linspace(0, 0.1 if unit else 3, d, dtype="f4"),
    )
    feed, there = backend.feed(X.dtype, offset, unit), problem.map(backend.upload)
    stored = feed.send(X)
    half, copy = (
        replace(there, block=Block(rows, there.block.weights))
        for rows in (stored, feed.load(feed.send(X)))
    )
    for name in names:
        found, wanted = (PASSES[name](backend, p).map(backend.download) for p in (half, copy))
        found.map(assert_array_equal, wanted)


@pytest.mark.slow_but("float16-65-True")
@pytest.mark.parametrize(
    ("dtype", "d", "unit"), [(np.float16, 65, True), (bfloat16, 65, False), (np.float16, 7, True)]
)
def test_every_pass_gives_the_bits_of_a_float32_copy(backend, dtype, d, unit):
    check_passes(backend, dtype, d, unit, OVER_ROWS)


@pytest.mark.parametrize("dtype", [np.float16, bfloat16])
def test_every_value_is_widened_exactly(backend, dtype):
    X = np.arange(1 << 16, dtype=np.uint16).view(dtype).reshape(-1, 4)
    found = backend.download(backend.feed(X.dtype, np.zeros(4, "f4"), False).send(X).widened())
    with np.errstate(invalid="ignore"):
        wanted = X.astype(np.float32)
    normal = ~(abs(wanted) < np.finfo(np.float32).tiny)  # a device flushes the others to zero
    assert_array_equal(found[normal], wanted[normal])
    assert (abs(found[~normal]) < np.finfo(np.float32).tiny).all()


def check_ranges(backend, dtype="float32"):
    """Rows and centres of any length, and columns in any units, that float16 could not hold."""
    rng = np.random.default_rng(0)
    for size in (1e-30, 1e-12, 1e11):
        X = (size * rng.normal(size=(40, 70)) * np.logspace(-9, 0, 70)).astype(dtype)
        X[::7], X[1] = X[::7] / 1e9, 0
        centres = Centres(X[None, :20].astype(np.float64), np.ones((1, 20), bool))
        scores = backend.assign_rows(Block(backend.upload(X)), centres.map(backend.upload))
        squares = cdist(X, centres.points[0], "sqeuclidean")
        chosen = squares[np.arange(40), backend.download(scores.labels)[0]]
        assert_allclose(chosen, squares.min(axis=1), rtol=1e-5, atol=70 * np.finfo(dtype).tiny)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_screen_has_the_range_of_the_rows_dtype(backend, dtype):
    check_ranges(backend, dtype)


@pytest.mark.usefixtures("kept_half")
@pytest.mark.parametrize("source", ["host", "device", "device, by columns"])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_fit_equals_that_of_float32_rows(backend, metric, source):
    X = (blobs(200, 66, 4)[0] / 8 + 100 * (metric == "euclidean")).astype(np.float16)
    start = np.vstack([X[:4], -X[:2]])  # the last two clusters are empty
    given = X if source == "host" else backend.upload(X)
    given = backend.upload(X.T.copy()).T if "columns" in source else given
    assert isinstance(open_rows(given, None, backend), HalfRows)
    model, expected = (
        make("KMeans", 6, init=start, metric=metric, backend="cupy", max_iter=3).fit(rows)
        for rows in (given, X.astype(np.float32))
    )
    assert_array_equal(model.labels_, expected.labels_)
    assert_array_equal(model.cluster_centers_, expected.cluster_centers_)
    assert len(set(model.labels_)) == 6


@pytest.mark.slow
@pytest.mark.usefixtures("kept_half")
@pytest.mark.parametrize("name", NAMES)
def test_every_estimator_takes_them(backend, name):
    X = blobs(120, 3, 3)[0].astype(np.float16)
    model, expected = (brief(name, backend="cupy").fit(rows) for rows in (X, X.astype("f4")))
    assert_array_equal(model.labels_, expected.labels_)


@pytest.mark.usefixtures("kept_half")
def test_missing_values_are_used_or_refused(backend):
    X = blobs(120, 3, 3)[0].astype(np.float16)
    X[77, 1] = np.nan
    with pytest.raises(ValueError, match="NaN at row 77, column 1"):
        make("KMeans", backend="cupy").fit(X)
    model, expected = (make("KMeans", backend=on, missing="use").fit(X) for on in ("cupy", "numpy"))
    assert model.inertia_ == pytest.approx(expected.inertia_, rel=1e-5)


@pytest.mark.usefixtures("kept_half")
def test_a_fit_makes_no_float32_copy(machine, monkeypatch):
    monkeypatch.setattr(CudaBackend, "tile_values", lambda _: 4096)
    monkeypatch.setattr("gpucluster.solvers.starts.seeding.SEEDING_ROWS", 50)
    X = blobs(9000, 4, 3)[0].astype(np.float16)
    machine.free_bytes, traffic = X.nbytes * 24 * 2**30 / 18e9, machine.record()
    make("KMeans", backend="cupy").fit(X)
    assert X.nbytes <= sum(traffic.uploads) < 2 * X.nbytes
    assert traffic.largest_array < 2 * X.nbytes


@pytest.mark.parametrize(("n_bytes", "resident"), [(5.2e9, True), (18e9, True), (24e9, False)])
def test_what_stays_on_a_card_of_24_gib(machine, monkeypatch, n_bytes, resident):
    machine.free_bytes, backend = 23.5 * 2**30, CudaBackend()
    X = np.broadcast_to(np.zeros(768, np.float16), (int(n_bytes / 1536), 768))
    rows = StreamedRows(X, None, backend)
    monkeypatch.setattr(local.StreamedRows, "resident", lambda _, **options: options)
    assert intake._held(rows, X, briefly=True) == ({"keep_half": True} if resident else rows)
