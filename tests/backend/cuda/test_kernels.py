"""The kernels against the float64 reference, in the emulator or on a device."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from gpucluster.backend.cuda import CudaBackend
from gpucluster.backend.parity import PASSES, TOLERANCES, Problem, Shape, pass_error, run_pass
from gpucluster.backend.records import Block, Centres, Gaussians
from gpucluster.backend.tensor import TensorBackend
from tests.backend.cuda.emulator import Emulator

FAR = 1e4
SHAPES = {
    "one row": ("float32", Shape(1, 1, 2, 2)),
    "more slots than are listed": ("float32", Shape(1100, 2, 3, 70)),
    "many blocks to a model": ("float32", Shape(9000, 2, 1, 3)),
    "many tiles to a block": ("float64", Shape(513, 3, 17, 5)),
    "whole tiles": ("float64", Shape(256, 4, 2, 16)),
    "far apart": ("float32", Shape(700, 7, 4, 17, FAR)),
    "wide triangle": ("float32", Shape(257, 11, 2, 18, FAR)),
    "ranked by products": ("float32", Shape(300, 15, 3, 20)),
    "ranked by products, far apart": ("float32", Shape(300, 15, 3, 20, FAR)),
    "full by products": ("float32", Shape(1100, 33, 2, 3, FAR)),
    "more slots than lanes, in products": ("float32", Shape(70, 65, 2, 40, 100)),
    "widest full": ("float64", Shape(65, 32, 2, 3)),
    "widest fused": ("float64", Shape(129, 64, 2, 17)),
    "products": ("float32", Shape(161, 130, 3, 5)),
    "products far apart": ("float32", Shape(161, 65, 3, 5, FAR)),
    "products far apart in float64": ("float64", Shape(70, 65, 2, 3, FAR)),
}


def assert_matches(backend, problem, names=PASSES):
    errors = {name: pass_error(backend, name, problem) for name in names}
    tolerance = TOLERANCES[problem.block.X.dtype.name]
    assert {name: error for name, error in errors.items() if not error <= tolerance} == {}


@pytest.mark.slow_but("more slots than are listed", "products")
@pytest.mark.parametrize(("dtype", "shape"), SHAPES.values(), ids=SHAPES)
def test_passes_match_the_reference(backend, dtype, shape):
    assert_matches(backend, Problem.draw(shape, dtype))


@pytest.fixture(params=[2, 65], ids=["fused", "products"])
def problem(request):
    return Problem.draw(Shape(300, request.param, 3, 5), "float32")


def with_masks(problem, masks):
    models = {name: getattr(problem, name) for name in ("centres", "full", "diagonal")}
    return replace(problem, **{name: replace(m, masks=masks) for name, m in models.items()})


@pytest.mark.slow_for("products")
def test_weights_masks_anchors_and_cutoffs_are_optional(backend, problem):
    centres = replace(problem.centres, anchors=None, cutoffs=None)
    problem = replace(problem, block=Block(problem.block.X), centres=centres)
    assert_matches(backend, with_masks(problem, None))


@pytest.mark.slow_for("products")
def test_a_model_that_sees_no_rows_sums_to_zero(backend, problem):
    problem.centres.masks[1] = False
    assert_matches(backend, problem)


@pytest.mark.parametrize(
    "view",
    [
        lambda xp, masks: masks.T.copy().T,
        lambda xp, masks: masks[::-1, ::-1],
        lambda xp, masks: xp.broadcast_to(masks[1], masks.shape),
        lambda xp, masks: xp.concatenate([masks, masks], axis=1)[:, 7:307],
    ],
    ids=["by columns", "reversed", "broadcast", "a window"],
)
def test_masks_may_have_any_strides(backend, problem, view):
    there = problem.map(backend.upload)
    found = backend.assign(
        there.block, replace(there.centres, masks=view(backend.xp, there.centres.masks))
    )
    here = replace(problem.centres, masks=view(np, problem.centres.masks))
    expected = TensorBackend().assign(problem.block, here)
    assert_allclose(backend.download(found.squares), expected.squares, rtol=1e-5)


def test_rows_on_coinciding_centres(backend, problem):
    problem.centres.points[:, -2:] = problem.block.X[1]
    problem.centres.cutoffs[:] = np.inf
    assert_matches(backend, problem, ["assign", "assign, rows", "fuzzy", "fuzzy, rows"])


@pytest.mark.parametrize("m", [1.001, 2.0, 30.0])
def test_extreme_fuzzifiers(backend, problem, m):
    centres = replace(problem.centres, cutoffs=None)
    expected = TensorBackend().fuzzy(problem.block.map(np.float64), centres, m)
    found = backend.fuzzy(problem.block.map(backend.upload), centres.map(backend.upload), m)
    assert_allclose(backend.download(found.objective), expected.objective, rtol=1e-4)
    assert_allclose(backend.download(found.moments.counts), expected.moments.counts, rtol=1e-3)


def test_a_cutoff_between_two_floats_is_compared_exactly(backend):
    block = Block(np.float32([[1, 0]]))
    cutoffs = np.array([1 - 1e-12, 1, 1 + 1e-12])
    centres = Centres(np.zeros((3, 1, 2)), np.ones((3, 1), bool), cutoffs=cutoffs)
    sums = backend.fuzzy(block.map(backend.upload), centres.map(backend.upload), 2.0)
    assert backend.download(sums.weight).tolist() == [0, 0, 1]


@pytest.mark.parametrize("d", [2, 65])
def test_a_row_too_remote_for_float32_stays_finite(backend, d):
    block = Block(np.float32([[1e13], [0]]).repeat(d, axis=1))
    active = np.array([[False, True, True]])
    gaussians = Gaussians(np.zeros((1, 3)), np.zeros((1, 3, d)), np.full((1, 3, d), 1e12), active)
    sums = backend.gaussian(block.map(backend.upload), gaussians.map(backend.upload))
    sums = sums.map(backend.download)
    assert_allclose(sums.moments.counts, [[0, 1, 1]])
    assert np.isfinite([sums.log_likelihood, sums.entropy]).all()


def test_float32_sums_across_tiles_keep_small_terms(backend):
    weights = np.full(1 << 14, 2.0**-10, np.float32)
    weights[0] = 2.0**26  # beside which a whole tile of the others rounds away in float32
    block = Block(np.zeros((len(weights), 2), np.float32), weights)
    centres = Centres(np.zeros((16, 1, 2)), np.ones((16, 1), bool))
    sums = backend.assign(block.map(backend.upload), centres.map(backend.upload))
    assert_allclose(backend.download(sums.moments.counts) - 2.0**26, 16, atol=0.6)


@pytest.mark.parametrize("d", [1, 5, 128, 131])
def test_whiten_raises_small_pivots_as_the_reference_does(backend, d):
    roots = np.random.default_rng(0).normal(size=(2, d, max(1, d - 2)))
    covariances, least = roots @ roots.swapaxes(1, 2), np.full(d, 0.01)
    found = backend.download(backend.whiten(backend.upload(covariances), backend.upload(least)))
    assert_allclose(found, TensorBackend().whiten(covariances, least), rtol=1e-6, atol=1e-6)


@pytest.mark.slow_for("products")
def test_results_repeat_bit_for_bit(backend, problem):
    for name in PASSES:
        run_pass(backend, name, problem).map(assert_array_equal, run_pass(backend, name, problem))


@pytest.mark.slow_for("products")
def test_the_order_of_threads_changes_no_bit(machine, problem):
    backend = CudaBackend()
    for name in PASSES:
        machine.emulator = Emulator(order=0)
        forward = run_pass(backend, name, problem)
        for order in (1, 2):
            machine.emulator = Emulator(order=order)
            forward.map(assert_array_equal, run_pass(backend, name, problem))


@pytest.mark.parametrize("d", [2, 65])
def test_distances_past_the_range_of_a_quick_division_still_share_a_row(backend, d):
    points = np.zeros((1, 2, d))
    points[0, :, 0] = 1.1e19, -1.11e19  # their squares lie between 2^126 and the largest float32
    block, centres = Block(np.zeros((1, d), np.float32)), Centres(points, np.ones((1, 2), bool))
    sums = backend.fuzzy(block.map(backend.upload), centres.map(backend.upload), 2.0)
    assert_allclose(backend.download(sums.moments.counts), [[0.25, 0.25]], rtol=0.05)


@pytest.mark.parametrize("d", [16, 70])
@pytest.mark.parametrize("gap", [0, 1e-4, 1e-2])
def test_a_product_only_screens_centres_that_nearly_tie(backend, d, gap):
    rng = np.random.default_rng(0)
    X = (30 + rng.normal(size=(200, d))).astype(np.float32)
    points = X[:6, None] + np.float32(gap) * rng.normal(size=(6, 2, d)).astype(np.float32)
    points = points.reshape(1, 12, d).astype(np.float64)
    centres = Centres(points, np.ones((1, 12), bool)).map(backend.upload)
    labels = backend.download(backend.assign_rows(Block(X).map(backend.upload), centres).labels)[0]
    squares = cdist(X, points[0], "sqeuclidean")
    assert_allclose(squares[np.arange(200), labels], squares.min(axis=1), rtol=1e-6)
    assert gap or not (labels % 2).any()  # a tie goes to the first


@pytest.mark.slow
@pytest.mark.parametrize("d", [40, 65])
def test_products_in_many_tiles_and_groups(backend, monkeypatch, d):
    monkeypatch.setattr(backend, "tile_values", lambda: 1500)
    names = [name for name in PASSES if name.startswith(("assign", "gaussian", "fuzzy"))]
    names = [name for name in names if ("full" in name) == (d == 40)]
    assert_matches(backend, Problem.draw(Shape(190, d, 35, 5), "float32"), names)
