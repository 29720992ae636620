import dask.array as da
import numpy as np
import pytest

from gpucluster.data import local


@pytest.fixture
def small_chunks(monkeypatch):
    """Make a table of a few hundred rows large: it is read in chunks, with no working copy."""
    monkeypatch.setattr(local, "CHUNK_VALUES", 256)
    monkeypatch.setattr("gpucluster.data.intake.RESIDENT_SHARE", 1e-30)


@pytest.fixture
def mapped(tmp_path_factory):
    """Return what saves an array and maps it again."""

    def save(array, mode="r"):
        path = tmp_path_factory.mktemp("mapped") / "array.npy"
        np.save(path, array)
        return np.load(path, mmap_mode=mode)

    return save


@pytest.fixture(params=["resident", "loaded in chunks", "streamed", "mapped", "dask"])
def store(request, mapped, monkeypatch):
    """Return what puts an array in each place that rows can live."""
    if request.param == "loaded in chunks":
        monkeypatch.setattr(local, "CHUNK_VALUES", 256)
    elif request.param in ("streamed", "mapped"):
        request.getfixturevalue("small_chunks")

    def in_blocks(array):
        sizes = (0, 1, 89, 0, len(array) - 90) if len(array) > 90 else -1
        return da.from_array(array, chunks=(sizes, 1)[: array.ndim])

    return {"mapped": mapped, "dask": in_blocks}.get(request.param, np.asarray)
