"""The pruned assign pass gives the sweep's labels, whatever it skips."""

from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import cluster

from gpucluster import KMeans
from gpucluster.backend.parity import TOLERANCES, Problem, Shape
from gpucluster.backend.records import Block, Centres
from gpucluster.backend.simd import SimdBackend, outlines, pruning, subspace
from gpucluster.backend.tensor import TensorBackend


def decaying(n, d, dtype=np.float32, power=1):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(d, d)))[0]
    return (rng.normal(size=(n, d)) / np.arange(1, d + 1) ** power @ axes).astype(dtype)


def alone(points):
    return Centres(points[None].astype(np.float64), np.ones((1, len(points)), bool))


def swept(monkeypatch, block, centres):
    with monkeypatch.context() as patch:
        patch.setattr(pruning, "FEWEST_SLOTS", np.inf)
        return SimdBackend().assign_rows(block, centres)


@pytest.fixture
def contests(monkeypatch):
    """Find axes at once, and list the rows, centres and stages of each search."""
    seen, run = [], pruning.run_spans

    def spy(write, variant, given, *rest):
        if hasattr(given, "slots"):
            seen.append((len(given.rows), len(given.slots), given.n_stages))
        run(write, variant, given, *rest)

    monkeypatch.setattr(pruning, "run_spans", spy)
    monkeypatch.setattr(subspace, "AXES_ROWS", 200)
    return seen


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_weights_masks_and_unused_slots_match_the_reference(contests, dtype):
    problem = Problem.draw(Shape(301, 67, 2, 2), dtype)
    rng = np.random.default_rng(0)
    points, active = np.round(rng.normal(size=(2, 499, 67)) * 8) / 32, rng.random((2, 499)) < 0.7
    centres = Centres(points, active, problem.centres.masks)
    found, expected = (on.assign(problem.block, centres) for on in (SimdBackend(), TensorBackend()))
    tolerance = TOLERANCES[dtype]
    expected.map(lambda a, b: assert_allclose(b, a, rtol=tolerance, atol=tolerance), found)
    assert len(contests) == 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("widest_gram", [100, 1024])
@pytest.mark.parametrize("apart", [0, 1, 1e4])
def test_labels_are_the_sweeps_even_in_ties(monkeypatch, contests, dtype, widest_gram, apart):
    monkeypatch.setattr(subspace, "WIDEST_GRAM", widest_gram)
    X = decaying(901, 131, dtype)
    points = np.vstack([X[:300], X[:50]])
    X[300:700] = (points[:200].repeat(2, axis=0) + points[100:300].repeat(2, axis=0)) / 2
    X[::2] += apart
    points[::2] += apart
    block, centres = Block(X), alone(points)
    found, expected = SimdBackend().assign_rows(block, centres), swept(monkeypatch, block, centres)
    assert_array_equal(found.labels, expected.labels)
    assert_allclose(found.costs, expected.costs, rtol=1e-5)
    assert apart or contests == [(901, 350, 1)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kept_bytes", [0, 1 << 30])
def test_late_stages_and_sorted_panels_change_no_label(monkeypatch, contests, dtype, kept_bytes):
    monkeypatch.setattr(subspace, "FEWEST_GROUPED", 0)
    monkeypatch.setattr(subspace, "MEASURE_COST", 100)
    monkeypatch.setattr(subspace, "MOST_WORK", np.inf)
    monkeypatch.setattr(outlines, "KEPT_BYTES", kept_bytes)
    monkeypatch.setattr(outlines, "PASSING_BYTES", 1 << 19)
    X, backend = decaying(1501, 403, dtype, power=0.6), SimdBackend()
    X[700:900] = (X[:200] + X[100:300]) / 2
    for points in np.vstack([X[:300], X[:61]]), X[:361] * 0.7, X[:361] * 0.71:
        block, centres = Block(X), alone(points)
        backend.assign(block, centres)
        found, expected = backend.assign_rows(block, centres), swept(monkeypatch, block, centres)
        assert_array_equal(found.labels, expected.labels)
        assert_allclose(found.costs, expected.costs, rtol=1e-5)
    assert max(n_stages for *_, n_stages in contests) == 4
    assert (len(contests) == 3) == bool(kept_bytes)


def test_threads_may_share_a_backend(contests):
    X, backend = decaying(4000, 200), SimdBackend()
    blocks, centres = [Block(part) for part in np.split(X, 4)] * 4, alone(X[:256])
    with ThreadPoolExecutor(4) as pool:
        sums = list(pool.map(lambda block: backend.assign(block, centres), blocks))
    for block, found in zip(blocks, sums, strict=True):
        SimdBackend().assign(block, centres).map(assert_array_equal, found)


def test_rows_between_two_centres_go_as_in_the_sweep(monkeypatch):
    rng = np.random.default_rng(0)
    middles = rng.integers(-4, 4, (300, 128)).astype(np.float32)
    steps = np.round(rng.normal(size=middles.shape) * 2**15) / 2**20
    # The same differences in another order: equal distances, which round differently.
    points = np.vstack([middles + steps, middles + steps[:, ::-1]])
    block, centres = Block(middles), alone(points)
    expected = swept(monkeypatch, block, centres).labels
    assert 50 < (expected < 300).sum() < 250
    assert_array_equal(SimdBackend().assign_rows(block, centres).labels, expected)


def test_a_centre_beyond_the_range_of_squares_wins_no_row(monkeypatch):
    X = decaying(500, 128)
    block, centres = Block(X), alone(np.vstack([np.full(128, 1e30), X[:300]]))
    expected = swept(monkeypatch, block, centres).labels
    assert_array_equal(SimdBackend().assign_rows(block, centres).labels, expected)


@pytest.mark.slow_but("float32")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_steps_that_skip_still_centres_end_where_scikit_learns_do(contests, dtype):
    X, weights = decaying(3000, 128, dtype), np.arange(3000) % 3 + 1
    options = {"init": X[:256], "tol": 0, "n_init": 1}
    model = KMeans(256, backend="cpu", **options).fit(X, sample_weight=weights)
    expected = cluster.KMeans(256, **options).fit(X.astype(np.float64), sample_weight=weights)
    assert_array_equal(model.labels_, expected.labels_)
    assert_allclose(model.cluster_centers_, expected.cluster_centers_, atol=1e-6)
    assert model.n_iter_ == expected.n_iter_
    pairs = sum(n_rows * n_slots for n_rows, n_slots, _ in contests)
    assert pairs < 0.7 * (model.n_iter_ + 2) * 3000 * 256


def test_threads_and_other_starts_change_no_bit():
    X = decaying(3000, 128)
    block, centres = Block(X), alone(X[:256])
    serial, threaded = (SimdBackend(n).assign(block, centres) for n in (1, 3))
    serial.map(assert_array_equal, threaded)
    fits = [KMeans(256, init="random", n_init=n, random_state=0).fit(X) for n in (1, 3)]
    assert fits[1].inertia_ <= fits[0].inertia_


@pytest.mark.slow_but("euclidean")
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_streamed_and_dask_fits_are_pruned_too(monkeypatch, contests, metric):
    X = decaying(3000, 128, np.float64)
    model = KMeans(256, init=X[:256], tol=0, metric=metric, backend="cpu")
    expected = model.fit(X).labels_
    monkeypatch.setattr("gpucluster.data.local.CHUNK_VALUES", 100 * 128)  # fewer rows than centres
    monkeypatch.setattr("gpucluster.data.intake.RESIDENT_SHARE", 0)
    for stored in X, da.from_array(X, (1024, -1)):
        contests.clear()
        assert_array_equal(model.fit(stored).labels_, expected)
        assert (1024, 256, 1) in contests
    contests.clear()
    assert_array_equal(model.predict(X), expected)
    assert contests[0][:2] == (1024, 256)


def test_labels_after_sums_take_no_search_unless_something_changed(contests):
    X, backend = decaying(600, 128), SimdBackend()
    block, centres = Block(X), alone(X[:256])
    for rows, model, n_searches in [
        (block, centres, 1),
        (Block(X[::-1].copy()), centres, 2),
        (block, alone(X[1:257]), 2),
    ]:
        expected = TensorBackend().assign_rows(rows, model).labels
        contests.clear()
        backend.assign(block, centres)
        assert_array_equal(backend.assign_rows(rows, model).labels, expected)
        assert len(contests) == n_searches
