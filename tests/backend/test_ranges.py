"""A model with a range of rows gets what it would from a block of just those rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpucluster.backend import select_backend
from gpucluster.backend.records import Block, Centres
from gpucluster.backend.simd import SimdBackend
from gpucluster.backend.tensor import TensorBackend
from gpucluster.data import open_rows
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import lloyd
from gpucluster.solvers.starts.seeding import seeds_in_ranges

RANGES = np.array([[5, 40], [40, 310], [0, 3], [30, 50], [300, 310]])


def problem(d, dtype=np.float32):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(310, d)) * np.where(np.arange(310) < 40, 100, 1)[:, None]
    points = X[RANGES[:, :1] + np.arange(3)] + 0.1
    points[1, 0] = 1e4  # which is left empty
    centres = Centres(points, np.ones((5, 3), bool), ranges=RANGES)
    return Block(X.astype(dtype), rng.uniform(1, 2, 310).astype(dtype)), centres


def check_ranges(backend, d=3):
    """Check the passes, the seeds, and steps that reseed and stop at each range's own scale."""
    (block, centres), reference = problem(d), TensorBackend()
    given = block.map(backend.upload), centres.map(backend.upload)
    sums = backend.assign(*given, "diagonal").map(backend.download)
    scores = backend.assign_rows(*given).map(backend.download)
    rows, schedule = open_rows(block.X, block.weights, backend), Schedule(3, tol=0.5)
    run = lloyd(rows, centres, schedule)
    for model, (start, stop) in enumerate(RANGES):
        own = Block(block.X[start:stop], block.weights[start:stop])
        alone = Centres(centres.points[model, None], centres.active[model, None])
        expected = reference.assign(own, alone, "diagonal")
        sums[model, None].map(lambda a, b: assert_allclose(a, b, rtol=1e-3, atol=1e-3), expected)
        padded = reference.assign_rows(own, alone).map(
            lambda line: np.pad(line[0], (0, 270 - line.size))
        )
        scores[model].map(lambda a, b: assert_allclose(a, b, rtol=1e-4), padded)
        single = lloyd(open_rows(own.X, own.weights, reference), alone, schedule)
        assert run.n_iter[model] == single.n_iter[0]
        assert_allclose(
            backend.download(run.state.points[model]), single.state.points[0], atol=1e-3
        )
    found, seeds = (
        seeds_in_ranges(on.chunk, on.backend.upload(RANGES), 3, True, np.random.default_rng(0))
        for on in (rows, open_rows(block.X, block.weights, reference))
    )
    assert_allclose(backend.download(found), seeds, atol=1e-4)


@pytest.mark.parametrize("d", [4, 70])
def test_each_model_sees_its_own_rows(backend_name, d):
    backend = select_backend(backend_name)
    with backend.activate():
        check_ranges(backend, d)


def test_sums_have_the_bits_of_a_block_alone_on_any_threads(monkeypatch):
    monkeypatch.setattr("gpucluster.backend.simd.schedule.WORK_PER_THREAD", 1)
    X, points = np.random.default_rng(0).normal(size=(9000, 4)), np.ones((2, 1, 1)) * np.eye(4)
    centres = Centres(points, np.ones((2, 4), bool), ranges=np.array([[0, 7], [7, 9000]]))
    alone = SimdBackend(1).assign(Block(X[7:]), Centres(points[:1], centres.active[:1]))
    for n_threads in 1, 3:
        SimdBackend(n_threads).assign(Block(X), centres)[1:].map(assert_array_equal, alone)


@pytest.mark.parametrize("bad", [[-1, 4], [5, 5], [300, 311]])
def test_the_kernels_are_kept_from_rows_that_do_not_exist(bad):
    block, centres = problem(4)
    with pytest.raises(ValueError, match="Each range must have some of the 310 rows"):
        SimdBackend().assign(
            block, Centres(centres.points, centres.active, ranges=np.array([bad] * 5))
        )
