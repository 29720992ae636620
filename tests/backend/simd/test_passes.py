"""The SIMD kernels give the reference's answers on every route, and at every edge of a tile."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from gpucluster.backend.parity import PASSES, TOLERANCES, Problem, Shape, pass_error, run_pass
from gpucluster.backend.records import Block, Centres, Gaussians
from gpucluster.backend.simd import SimdBackend
from gpucluster.backend.simd.frame import Variant
from gpucluster.backend.simd.schedule import stripe_rows, tile_rows
from gpucluster.backend.tensor import TensorBackend

SIMD, REFERENCE = SimdBackend(), TensorBackend()
MAIN_PASSES = ["assign", "gaussian, full", "fuzzy"]


def check(names, shape, dtype):
    problem = Problem.draw(shape, dtype)
    errors = {name: pass_error(SIMD, name, problem) for name in names}
    assert max(errors.values()) < TOLERANCES[dtype], errors


def all_active(points, **options):
    return Centres(points, np.ones(points.shape[:2], bool), **options)


def round_gaussians(means, scale=1.0):
    P, K, d = means.shape
    whiteners = np.tile(scale * np.eye(d), (P, K, 1, 1))
    return Gaussians(np.zeros((P, K)), means, whiteners, np.ones((P, K), bool))


@pytest.mark.slow_for("1-float32", "2-float64", "45")
@pytest.mark.parametrize(
    ("d", "dtype"),
    [(1, "float32"), (7, "float32"), (2, "float64")]
    + [(d, dtype) for d in (9, 17, 32, 45) for dtype in ("float32", "float64")],
)
def test_every_pass_matches_the_reference(d, dtype):
    check(PASSES, Shape(601, d, 3, 13), dtype)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "dtype"), [(3, "float32"), (5, "float64"), (8, "float32")])
def test_other_unrolled_widths(d, dtype):
    check(MAIN_PASSES, Shape(601, d, 3, 13), dtype)


def test_very_wide_rows():
    check([*MAIN_PASSES, "assign, full scatter", "whiten"], Shape(100, 261, 1, 3), "float32")
    rng = np.random.default_rng(0)
    points = 0.1 * rng.normal(size=(2, 9, 4096))
    X = (rng.normal(size=(100, 4096)) + points[:, np.arange(100) % 9].sum(axis=0)).astype("f4")
    centres = all_active(points, anchors=np.zeros((2, 9, 4096)))
    narrow, wide = Block(X), Block(X.astype(np.float64))
    found, exact = SIMD.assign(narrow, centres), REFERENCE.assign(wide, centres)
    assert_array_equal(found.moments.counts, exact.moments.counts)
    assert_allclose(found.moments.first, exact.moments.first, atol=1e-4)
    assert_allclose(found.distances, exact.distances, rtol=1e-5)
    mixtures = Gaussians(np.zeros((2, 9)), points, np.full((2, 9, 4096), 0.5), centres.active)
    found, exact = SIMD.gaussian(narrow, mixtures), REFERENCE.gaussian(wide, mixtures)
    assert_allclose(found.log_likelihood, exact.log_likelihood, rtol=1e-5)
    assert_allclose(found.moments.second, exact.moments.second, rtol=1e-2)


@pytest.mark.slow_for("stripes")
@pytest.mark.parametrize("d", [7, 32])
@pytest.mark.parametrize("edge", ["row", "block", "tile", "stripes"])
def test_rows_around_the_edges_of_blocks_tiles_and_stripes(edge, d):
    tile = tile_rows(Variant("gaussian", "float32", None, by_row=False), d)
    n = {"row": 2, "block": 48, "tile": tile, "stripes": 16 * tile}[edge]
    assert edge != "stripes" or stripe_rows(n) == 4 * tile
    for n_rows in (n - 1, n, n + 1):
        check([*MAIN_PASSES, "assign, rows"], Shape(n_rows, d, 2, 9), "float32")


@pytest.mark.slow_for("1-float32")
@pytest.mark.parametrize(
    ("d", "dtype"), [(1, "float32"), (7, "float32"), (2, "float64"), (32, "float32")]
)
def test_rows_without_weights_or_masks(d, dtype):
    problem = Problem.draw(Shape(1001, d, 3, 13), dtype)
    plain = replace(
        problem, block=Block(problem.block.X), centres=replace(problem.centres, masks=None)
    )
    assert pass_error(SIMD, "assign", plain) < TOLERANCES[dtype]


@pytest.mark.parametrize("d", [7, 17])
@pytest.mark.parametrize("n_points", [1, 5, 14])
def test_distances_to_single_points(n_points, d):
    X = np.random.default_rng(0).normal(size=(1001, d)).astype(np.float32)
    scores = SIMD.assign_rows(Block(X), all_active(X[:n_points, None].astype(np.float64)))
    assert_allclose(scores.costs, cdist(X[:n_points], X, "sqeuclidean"), rtol=1e-5)
    assert not scores.labels.any()


@pytest.mark.parametrize("k", range(7, 13))
@pytest.mark.parametrize("n_models", [1, 2])
def test_screening_covers_any_number_of_centres(n_models, k):
    rng = np.random.default_rng(k)
    X = rng.integers(-50, 50, (1001, 24)).astype(np.float32)  # whole numbers leave no rounding
    points = X[rng.integers(1001, size=(n_models, k))].astype(np.float64)
    sums = SIMD.assign(Block(X), all_active(points, anchors=points))
    for centres, counts in zip(points, sums.moments.counts, strict=True):
        assert_array_equal(counts, np.bincount(cdist(X, centres).argmin(axis=1), minlength=k))


@pytest.mark.parametrize("d", [7, 17, 32])
def test_tight_clusters_far_apart(d):
    """Several centres share each cluster, so a matrix product cannot tell them apart."""
    check(PASSES, Shape(601, d, 2, 12, separation=1e4), "float32")


@pytest.mark.parametrize("distance", [0, 30, 1e3, 1e5])
def test_screened_labels_are_those_of_the_plain_search(distance):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(3000, 40)) + distance * rng.choice([-1, 1], (3000, 1))).astype(np.float32)
    points = X[rng.integers(3000, size=(4, 21))].astype(np.float64)
    points[:, 20] = points[:, 3]  # an exact tie
    points[:, 19] = points[:, 4] + 1e-4 * rng.normal(size=(4, 40))
    centres = all_active(points, anchors=points)
    labels = SIMD.assign_rows(Block(X), centres).labels
    counts = SIMD.assign(Block(X), centres).moments.counts
    assert_array_equal(counts, [np.bincount(each, minlength=21) for each in labels])
    assert not counts[:, 20].any()


@pytest.mark.slow_for("5-float64")
@pytest.mark.parametrize(("d", "dtype"), [(7, "float32"), (17, "float32"), (5, "float64")])
def test_rows_left_out_of_moments_do_not_matter_even_to_a_faint_component(d, dtype):
    rng = np.random.default_rng(0)
    means = rng.uniform(-9, 9, (1, 8, d)).astype(dtype).astype(np.float64)
    X = (rng.normal(size=(2000, d)) + means[0, rng.integers(8, size=2000)]).astype(dtype)
    means[0, 7] = means[0, 0]
    mixtures = round_gaussians(means)
    mixtures.log_norms[0, [0, 7]] = 0, -30
    X = X[cdist(X, means[0]).min(axis=1) < d**0.5 + 3]
    found = SIMD.gaussian(Block(X), mixtures).moments
    exact = REFERENCE.gaussian(Block(X.astype(np.float64)), mixtures).moments
    assert 0 < exact.counts[0, 7] < 1e-9
    tolerance = 100 * np.finfo(dtype).eps
    assert_allclose(found.counts, exact.counts, rtol=tolerance)
    scale = exact.counts[..., None, None]
    assert_allclose(found.second / scale, exact.second / scale, atol=tolerance)
    assert_array_equal(found.second, found.second.swapaxes(-1, -2))


@pytest.mark.parametrize("d", [7, 17])
def test_a_light_remote_row_still_counts_in_the_scatter(d):
    X, weights = np.zeros((100, d), np.float32), np.ones(100, np.float32)
    X[50], weights[50] = 1e5, 1e-10
    origin = np.zeros((1, 1, d))
    hard = SIMD.assign(Block(X, weights), all_active(origin, anchors=origin), "full")
    for sums in (hard, SIMD.gaussian(Block(X, weights), round_gaussians(origin))):
        assert_allclose(sums.moments.second, 1, rtol=1e-5)


def test_float64_exponentials_logarithms_and_powers_are_near_full_precision():
    X = np.stack([np.linspace(-40, 40, 20_001), np.zeros(20_001)], axis=1)
    points = np.array([[[-1.0, 1], [0.5, 0], [2, 0.25]]])
    squares = cdist(X, points[0], "sqeuclidean")
    costs = SIMD.gaussian_rows(Block(X), round_gaussians(points)).costs[0]
    assert_allclose(costs, -logsumexp(-squares / 2, axis=1), rtol=2e-15, atol=2e-15)
    with np.errstate(divide="ignore"):
        exact = (squares ** (-1 / 0.7)).sum(axis=1) ** -0.7
    assert_allclose(SIMD.fuzzy_rows(Block(X), all_active(points), 1.7).costs[0], exact, rtol=5e-15)


@pytest.mark.parametrize("d", [7, 17])
def test_remote_rows_give_finite_sums(d):
    problem = Problem.draw(Shape(200, d, 2, 9), "float32")
    problem.block.X[[0, 77, -1]] = [[1e15], [-1e15], [1e15]]
    sharp = replace(problem.full, whiteners=problem.full.whiteners * 1e25)
    for each in (problem, replace(problem, full=sharp)):
        for name in PASSES:
            run_pass(SIMD, name, each).map(lambda array: assert_array_equal(np.isfinite(array), 1))


@pytest.mark.parametrize("d", [7, 17])
def test_masks_that_are_short_runs_or_empty_or_strided(d):
    problem = Problem.draw(Shape(2500, d, 5, 9), "float32")
    rows = np.arange(2500)
    runs = [(0, 1), (470, 490), (1000, 1900), (2499, 2500), (0, 0)]
    masks = np.array([(start <= rows) & (rows < stop) for start, stop in runs])
    backwards = masks[:, ::-1].copy()[:, ::-1]
    for each in (masks, np.asfortranarray(masks), backwards, np.broadcast_to(masks[2], (5, 2500))):
        centres, full = replace(problem.centres, masks=each), replace(problem.full, masks=each)
        masked = replace(problem, centres=centres, full=full)
        assert max(pass_error(SIMD, name, masked) for name in MAIN_PASSES) < TOLERANCES["float32"]


@pytest.mark.slow
def test_more_pairs_of_rows_and_centres_than_32_bits_count():
    n, k = 1_050_000, 2048
    assert n * k > 2**31
    X = np.random.default_rng(0).uniform(0, k, (n, 1)).astype(np.float32)
    labels = SIMD.assign_rows(Block(X), all_active(np.arange(k)[None, :, None] + 0.5)).labels
    assert_array_equal(labels[0], np.maximum(np.ceil(X[:, 0]) - 1, 0))


def test_inputs_may_be_read_only_and_are_not_written():
    problem = Problem.draw(Shape(100, 7, 2, 9), "float32")
    frozen = problem.map(
        lambda array: np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)
    )
    for name in PASSES:
        run_pass(SIMD, name, frozen).map(assert_array_equal, run_pass(SIMD, name, problem))
    frozen.map(assert_array_equal, Problem.draw(Shape(100, 7, 2, 9), "float32"))


def test_arguments_that_would_send_a_kernel_out_of_bounds_are_refused():
    X, centres = np.zeros((10, 7), np.float32), all_active(np.zeros((2, 3, 7)))
    with pytest.raises(ValueError, match=r"points of shape \(2, 3, 6\)"):
        SIMD.assign(Block(X[:, :6]), centres)
    with pytest.raises(ValueError, match="masks"):
        SIMD.assign(Block(X), replace(centres, masks=np.ones((2, 9), bool)))
    with pytest.raises(ValueError, match="weights"):
        SIMD.assign(Block(X, np.ones(9, np.float32)), centres)
    with pytest.raises(TypeError, match="float16"):
        SIMD.assign(Block(X.astype(np.float16)), centres)


@pytest.mark.parametrize(("count", "d"), [(1, 1), (7, 2), (17, 13), (3, 128), (2, 129)])
def test_whiten_inverts_the_cholesky_factor(count, d):
    A = np.random.default_rng(0).normal(size=(count, d, d + 5))
    covariances = A @ A.swapaxes(-1, -2)
    exact = np.linalg.inv(np.linalg.cholesky(covariances)).swapaxes(-1, -2)
    assert_allclose(SIMD.whiten(covariances, np.full((count, d), 1e-20)), exact, atol=1e-11)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_few_wide_centres_decide_close_calls_as_many_do(dtype):
    """Few are measured along the rows, and many across them. The two round differently."""
    rng = np.random.default_rng(0)
    points = 1e4 + rng.normal(size=(1, 40, 200))
    points[0, 0] = rng.normal(size=200)
    points[0, 1] = points[0, 0, ::-1]
    X = rng.normal(size=(500, 200))
    block = Block((X + X[:, ::-1]).astype(dtype))  # as far from the first as from the second
    few, many = (Centres(points[:, :k], np.ones((1, k), bool)) for k in (3, 40))
    expected = SIMD.assign_rows(block, many).labels
    assert 100 < expected.sum() < 400
    assert_array_equal(SIMD.assign_rows(block, few).labels, expected)
    sums, labels = SIMD.assign_and_label(block, few)
    assert_array_equal(labels, expected)
    assert_array_equal(sums.moments.counts[0, :2], np.bincount(expected[0]))
