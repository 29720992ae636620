"""The launches, waits and builds of whole default fits and of large wide passes.

They are too long to emulate. So fused passes and updates are launched without being run, and the
CPU writes their results; all else runs as in any other test.
"""

from dataclasses import fields, is_dataclass
from unittest.mock import patch

import numpy as np
import pytest
from sklearn.datasets import make_blobs

import gpucluster
from gpucluster.backend.cuda import CudaBackend, programs
from gpucluster.backend.cuda.fused import FusedPass
from gpucluster.backend.cuda.passes import Request, Resources
from gpucluster.backend.cuda.screen import ScreenedPass
from gpucluster.backend.records import Block, Centres, Gaussians, ReseedingSums
from gpucluster.backend.simd import SimdBackend
from gpucluster.data import Chunk, ResidentRows, open_rows
from gpucluster.data.local import HalfRows
from gpucluster.data.summary import Summary
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import lloyd
from gpucluster.solvers.reseeding import gains
from gpucluster.solvers.starts.seeding import kmeans_plus_plus
from tests.backend.cuda.emulator import Emulator, watch

pytest.importorskip("cupy")

from tests.backend.cuda.standin import operand, rules

FLOAT16 = 2  # as cuBLAS numbers it


def on_the_cpu(plan, method, models, host):
    """Return what a pass finds for the models, which all have an active slot."""
    offset = host(plan.offset) if plan.offset.ndim else np.zeros(plan.d)
    chunk, request = Chunk(SimdBackend(), host(plan.block), offset), plan.request
    options = {"assign": [request.scatter], "gaussian": [request.moments], "fuzzy": [request.m]}
    if method == "rows":
        return getattr(chunk, f"{request.name}_rows")(models, *[request.m] * (request.m > 0))
    sums = getattr(chunk, request.name)(models, *options[request.name])
    if not request.reseeding:
        return sums
    empty, gained = models.active & (sums.moments.counts == 0), sums.moments.map(np.zeros_like)
    if empty.any():
        gained = gains(ResidentRows(chunk, offset), models, empty)
    return ReseedingSums(sums.moments, sums.squares, gains=gained)


def delegate(monkeypatch, view, unexecuted):
    """`view` shows a device array to the host, and in `unexecuted()` launches do nothing."""

    def host(value):
        if is_dataclass(value):
            return type(value)(*(host(getattr(value, field.name)) for field in fields(value)))
        return view(value) if hasattr(value, "__cuda_array_interface__") else value

    def delegated_pass(method, launch):
        def run(plan, models):
            with unexecuted():
                result = launch(plan, models)
            running, out = host(models.active).any(axis=1), host(result)
            out.map(lambda array: array.fill(0))
            if running.any():
                found = on_the_cpu(plan, method, host(models)[running], host)
                out.map(lambda array, values: array.__setitem__(running, values), found)
            return result

        return run

    def delegated_update(method, launch):
        def run(backend, *arguments):
            with unexecuted():
                result = launch(backend, *arguments)
            host(result).map(np.copyto, getattr(SimdBackend(), method)(*map(host, arguments)))
            return result

        return run

    for method in ("rows", "sums"):
        monkeypatch.setattr(FusedPass, method, delegated_pass(method, getattr(FusedPass, method)))
    for method in ("move", "factor", "maximise", "improve"):
        launch = getattr(CudaBackend, method)
        monkeypatch.setattr(CudaBackend, method, delegated_update(method, launch))


def no_kernels():
    return patch.object(Emulator, "launch", lambda *_: None)


# Rounding changes how long a search goes on, so its limits leave room for half as much again.
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "launches", "waits", "builds"),
    [
        ("KMeans", 60, 16, 10),
        ("GeneticKMeans", 1500, 300, 12),
        ("GAKREM", 4200, 130, 12),
        pytest.param("AutoCluster", 3000, 400, 40, marks=pytest.mark.slow),
    ],
)
def test_a_default_fit_keeps_within_its_budget(machine, monkeypatch, name, launches, waits, builds):
    delegate(monkeypatch, operand, no_kernels)
    X = make_blobs(5000, 8, centers=8, random_state=0)[0].astype(np.float32)
    traffic, before = machine.record(), programs._module.cache_info().misses
    model = getattr(gpucluster, name)(backend="cupy", random_state=0).fit(X)
    assert model.n_clusters_ == 8
    assert traffic.launches <= launches
    assert traffic.syncs <= waits
    assert programs._module.cache_info().misses - before + len(traffic.operations) <= builds


@pytest.fixture
def large(machine, monkeypatch):
    """A backend on a device of a real size, which computes nothing and touches no memory."""

    def noted(handle, a_op, b_op, m, n, k, alpha, A, a_type, *rest):
        machine.traffic.launches += 1
        machine.traffic.products.append((m, n, k, a_type))

    machine.n_multiprocessors, backend = 108, CudaBackend()
    monkeypatch.setattr(backend.xp.cuda.cublas, "gemmEx", noted)
    monkeypatch.delitem(rules._RULES, "empty")
    with no_kernels():
        yield backend


@pytest.mark.parametrize("d", [33, 50, 128])
def test_full_covariances_have_no_cliff(machine, large, d):
    empty, slots = large.xp.empty, (16, 32)
    mixtures = Gaussians(
        empty(slots), empty((*slots, d)), empty((*slots, d, d)), empty(slots, bool)
    )
    traffic = machine.record()
    large.gaussian(Block(empty((200_000, d), np.float32)), mixtures)
    assert 0 < traffic.launches <= 20
    assert traffic.syncs == 0


@pytest.mark.parametrize(("n", "P", "launches"), [(1_000_000, 1, 100), (200_000, 64, 1000)])
def test_a_wide_assign_pass_is_a_few_large_products(machine, large, n, P, launches):
    empty, traffic = large.xp.empty, machine.record()
    centres = Centres(empty((P, 1000, 768)), empty((P, 1000), bool))
    large.assign(Block(empty((n, 768), np.float32)), centres)
    assert traffic.launches <= launches
    assert min(n_rows for _, n_rows, *_ in traffic.products) >= 2048
    assert sum(n_slots * n_rows for n_slots, n_rows, *_ in traffic.products) == P * 1000 * n


def test_a_step_with_many_centres_on_a_million_half_precision_rows(machine, large):
    offset, empty = np.zeros(768, np.float32), large.xp.empty
    X = large.feed(np.dtype(np.float16), offset, False).send(empty((10**6, 768), np.float16))
    rows = HalfRows(Chunk(large, Block(X), large.xp.zeros(768)), offset)
    rows.summary = Summary(1, 1, 1, offset, offset)
    centres, traffic = Centres(empty((1, 4096, 768)), empty((1, 4096), bool)), machine.record()
    lloyd(rows, centres, Schedule(1, tol=1e-4))
    assert traffic.launches < 200
    assert traffic.syncs <= 2
    assert {dtype for *_, dtype in traffic.products} == {FLOAT16}
    assert traffic.kernels[-2:] == ["move", "finish_move"]
    assert traffic.largest_array < X.nbytes / 5


@pytest.mark.slow
def test_a_step_reads_each_label_twice(machine, monkeypatch):
    def watched(plan, labels, weights):
        counters.append(watch(operand(labels)))
        kept.append(labels)  # or another array would take its place
        return sort(plan, labels, weights)

    counters, kept, sort = [], [], ScreenedPass._sorted
    monkeypatch.setattr(ScreenedPass, "_sorted", watched)
    X = make_blobs(500, 65, random_state=0)[0].astype(np.float32)
    rows = open_rows(X, None, CudaBackend())
    machine.emulator = Emulator(check="races")
    lloyd(rows, Centres(X[None, :100], np.ones((1, 100), bool)), Schedule(1))
    assert counters[-1].bytes_read == 2 * kept[-1].nbytes


def test_a_fit_that_samples_its_seeds_builds_few_modules(machine, monkeypatch):
    delegate(monkeypatch, operand, no_kernels)
    X = make_blobs(40_000, 16, centers=8, random_state=0)[0].astype(np.float32)
    traffic, before = machine.record(), programs._module.cache_info().misses
    gpucluster.KMeans(8, backend="cupy", random_state=0).fit(X)
    assert "list_candidates" in traffic.kernels
    assert programs._module.cache_info().misses - before + len(traffic.operations) <= 12


def test_seeding_hundreds_of_centres_is_two_launches_each_for_a_whole_population(machine):
    rows = open_rows(make_blobs(32_768, 8, random_state=0)[0], None, CudaBackend())
    with no_kernels():
        traffic = machine.record()
        kmeans_plus_plus(rows, np.full(8, 256), np.random.default_rng(0))
    assert (traffic.launches, traffic.syncs) == (2 * 257, 0)


@pytest.mark.parametrize(("n", "n_blocks"), [(10**7, 108), (5000, 7)])
def test_the_last_running_model_has_a_block_for_each_multiprocessor(large, n, n_blocks):
    resources, block = Resources(large.xp, 108, 1 << 24), Block(large.xp.empty((n, 8), "f4"))
    plan = FusedPass(resources, Request("assign"), block, (256, 10), None)
    assert plan.blocks_per_model == n_blocks
