"""Solver steps on the device: what they launch, and that looking less often changes nothing."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpucluster.backend import cuda
from gpucluster.backend.cuda import CudaBackend
from gpucluster.backend.records import Centres
from gpucluster.backend.tensor import TensorBackend
from gpucluster.data import open_rows
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.covariance import COVARIANCE_TYPES, CovarianceRule
from gpucluster.solvers.em import em, from_partition
from gpucluster.solvers.fuzzy import fuzzy_cmeans
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import lloyd

X = np.random.default_rng(0).normal(size=(400, 2)) + 100
SIZES = np.array([6, 1, 3, 5])


def starts(empty=()):
    points = X[:24].reshape(4, 6, 2).copy()
    for model, slot in empty:
        points[model, slot] = 1000 + slot
    return Centres(points, np.arange(6) < SIZES[:, None])


def prepared_em(name):
    def prepare(rows):
        rule = CovarianceRule.for_rows(rows, COVARIANCE_TYPES[name], shrinkage=2)
        mixtures = from_partition(rows, starts(), rule)
        return lambda schedule: em(rows, mixtures, rule, schedule)

    return prepare


SOLVERS = {
    "lloyd": lambda rows: lambda schedule: lloyd(rows, starts(), schedule),
    "reseeding": lambda rows: (
        lambda schedule: lloyd(rows, starts([(0, 1), (0, 4), (3, 0)]), schedule)
    ),
    "fuzzy": lambda rows: lambda schedule: fuzzy_cmeans(rows, starts(), 2.0, schedule),
    **{name: prepared_em(name) for name in COVARIANCE_TYPES},
}


def outcome(backend, name, schedule):
    run = SOLVERS[name](open_rows(X, None, backend))(schedule)
    return replace(run, state=run.state.map(backend.download))


@pytest.mark.slow_for("40", "tied", "diag")
@pytest.mark.parametrize("max_iter", [6, 40])
@pytest.mark.parametrize("name", SOLVERS)
def test_results_do_not_depend_on_how_often_the_host_looks(backend, monkeypatch, name, max_iter):
    schedule = Schedule(max_iter, tol=2e-3)
    usual, reference = (outcome(on, name, schedule) for on in (backend, TensorBackend()))
    assert len(set(usual.n_iter)) > 1
    usual.state.map(
        lambda found, wanted: assert_allclose(found, wanted, atol=1e-9), reference.state
    )
    for every in (1, 7):
        monkeypatch.setattr(cuda.backend, "STEPS_PER_LOOK", every)
        run = outcome(backend, name, schedule)
        run.state.map(assert_array_equal, usual.state)
        for other in (usual, reference):
            assert_array_equal(run.n_iter, other.n_iter)
            assert_array_equal(run.converged, other.converged)


def test_a_finished_model_does_not_change_the_order_of_the_others_sums(machine, monkeypatch):
    machine.n_multiprocessors, runs = 1, []
    rows = open_rows(np.random.default_rng(1).normal(size=(3000, 2)) + 100, None, CudaBackend())
    for every in (1, 4):
        monkeypatch.setattr(cuda.backend, "STEPS_PER_LOOK", every)
        runs.append(rows.backend.download(lloyd(rows, starts(), Schedule(4, 0.0)).state.points))
    assert_array_equal(*runs)


@pytest.mark.parametrize(
    "schedule", [Schedule(3), Schedule(9, 0.0, Clock(0))], ids=["blind", "late"]
)
def test_reseeding_takes_no_step_of_its_own(backend, schedule):
    found, expected = (outcome(on, "reseeding", schedule) for on in (backend, TensorBackend()))
    assert_allclose(found.state.points, expected.state.points)
    assert found.n_iter.tolist() == [1 if schedule.clock.expired else 3] * 4


@pytest.mark.parametrize("name", SOLVERS)
def test_a_step_is_four_or_five_launches_and_a_quarter_of_a_wait(machine, name):
    solve = SOLVERS[name](open_rows(X, None, CudaBackend()))
    solve(Schedule(1))  # which also summarises the rows
    traffic = machine.record()
    run = solve(Schedule(8, tol=0.0))
    assert run.n_iter.max() == 8
    sweep = ["pack", "sums", "finish_and_reseed" if name in ("lloyd", "reseeding") else "finish"]
    step = ["factor", *sweep, "maximise"] if name in COVARIANCE_TYPES else [*sweep, "move"]
    assert traffic.kernels == step * 8
    assert traffic.launches == len(traffic.kernels)
    assert traffic.syncs == 2
    assert len(traffic.uploads) <= 3  # the start


def test_without_a_tolerance_nothing_waits(machine):
    solve = SOLVERS["full"](open_rows(X, None, CudaBackend()))
    traffic = machine.record()
    solve(Schedule(5))
    assert traffic.syncs == 0


def test_the_kernels_skip_a_finished_model(backend):
    rows, centres = open_rows(X, None, backend), starts()
    centres.active[2] = False
    fuzzy = backend.repeated("fuzzy", rows.chunk.block, rows.chunk.offset, 2.0)
    assert backend.download(fuzzy(centres.map(backend.upload)).weight).tolist() == [
        400,
        400,
        0,
        400,
    ]
