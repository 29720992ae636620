"""Routes, memory, devices and sources of the ``cupy`` backend."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import gpucluster
from gpucluster.backend.cuda import CudaBackend
from gpucluster.backend.cuda.backend import LARGEST_TILE, SMALLEST_TILE
from gpucluster.backend.cuda.layout import choose_route
from gpucluster.backend.cuda.programs import kernel_directory, read_source
from gpucluster.backend.parity import PASSES, TOLERANCES, Problem, Shape, pass_error
from gpucluster.backend.records import Block, Centres
from tests.backend.cuda.devices import cupy_on
from tests.backend.cuda.emulator import Emulator

SCREEN = ["convert", "narrow_rows", "nearest", "count_labels", "open_buckets", "fill_buckets"]


@pytest.mark.slow_but("65-diagonal")
@pytest.mark.parametrize(
    ("n_features", "scatter", "route", "kernels"),
    [
        (1, None, "fused", ["pack", "sums", "finish"]),
        (32, "full", "fused", ["pack", "sums", "finish"]),
        (33, "full", "screen", [*SCREEN, "moments", "scatter", "gather"]),
        (64, "diagonal", "fused", ["pack", "sums", "finish"]),
        (65, "diagonal", "screen", [*SCREEN, "moments", "gather"]),
        (1000, None, "screen", [*SCREEN, "moments", "gather"]),
    ],
)
def test_routes(machine, n_features, scatter, route, kernels):
    assert choose_route(n_features, 2, scatter) == route
    backend = CudaBackend()
    block = Block(np.ones((5, n_features))).map(backend.upload)
    centres = Centres(np.zeros((1, 2, n_features)), np.ones((1, 2), bool)).map(backend.upload)
    traffic = machine.record()
    assert backend.assign(block, centres, scatter).squares.tolist() == [[5 * n_features, 0]]
    assert traffic.kernels == kernels


def test_very_many_slots_take_products_unless_they_are_narrow():
    assert choose_route(64, 4096, None) == choose_route(8, 100_000, None) == "fused"
    assert choose_route(64, 4097, None) == choose_route(32, 20_000, "diagonal") == "screen"
    assert choose_route(64, 4097, None, "fuzzy") == "products"


@pytest.mark.parametrize(("n_rows", "n_models"), [(100, 256), (20_000, 1), (5_000, 8)])
def test_few_rows_or_few_models_still_fill_the_device(machine, monkeypatch, n_rows, n_models):
    grids = {}
    monkeypatch.setattr(
        Emulator, "launch", lambda _, code, options, name, grid, *rest: grids.update({name: grid})
    )
    machine.n_multiprocessors, backend = 4, CudaBackend()
    problem = Problem.draw(Shape(n_rows, 2, n_models, 2), "float32").map(backend.upload)
    backend.gaussian(problem.block, problem.full)
    assert np.prod(grids["sums"]) == max(16 * 4, n_models)


@pytest.mark.slow
def test_more_models_than_a_short_side_of_the_grid_holds(backend):
    points = np.arange(66_000.0).repeat(2).reshape(-1, 1, 2)
    centres = Centres(points, np.ones((len(points), 1), bool)).map(backend.upload)
    scores = backend.assign_rows(Block(np.zeros((1, 2))).map(backend.upload), centres)
    assert np.array_equal(backend.download(scores.costs), (points**2).sum(axis=2))


@pytest.mark.parametrize(
    ("free_bytes", "pool_limit", "tile_values"),
    [
        (80 << 30, 0, LARGEST_TILE),
        (2 << 30, 0, LARGEST_TILE),
        (1 << 30, 0, LARGEST_TILE // 2),
        (80 << 30, 1 << 28, LARGEST_TILE // 8),
        (0, 0, SMALLEST_TILE),
    ],
)
def test_tiles_follow_free_memory(machine, free_bytes, pool_limit, tile_values):
    machine.free_bytes, machine.pool_limit = free_bytes, pool_limit
    assert CudaBackend().tile_values() == tile_values


def test_what_the_pool_keeps_for_reuse_is_free(machine):
    machine.free_bytes, machine.pool_free_bytes = 1000, 234
    assert CudaBackend().free_bytes() == 1234


def test_memory_that_another_allocator_holds_free_is_not_taken(machine):
    machine.free_bytes, machine.foreign_free_bytes = 0, 1 << 30
    assert CudaBackend().tile_values() == LARGEST_TILE // 2
    X = np.random.default_rng(0).normal(size=(300, 32))
    assert gpucluster.KMeans(2, init=X[:2], backend="cupy").fit(X).backend_ == "cupy"
    with pytest.raises(MemoryError, match=r"A job needs about 2\.0 GB"):
        CudaBackend().require(2e9, "A job", "Shrink it.")


def test_pytorch_is_asked_for_its_cached_blocks_only_when_memory_is_short(machine, monkeypatch):
    def empty_cache():
        machine.free_bytes += 1000

    torch = SimpleNamespace(cuda=SimpleNamespace(empty_cache=empty_cache))
    monkeypatch.setitem(sys.modules, "torch", torch)
    machine.free_bytes = 10
    assert CudaBackend().has_room(10)
    assert machine.free_bytes == 10
    assert CudaBackend().has_room(1010)


@pytest.mark.slow_but("assign")
@pytest.mark.parametrize(
    ("name", "shape", "largest_allocation"),
    [
        ("gaussian, full", Shape(1100, 7, 1, 150), 300_000),
        ("gaussian, diagonal", Shape(400, 65, 2, 3), 60_000),
        ("assign", Shape(2600, 65, 2, 3), 66_000),
        ("fuzzy, rows", Shape(2600, 65, 2, 3), 60_000),
        ("gaussian, full", Shape(2600, 33, 2, 3), 60_000),
    ],
)
def test_a_pass_retries_with_smaller_tiles(machine, monkeypatch, name, shape, largest_allocation):
    run, backend = PASSES[name], CudaBackend()

    def short_of_memory(on, problem):
        machine.largest_allocation = largest_allocation if on is backend else machine.free_bytes
        return run(on, problem)

    monkeypatch.setitem(PASSES, name, short_of_memory)
    assert pass_error(backend, name, Problem.draw(shape, "float32")) < TOLERANCES["float32"]
    assert backend.tile_values() <= 1 << 15


def test_a_later_step_retries_too(machine):
    backend, problem = CudaBackend(), Problem.draw(Shape(2600, 65, 2, 3), "float32")
    centres = Centres(problem.centres.points, problem.centres.active).map(backend.upload)
    step = backend.repeated("assign", problem.block.map(backend.upload), backend.xp.zeros(65))
    first = backend.download(step(centres).squares)
    machine.largest_allocation = 66_000
    np.testing.assert_allclose(backend.download(step(centres).squares), first, rtol=1e-5)
    assert backend.tile_values() <= 1 << 15


def test_a_pass_that_cannot_fit_says_what_to_do(machine):
    backend = CudaBackend()
    problem = Problem.draw(Shape(400, 2, 2, 3), "float32").map(backend.upload)
    machine.largest_allocation = 1000
    with pytest.raises(MemoryError, match=r"smallest tiles .*3,200 bytes.* fewer models"):
        backend.assign_rows(problem.block, problem.centres)
    assert backend.tile_values() == LARGEST_TILE


def test_a_backend_keeps_to_its_device_and_pickles(machine):
    backend = pickle.loads(pickle.dumps(CudaBackend(1)))
    problem = Problem.draw(Shape(40, 2, 2, 3), "float32").map(backend.upload)
    assert backend.assign(problem.block, problem.centres).squares.device.id == 1
    assert machine.device == 0


@pytest.mark.slow_for("65")
@pytest.mark.parametrize("n_features", [2, 65])
def test_passes_write_to_no_argument(backend, n_features):
    problem = Problem.draw(Shape(300, n_features, 3, 5), "float64")
    there = problem.map(backend.upload)
    for run in PASSES.values():
        run(backend, there)
    problem.map(np.testing.assert_array_equal, there.map(backend.download))


@pytest.mark.gpu
def test_passes_follow_the_current_stream():
    """The stand-in has no streams, and no way to name one: all work goes to the current one."""
    problem = Problem.draw(Shape(100_000, 2, 3, 5), "float64")
    with cupy_on("real"), CudaBackend().xp.cuda.Stream(non_blocking=True):
        errors = [pass_error(CudaBackend(), name, problem) for name in PASSES]
    assert max(errors) < TOLERANCES["float64"]


def test_each_header_is_pasted_once():
    source = read_source("gaussian.cu")
    assert "#include" not in source
    assert source.count("using Real =") == 1


@pytest.mark.parametrize("place", ["gpucluster/kernels", "kernels"], ids=["wheel", "checkout"])
def test_sources_are_found(tmp_path, place):
    package = Path(gpucluster.__file__).parent
    ignored = shutil.ignore_patterns("__pycache__", "kernels")
    shutil.copytree(package, tmp_path / "gpucluster", ignore=ignored)
    shutil.copytree(kernel_directory(), tmp_path / place)
    code = "from gpucluster.backend.cuda import programs; print(programs.kernel_directory())"
    found = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert Path(found.strip()) == (tmp_path / place).resolve()
