"""Files and large arrays are read a chunk at a time."""

import mmap
import pickle
import sys
import tracemalloc

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpucluster.backend import Backend
from gpucluster.data import TableView, local, read_rows
from gpucluster.data import mapped as mapping
from tests.catalogue import blobs, make

X = np.round(blobs(400, 2, 3)[0] * 2) + 20
LAYOUTS = {
    "rows": lambda mapped, array: mapped(array),
    "columns": lambda mapped, array: mapped(np.asfortranarray(array)),
    "reversed": lambda mapped, array: mapped(array[::-1, ::-1])[::-1, ::-1],
    "strided": lambda mapped, array: mapped(array.repeat(2, 0).repeat(3, 1))[::2, 1::3],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_reading_by_windows(mapped, monkeypatch, layout):
    monkeypatch.setattr(mapping, "WINDOW_BYTES", 200)
    array = np.arange(300 * 40).reshape(300, 40)
    table = LAYOUTS[layout](mapped, array)
    for rows in [np.s_[:], np.s_[7:250:3], np.s_[5:5], np.array([0, 0, 3, 150, 151, 299])]:
        assert_array_equal(read_rows(table, rows), array[rows])
        assert_array_equal(read_rows(table[:, 3], rows), array[rows, 3])


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["u1", "i8", "f2", ">f8", np.longdouble])
def test_any_dtype_and_order(mapped, layout, dtype):
    model, expected = make("KMeans").fit(LAYOUTS[layout](mapped, X.astype(dtype))), make("KMeans")
    narrow = dtype in ("u1", "f2")
    assert model.cluster_centers_.dtype == (np.float32 if narrow else np.float64)
    tolerance = 1e-6 if narrow else 1e-7
    assert_allclose(model.cluster_centers_, expected.fit(X).cluster_centers_, tolerance)
    assert_array_equal(model.labels_, expected.labels_)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("kind", ["r+", "c", "c, locked", "private mmap"])
def test_changes_to_a_map_are_seen_and_kept(mapped, kind):
    table = mapped(np.zeros_like(X), "r+" if kind == "r+" else "c")
    if kind == "private mmap":
        with table.filename.open("rb") as file:
            pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        table = np.frombuffer(pages, offset=table.offset).reshape(X.shape)
    table[:] = X
    table.flags.writeable = kind != "c, locked"
    assert make("KMeans").fit(table).inertia_ == pytest.approx(make("KMeans").fit(X).inertia_)
    assert_array_equal(table, X)


@pytest.fixture(scope="module")
def large():
    """Return 32 MB of rows, to be read in chunks of half a megabyte."""
    return np.tile(blobs(1000, 8, 4)[0], (500, 1))


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["file", "view of a file", "no room for a copy"])
def test_no_copy_of_the_table_is_made(large, mapped, monkeypatch, kind):
    monkeypatch.setattr(local, "CHUNK_VALUES", 1 << 16)
    if kind == "no room for a copy":
        monkeypatch.setattr(Backend, "free_bytes", lambda _: large.nbytes)
    table = large if kind == "no room for a copy" else mapped(large.astype(np.float16))
    if kind == "view of a file":
        table = TableView(table, skip=[5], scale=np.full(8, 2))
    model = make("KMeans", 4).fit(large[:40_000])
    assert peak_bytes(lambda: model.fit(table)) < large.nbytes / 2
    assert peak_bytes(lambda: model.predict(large)) < large.nbytes / 4


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the resident size of one mapping")
@pytest.mark.parametrize(("mode", "order"), [("r", "F"), ("r+", "C")])
def test_the_pages_of_a_file_are_released(large, mapped, mode, order):
    table = mapped(np.asarray(large, order=order), mode)

    def resident():
        maps = psutil.Process().memory_maps()
        return sum(one.rss for one in maps if one.path == str(table.filename))

    make("KMeans", 4).fit(table)
    assert resident() < large.nbytes / 8
    table.sum()
    assert resident() >= large.nbytes


@pytest.mark.usefixtures("small_chunks")
def test_large_results_for_a_file_go_to_a_file(mapped, monkeypatch):
    monkeypatch.setattr(local, "SPILL_BYTES", 1000)
    model, expected = make("KMeans").fit(mapped(X)), make("KMeans").fit(X)
    distances = model.transform(mapped(X))
    assert mapping.is_mapped(model.labels_)
    assert mapping.is_mapped(distances)
    assert not mapping.is_mapped(model.predict(X))
    assert_allclose(distances, expected.transform(X))
    assert_array_equal(pickle.loads(pickle.dumps(model)).labels_, expected.labels_)


def test_a_view_reads_like_the_array_it_stands_for(mapped, monkeypatch):
    monkeypatch.setattr("gpucluster.data.view.PIECE_VALUES", 100)
    array, skip = blobs(300, 4, 3)[0], [299, 0, 1, 77, 78, 80, 77]
    table = mapped(np.asfortranarray(array[::-1]))[::-1]
    view = TableView(table, columns=[3, 1], skip=skip, shift=[1, 2], scale=[3, 4])
    expected = (np.delete(array, skip, axis=0)[:, [3, 1]] - [1, 2]) / [3, 4]
    assert view.shape == expected.shape
    for rows in [np.s_[:], np.s_[70:90:2], np.s_[9:9], np.array([0, 74, 75, 76, 293])]:
        assert_array_equal(view[rows], expected[rows])
    assert_array_equal(make("KMeans").fit_predict(view), make("KMeans").fit_predict(expected))


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("options", [{}, {"shift": [1, 2]}, {"scale": [3, 4]}])
@pytest.mark.parametrize("n_rows", [100, 400])
def test_the_array_under_a_view_is_never_written_to(options, n_rows):
    array = X[:n_rows].copy()
    make("KMeans").fit(TableView(array, **options)).predict(array)
    assert_array_equal(array, X[:n_rows])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"skip": [400]}, "from 0 to 399"),
        ({"skip": X[:, 0] > 30}, "flatnonzero"),
        ({"columns": [0], "shift": [1, 2]}, "each of the 1 columns"),
        ({"scale": [1, 0]}, "scale contains 0"),
    ],
)
def test_a_bad_view_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        TableView(X, **options)


def test_a_view_is_read_forwards():
    for rows in [np.s_[::-1], np.array([3, 2]), np.array([-1])]:
        with pytest.raises(IndexError):
            TableView(X)[rows]
