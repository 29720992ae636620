"""Rows on their way to a GPU, or already there."""

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpucluster.backend import select_backend
from gpucluster.backend.cuda import CudaBackend
from gpucluster.data import ResidentRows, importance_sample, open_rows
from gpucluster.data.dask import partitioned as dask_rows
from gpucluster.data.summary import PROBE_ROWS
from tests.backend.cuda.devices import simulation
from tests.catalogue import blobs, make

X = blobs(3000, 2, 3)[0]
WEIGHTS = np.random.default_rng(1).random(len(X))


@pytest.fixture
def gpu(monkeypatch):
    """Simulate a device that takes 2,048 rows at a time."""
    monkeypatch.setattr(CudaBackend, "tile_values", lambda _: 4096)
    with simulation() as machine, dask.config.set(scheduler="sync"):
        yield machine


def assert_same_fit(model):
    expected = make("KMeans", backend="cpu").fit(X, sample_weight=WEIGHTS)
    assert model.backend_ == "cupy"
    assert_allclose(model.cluster_centers_, expected.cluster_centers_)
    assert_array_equal(model.labels_, expected.labels_)


@pytest.mark.parametrize("room", [True, False])
def test_a_file_moves_to_the_device_if_it_fits_and_else_streams_through(gpu, mapped, room):
    gpu.free_bytes = X.nbytes * (10 if room else 1)
    table = mapped(X.astype(">f8"))
    traffic = gpu.record()
    assert isinstance(open_rows(table, None, select_backend("cupy")), ResidentRows) == room
    assert max(traffic.uploads) == 4096 * 8
    assert_same_fit(make("KMeans", backend="cupy").fit(table, sample_weight=WEIGHTS))


@pytest.mark.parametrize("room", [True, False])
def test_sampling_device_rows_brings_none_to_the_host(gpu, room):
    gpu.free_bytes = X.nbytes * (10 if room else 1)
    backend, host = select_backend("cupy"), select_backend("cpu")
    table, weights, traffic = backend.upload(X), backend.upload(WEIGHTS), gpu.record()
    sample = importance_sample(open_rows(table, weights, backend), 300, np.random.default_rng(0))
    assert max(traffic.downloads) <= 8 * min(len(X), PROBE_ROWS)  # one distance for each
    expected = importance_sample(open_rows(X, WEIGHTS, host), 300, np.random.default_rng(0))
    assert_allclose(sample.chunk.block.X.get(), expected.chunk.block.X)
    assert_allclose(sample.chunk.weights.get(), expected.chunk.weights)


@pytest.mark.parametrize("client_has_gpu", [True, False])
@pytest.mark.parametrize("blocks", ["numpy", "cupy"])
def test_workers_with_gpus(gpu, monkeypatch, client_has_gpu, blocks):
    def select(name, X=None, **options):
        on_client = X is None
        return select_backend("cpu" if on_client and not client_has_gpu else name, X, **options)

    monkeypatch.setattr(dask_rows, "select_backend", select)
    lazy = da.from_array(X, chunks=((0, 1, 89, 2910), 2))
    if blocks == "cupy":
        lazy = lazy.map_blocks(select_backend("cupy").upload, meta=X[:0])
    model = make("KMeans", backend="cupy").fit(lazy, sample_weight=WEIGHTS)
    assert_same_fit(model)
    parts = dask.compute(*model.predict(lazy).to_delayed())
    assert {isinstance(part, np.ndarray) for part in parts} == {blocks == "numpy"}


def test_dask_cuda_sees_a_chunk_as_device_memory_only_if_it_is(gpu):
    for name in ("cupy", "cpu"):
        chunk = open_rows(X[:9], None, select_backend(name)).chunk
        assert hasattr(chunk, "__cuda_array_interface__") == (name == "cupy")
