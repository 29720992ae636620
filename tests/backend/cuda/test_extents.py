"""Arrays past 2^31 values and grids past 65,535 blocks, reached without working through them."""

import mmap

import numpy as np
import pytest

from gpucluster.backend.cuda import CudaBackend, products
from gpucluster.backend.cuda.layout import Layout
from gpucluster.backend.cuda.passes import Request, Resources
from gpucluster.backend.cuda.products import ProductPass
from gpucluster.backend.cuda.programs import LONGEST_GRID_SIDE, NULL, read_source
from gpucluster.backend.cuda.wide import FEWEST_ROWS, cut_products
from gpucluster.backend.parity import TOLERANCES, Problem, Shape, pass_error
from gpucluster.backend.records import Block
from tests.backend.cuda.devices import CAN_SIMULATE
from tests.backend.cuda.emulator import Emulator

pytestmark = pytest.mark.skipif(not CAN_SIMULATE, reason="needs Linux, g++ and CuPy")

NO_RESERVE = 0x4000


def untouched(shape, dtype):
    """Return zeros that take no memory, with more before them for an index that has wrapped."""
    margin, size = 2**31 * np.dtype(dtype).itemsize, np.prod(shape) * np.dtype(dtype).itemsize
    try:
        memory = mmap.mmap(-1, margin + int(size), mmap.MAP_PRIVATE | NO_RESERVE)
    except OSError:
        pytest.skip("this system does not overcommit memory")
    return np.frombuffer(memory, dtype, offset=margin).reshape(shape)


def last_block_of_rows(X, grid, bug):
    """Return the costs that `rows` writes for models with one centre, at the origin."""
    (n, d), P = X.shape, grid[0]
    layout = Layout("assign", X.dtype, d, None)
    code, options = read_source("assign.cu"), layout.program.options
    assert bug is None or code.count(bug[0]) == 1
    slots, n_active = np.zeros((P, 1, layout.slot_bytes), np.uint8), np.ones(P, np.int32)
    labels, costs = untouched((P, n), np.int32), untouched((P, n), X.dtype)
    arguments = X, NULL, NULL, np.int64(n), np.int32(d), slots, n_active, np.int32(1), labels, costs
    emulator = Emulator(edit=bug, last_block=True)
    emulator.launch(code, options, "rows", grid, (layout.threads,), (*arguments, NULL))
    return costs


@pytest.mark.slow
@pytest.mark.parametrize("bug", [None, ("X + start * d", "X + int(start * d)")])
def test_rows_past_32_bits_of_values_are_read(bug):
    tile_rows = Layout("assign", np.dtype(np.float32), 16, None).tile_rows
    X = untouched((9 * LONGEST_GRID_SIDE * tile_rows, 16), np.float32)
    assert 2**31 < X.size < 2**32
    X[-1] = 1
    cost = last_block_of_rows(X, (1, LONGEST_GRID_SIDE), bug)[0, -1]
    assert (cost == 16) == (bug is None)


@pytest.mark.parametrize(
    "bug", [None, ("const Index at = blockIdx.x *", "const int at = blockIdx.x *")]
)
def test_results_past_32_bits_of_values_are_written(bug):
    X = np.ones((2**16, 2), np.float32)
    cost = last_block_of_rows(X, (2**15 + 1, 128), bug)[-1, -1]
    assert (cost == 2) == (bug is None)


@pytest.mark.parametrize("name", ["gaussian", "fuzzy"])
def test_a_tile_longer_than_the_grid_is_launched_on_a_legal_one(machine, monkeypatch, name):
    grids, xp = {}, CudaBackend().xp
    monkeypatch.setattr(
        Emulator, "launch", lambda _, code, options, name, grid, *rest: grids.update({name: grid})
    )
    block = Block(xp.zeros((LONGEST_GRID_SIDE * products.THREADS + 1, 1), np.float32))
    problem = Problem.draw(Shape(1, 1, 1, 2), "float32").map(xp.asarray)
    models, options = (problem.full, ()) if name == "gaussian" else (problem.centres, (2.0,))
    request = Request.of(name, models, *options)
    ProductPass(Resources(xp, 1, 1 << 24), request, block, (1, 2)).rows(models)
    kernel = "whitened_distances" if name == "gaussian" else "distances"
    assert grids[kernel][1] == grids["memberships"][1] == LONGEST_GRID_SIDE


@pytest.mark.parametrize("name", ["fuzzy, rows", "gaussian, full, rows"])
def test_blocks_stride_over_the_rows_that_the_grid_leaves(machine, monkeypatch, name):
    monkeypatch.setattr(products, "LONGEST_GRID_SIDE", 2)
    problem = Problem.draw(Shape(700, 65, 1, 2), "float32")
    assert pass_error(CudaBackend(), name, problem) < TOLERANCES["float32"]


@pytest.mark.parametrize(
    ("n_rows", "n_models", "most_products"), [(1_000_000, 1, 16), (200_000, 64, 200), (4097, 64, 6)]
)
def test_wide_products_are_few_and_have_many_rows(n_rows, n_models, most_products):
    most = 1 << 26
    tiles, groups = cut_products(n_rows, n_models, 1000, 768, most)
    lengths, sizes = ([span.stop - span.start for span in spans] for spans in (tiles, groups))
    assert (sum(lengths), sum(sizes)) == (n_rows, n_models)
    assert len(tiles) * len(groups) <= most_products
    assert min(lengths) >= FEWEST_ROWS
    assert max(lengths) * max(sizes) * 1000 <= 1.001 * most


def test_a_wide_assign_pass_screens_in_half_precision_and_sums_once(machine, monkeypatch):
    backend = CudaBackend()
    monkeypatch.setattr(backend, "tile_values", lambda: 2000)
    problem = Problem.draw(Shape(300, 65, 2, 40), "float32").map(backend.upload)
    traffic = machine.record()
    backend.assign(problem.block, problem.centres)
    screen = ["narrow_rows", "nearest", "nearest"]
    sort = ["count_labels", "open_buckets", "fill_buckets"]
    assert traffic.kernels == ["convert", *screen * 2, *sort, "moments", "gather"]
    assert traffic.products == [(40, 150, 72, "float16")] * 4
    assert traffic.launches == len(traffic.kernels) + 4 + 4  # the products, and zeroing the sums
    traffic = machine.record()
    backend.fuzzy(problem.block, problem.centres, 2.0)
    assert {dtype for *_, dtype in traffic.products} == {"float32"}
