"""A real cluster of two workers on the loopback interface, in this process or in their own."""

import pickle
import threading
import time
from functools import partial

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster, wait
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

from gpucluster.backend import select_backend
from gpucluster.backend.cuda import CudaBackend
from gpucluster.backend.records import Centres
from gpucluster.data import Chunk, as_table, open_rows, opened
from gpucluster.data.dask import graphs, partitioned
from gpucluster.data.dask.partitioned import PartitionedRows
from tests.backend.cuda.devices import simulation
from tests.catalogue import blobs, make

SIZES = (0, 1, 89, 30_000, 30_000, 0, 40_000, 40_000)
START = np.array([[0.0, 1], [2, 2], [5, 4]])


@pytest.fixture(scope="module", params=["here", pytest.param("apart", marks=pytest.mark.slow)])
def client(request):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # its health checks' port
    options |= {"processes": request.param == "apart", "protocol": "tcp"}
    with (
        dask.config.set({"distributed.scheduler.work-stealing": False}),
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def lazy():
    """Return overlapping groups, sorted, that the workers make themselves."""
    noise = da.random.default_rng(0).standard_normal((sum(SIZES), 2), chunks=(SIZES, 2))
    return noise + 3 * (da.arange(sum(SIZES), chunks=(SIZES,)) // 50_000)[:, None]


@pytest.fixture(scope="module")
def X(lazy):
    return lazy.compute(scheduler="sync")


@pytest.fixture
def fetched(monkeypatch):
    """Record the bytes of each result that comes to the client."""
    sizes, gather = [], Client.gather

    def measured(*arguments, **options):
        result = gather(*arguments, **options)
        sizes.append(len(pickle.dumps(result)))
        return result

    monkeypatch.setattr(Client, "gather", measured)
    return sizes


def mixture():
    given = {"weights_init": np.full(3, 1 / 3), "precisions_init": np.tile(np.eye(2), (3, 1, 1))}
    return make("GaussianMixture", means_init=START, tol=1e-3, **given)


@pytest.mark.parametrize("build", [mixture, lambda: make("KMeans", init=START)])
def test_only_sums_come_back_and_they_match_the_fit_in_memory(client, lazy, X, fetched, build):
    model, expected = build().fit(lazy), build().fit(X)
    assert len(fetched) > model.n_iter_ == expected.n_iter_ > 2
    assert max(fetched) < 4000  # a total from each worker
    assert_allclose(model.cluster_centers_, expected.cluster_centers_, rtol=1e-9)
    assert_array_equal(model.labels_, expected.labels_)


def test_a_search_brings_back_only_its_sample(client, lazy, X, fetched):
    model = make("LikelihoodCV", search_size=1000).fit(lazy)
    assert 1000 * X[0].nbytes / 2 < max(fetched) < sum(fetched) < X.nbytes / 10
    assert_allclose(model.means_, make("LikelihoodCV", search_size=1000).fit(X).means_, rtol=1e-8)


def test_a_frame_of_unknown_length_is_read_once(client, tmp_path):
    def read(part):
        with (tmp_path / "reads").open("a") as log:
            log.write("x")
        return pd.DataFrame(blobs(50 * part, 2, 3, part)[0], columns=["a", "b"])

    frame = dd.from_map(read, range(4), meta={"a": float, "b": float})
    model = make("KMeans").fit(frame)
    assert (tmp_path / "reads").read_text() == "xxxx"
    assert_array_equal(model.labels_, make("KMeans").fit(frame.compute()).labels_)


def n_chunks(client):
    def count(dask_worker):
        return sum(isinstance(value, Chunk) for value in list(dask_worker.data.values()))

    return sum(client.run(count).values())


def before_pass(monkeypatch, number, action):
    passes, gaussian = [], PartitionedRows.gaussian

    def counted(*arguments, **options):
        passes.append(None)
        if len(passes) == number:
            action()
        return gaussian(*arguments, **options)

    monkeypatch.setattr(PartitionedRows, "gaussian", counted)


def bytes_between_workers(client):
    logs = client.run(lambda dask_worker: list(dask_worker.transfer_incoming_log))
    return sum(entry["total"] for log in logs.values() for entry in log)


def test_a_model_goes_to_each_worker_once_and_one_total_leaves_it(client, monkeypatch):
    def sent(dask_scheduler):
        return dask_scheduler.n_tasks

    rng = np.random.default_rng(0)
    X, points = rng.normal(size=(480, 8)), rng.normal(size=(1, 5000, 8))
    centres, stored = Centres(points, np.ones((1, 5000), bool)), da.from_array(X, (20, 8)).persist()
    expected = open_rows(X, None, select_backend("cpu")).assign(centres)
    with opened(as_table(stored), None, "cpu") as rows:
        n_tasks, moved = client.run_on_scheduler(sent), bytes_between_workers(client)
        whole = rows.assign(centres)
        assert client.run_on_scheduler(sent) - n_tasks <= 3  # one for each worker, and the total
        assert bytes_between_workers(client) - moved < 2 * points.nbytes
        whole.map(partial(assert_allclose, atol=1e-12), expected)

        monkeypatch.setattr(graphs, "TASK_BYTES", 5 * X[:20].nbytes)
        monkeypatch.setitem(vars(rows._placement), "_threads", dict.fromkeys(client.nthreads(), 2))
        rows.assign(centres).map(assert_array_equal, whole)
    with dask.config.set(scheduler="sync"), opened(da.from_array(X, (20, 8)), None, "cpu") as rows:
        rows.assign(centres).map(assert_array_equal, whole)


@pytest.mark.parametrize("client", ["here"], indirect=True)
@pytest.mark.parametrize("kind", ["dense", "half", "sparse"])
@pytest.mark.parametrize("client_has_gpu", [True, False])
def test_no_device_array_reaches_the_scheduler(client, monkeypatch, kind, client_has_gpu):
    """CuPy's arrays cannot be unpickled without a GPU, so only workers may send them."""

    def pickled(array):
        senders.add(threading.current_thread())
        return CudaBackend().upload, (array.get(),)

    if not client_has_gpu:
        monkeypatch.setattr(partitioned, "select_backend", lambda *_, **__: select_backend("cpu"))
    monkeypatch.setattr("gpucluster.solvers.starts.seeding.SEEDING_ROWS", 100)
    X = blobs(300, 2, 3)[0].astype(np.float16 if kind == "half" else np.float64)
    stored, senders = da.from_array(X, (40, 2)), set()
    stored = stored.map_blocks(csr_array) if kind == "sparse" else stored
    with simulation():
        monkeypatch.setattr(CudaBackend().xp.ndarray, "__reduce__", pickled)
        model = make("KMeans", backend="cupy").fit(stored)
        labels = model.labels_.compute()
    assert threading.current_thread() not in senders
    assert model.backend_ == "cupy"
    assert model.inertia_ == pytest.approx(make("KMeans").fit(X).inertia_, rel=1e-5)
    assert_array_equal(labels, model.set_params(backend="cpu").predict(X))


def test_working_copies_stay_put_and_last_as_long_as_the_fit(client, lazy, monkeypatch):
    during, rows = [], lazy.persist()
    wait(rows)
    moved = bytes_between_workers(client)
    before_pass(monkeypatch, 2, lambda: during.append(n_chunks(client)))
    model = mixture().fit(rows)
    assert during[0] >= np.count_nonzero(SIZES)
    assert 0 < bytes_between_workers(client) - moved < rows.nbytes / 20
    deadline = time.monotonic() + 20
    while n_chunks(client):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert len(model.labels_.compute()) == len(rows)


@pytest.mark.slow
@pytest.mark.parametrize("client", ["apart"], indirect=True)
def test_a_killed_worker_changes_nothing(client, lazy, monkeypatch):
    expected, killed = mixture().fit(lazy), []

    def kill_the_busiest():
        holdings = client.has_what()
        address = max(holdings, key=lambda worker: len(holdings[worker]))
        (nanny,) = (one for one in client.cluster.workers.values() if one.worker_address == address)
        psutil.Process(nanny.pid).kill()
        killed.extend(holdings[address])

    before_pass(monkeypatch, 3, kill_the_busiest)
    model = mixture().fit(lazy)
    assert killed
    assert_array_equal(model.means_, expected.means_)
    assert_array_equal(model.covariances_, expected.covariances_)
    assert_array_equal(model.labels_, expected.labels_)
