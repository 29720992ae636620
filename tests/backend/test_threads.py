"""However a pass is shared out among threads, it gives the same bits in bounded memory."""

import itertools
import multiprocessing
import os
import pickle
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_limits

from gpucluster import GeneticGaussianMixture
from gpucluster.backend.parity import PASSES, Problem, Shape, run_pass
from gpucluster.backend.records import Block, Gaussians
from gpucluster.backend.simd import SimdBackend, backend, schedule
from gpucluster.backend.simd.schedule import Load, Plan, plan
from gpucluster.backend.threads import allowed_threads, run_tasks


def first_model(problem):
    """Keep one model, and give it unused slots in front."""

    def alone(models):
        def pad(array):
            return (
                np.concatenate([array[:, :3], array], axis=1) if array.shape[1:2] == (9,) else array
            )

        padded = models[:1].map(pad)
        padded.active[:, :3] = False
        return padded

    models = {name: alone(getattr(problem, name)) for name in ("centres", "full", "diagonal")}
    return replace(problem, **models)


@pytest.mark.parametrize("d", [7, 17])
@pytest.mark.parametrize(
    "limits", [{}, {"GROUP_BYTES": 1}, {"LAYER_BYTES": 80_000}, {"LONGEST_TASK": 10**6}], ids=str
)
def test_bits_do_not_depend_on_threads_or_tasks(limits, d, monkeypatch):
    problem = Problem.draw(Shape(9001, d, 6, 9), "float32")
    serial = {name: run_pass(SimdBackend(1), name, problem) for name in PASSES}
    for name, value in {"WORK_PER_THREAD": 1000, **limits}.items():
        monkeypatch.setattr(schedule, name, value)
    for name, n_threads in itertools.product(PASSES, (1, 2, 7)):
        run_pass(SimdBackend(n_threads), name, problem).map(assert_array_equal, serial[name])


@pytest.mark.parametrize("d", [7, 17])
@pytest.mark.parametrize("name", ["assign, full scatter", "gaussian, full", "fuzzy"])
def test_bits_do_not_depend_on_other_models_or_unused_slots(name, d):
    problem = Problem.draw(Shape(9001, d, 6, 9), "float32")
    alone = run_pass(SimdBackend(2), name, first_model(problem))
    together = run_pass(SimdBackend(2), name, problem)[:1]
    alone.map(lambda a, b: assert_array_equal(a[:, 3:] if a.ndim > 1 else a, b), together)


def test_large_factors_do_not_depend_on_the_threads_of_blas():
    A = np.random.default_rng(0).normal(size=(2, 300, 310))
    arguments = A @ A.swapaxes(-1, -2), np.full((2, 300), 1e-9)
    with threadpool_limits(1):
        serial = SimdBackend().whiten(*arguments)
    assert_array_equal(SimdBackend().whiten(*arguments), serial)


def test_plans():
    def load(n_models, n_stripes, model_bytes, work=10**9):
        return Load(n_models, n_stripes, model_bytes, n_models * model_bytes, work)

    assert plan(load(64, 16, 1000), n_threads=1) == Plan(1)
    assert plan(load(64, 1, 1000, work=5 * 10**6), n_threads=2) == Plan(2)
    assert plan(load(1, 16, 1000), n_threads=2) == Plan(1, n_runs=8, wave=16)
    assert plan(load(64, 16, 13 << 20), n_threads=2).n_runs == 1
    assert plan(load(1, 16, 13 << 20), n_threads=2) == Plan(7, n_runs=4, wave=4)
    assert plan(load(1, 16, 1 << 30), n_threads=64).wave == 2


@pytest.mark.parametrize(("n", "d", "P", "K"), [(40_000, 7, 64, 20), (1000, 96, 16, 20)])
def test_scratch_is_small_beside_the_sums(n, d, P, K):
    X = np.random.default_rng(0).normal(size=(n, d)).astype(np.float32)
    whiteners = np.tile(np.eye(d), (P, K, 1, 1))
    mixtures = Gaussians(np.zeros((P, K)), np.zeros((P, K, d)), whiteners, np.ones((P, K), bool))
    SimdBackend().gaussian(Block(X[:1]), mixtures[:1])
    tracemalloc.start()
    SimdBackend(2).gaussian(Block(X), mixtures)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - whiteners.nbytes < 16e6


def threaded_counts(_=None):
    problem = Problem.draw(Shape(9001, 7, 6, 9), "float32")
    return run_pass(SimdBackend(3), "gaussian, full", problem).moments.counts


def helpers_join_in():
    meeting = threading.Barrier(3, timeout=30)
    run_tasks(lambda _: meeting.wait(), range(3), n_threads=3)
    return True


def test_callers_in_several_threads_get_the_serial_result():
    expected = threaded_counts()
    with ThreadPoolExecutor(4) as pool:
        for counts in pool.map(threaded_counts, range(8)):
            assert_array_equal(counts, expected)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_starts_threads_of_its_own():
    expected = threaded_counts()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(threaded_counts).get(60), expected)
        assert pool.apply_async(helpers_join_in).get(60)


def test_a_failed_task_stops_the_job_and_leaves_the_pool_working():
    started = []

    def fail(task):
        started.append(task)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_tasks(fail, range(100), n_threads=3)
    assert len(started) <= 3
    assert helpers_join_in()


def test_thread_limits_are_respected(monkeypatch):
    before = allowed_threads()
    if before == 1:
        pytest.skip("only one thread is allowed to begin with")
    with threadpool_limits(1):
        assert SimdBackend().description.endswith(", 1 thread)")
    with monkeypatch.context() as patch:
        patch.setenv("OMP_NUM_THREADS", "1,4")
        assert allowed_threads() == 1
    with monkeypatch.context() as patch:
        patch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
        assert allowed_threads() == 1
    assert allowed_threads() == before


def test_the_backend_pickles():
    assert pickle.loads(pickle.dumps(SimdBackend(3))).description.endswith(", 3 threads)")


def test_populations_run_side_by_side_each_with_its_share_of_the_threads():
    meeting = threading.Barrier(2, timeout=30)

    def job(index, models):
        meeting.wait()
        return index, allowed_threads(3)

    assert SimdBackend(3).each(job, [np.array([1e6]), np.array([2e6])]) == [(0, 1), (1, 2)]
    works, caller = [np.ones(1), np.array([2e6])], threading.get_ident()
    assert SimdBackend(3).each(lambda *_: threading.get_ident(), works) == [caller] * 2


def test_a_population_with_most_of_the_work_is_cut_evenly():
    works = [np.array([1e6, 1e6]), np.array([9e6, 2e6, 3e6, 4e6])]
    runs = SimdBackend(2).each(lambda *run: run, works)
    assert runs == [(0, slice(0, 2)), (1, slice(0, 1)), (1, slice(1, 4))]


def test_a_mixture_search_has_the_same_bits_however_it_is_cut(monkeypatch):
    monkeypatch.setattr(schedule, "LEAST_SIDE_WORK", 1)
    monkeypatch.setattr(schedule, "LEAST_CUT_WORK", 1)
    X, fits = np.random.default_rng(0).exponential(size=(400, 2)), []
    for n_threads in (1, 2, 5):
        monkeypatch.setattr(backend, "allowed_threads", lambda _, n=n_threads: n)
        model = GeneticGaussianMixture(max_clusters=12, patience=2, backend="cpu", random_state=0)
        fits.append((model.fit(X).history_.tobytes(), model.covariances_.tobytes()))
    assert len(set(fits)) == 1
