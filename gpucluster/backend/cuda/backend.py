"""One CUDA device as a backend: its memory, and the route each pass takes on it."""

import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from gpucluster.backend.columns import Operation
from gpucluster.backend.cuda import columns, updates
from gpucluster.backend.cuda.feed import DeviceFeed
from gpucluster.backend.cuda.fused import FusedPass
from gpucluster.backend.cuda.layout import choose_route
from gpucluster.backend.cuda.neighbours import add_neighbours
from gpucluster.backend.cuda.passes import DevicePass, Request, Resources
from gpucluster.backend.cuda.products import ProductPass
from gpucluster.backend.cuda.screen import ScreenedPass
from gpucluster.backend.cuda.seeding import greedy_seeds
from gpucluster.backend.cuda.sparse import DeviceSparseMatrix
from gpucluster.backend.cuda.stored import DeviceStoredMatrix
from gpucluster.backend.graphs import Edges, Network
from gpucluster.backend.interface import Backend
from gpucluster.backend.lottery import Candidates, Odds
from gpucluster.backend.neighbours import Neighbours, Round, Search
from gpucluster.backend.records import (
    Array,
    AssignSums,
    Block,
    Centres,
    FuzzySums,
    Gaussians,
    GaussianSums,
    Moments,
    PassName,
    ReseedingSums,
    RowScores,
    Scatter,
)
from gpucluster.backend.sparse import SparseMatrix
from gpucluster.backend.states import Descent, Mixtures, Moving, Progress, Smoothing, Stopping

T = TypeVar("T")

# Tile sizes decide the order of sums. With the cap, it is the same whenever 2 GiB are free.
LARGEST_TILE, SMALLEST_TILE = 1 << 24, 1 << 12
BYTES_PER_TILE_VALUE = 128  # sixteen float64 temporaries
STEPS_PER_LOOK = 4  # of a solver; up to three empty steps then follow its last
ROUTES: dict[str, Callable[..., DevicePass]] = {
    "fused": FusedPass,
    "screen": ScreenedPass,
    "products": ProductPass,
}


class CudaBackend(Backend):
    """Passes on the current stream of one device.

    Parameters
    ----------
    device : int, optional
        The device's number. By default, whichever is current when the backend is used.
    """

    name = "cupy"
    on_device = True

    def __init__(self, device: int | None = None) -> None:
        self.device = device
        self._budget: int | None = None

    def __reduce__(self) -> tuple[type, tuple[int | None]]:
        return type(self), (self.device,)  # another process has its own free memory

    @property
    def xp(self) -> Any:
        import cupy

        return cupy

    @property
    def host(self) -> Backend:
        from gpucluster.backend.simd import SimdBackend  # which loads the compiler

        return SimdBackend()

    @property
    def description(self) -> str:  # type: ignore[override]
        found = self._properties()
        return f"CUDA kernels on {found['name'].decode()} (sm_{found['major']}{found['minor']})"

    def assign(self, block: Block, centres: Centres, scatter: Scatter | None = None) -> AssignSums:
        return self._sums(Request.of("assign", centres, scatter), block, centres)

    def gaussian(self, block: Block, gaussians: Gaussians, moments: bool = True) -> GaussianSums:
        return self._sums(Request.of("gaussian", gaussians, moments), block, gaussians)

    def fuzzy(self, block: Block, centres: Centres, m: float) -> FuzzySums:
        return self._sums(Request.of("fuzzy", centres, m), block, centres)

    def assign_rows(self, block: Block, centres: Centres) -> RowScores:
        return self._rows(Request.of("assign", centres), block, centres)

    def gaussian_rows(self, block: Block, gaussians: Gaussians) -> RowScores:
        return self._rows(Request.of("gaussian", gaussians), block, gaussians)

    def fuzzy_rows(self, block: Block, centres: Centres, m: float) -> RowScores:
        return self._rows(Request.of("fuzzy", centres, m), block, centres)

    def repeated(
        self, name: PassName, block: Block, offset: Array, *options: Any
    ) -> Callable[[Any], Any]:
        return self._planned(lambda models: Request.of(name, models, *options), block, offset)

    def reseeding_pass(
        self, block: Block, offset: Array, n_slots: int
    ) -> Callable[[Centres], ReseedingSums]:
        return self._planned(lambda _: Request("assign", reseeding=True), block, offset)

    def greedy_seeds(
        self, block: Block, offset: Array, levels: Array, cap: float, ranges: Array | None = None
    ) -> Array | None:
        with self.activate():
            return greedy_seeds(
                self.xp, block, offset, levels, cap, ranges, self.line_length(block, ranges)
            )

    def steps_per_look(self, n_features: int, n_slots: int, scatter: Scatter | None) -> int | None:
        return STEPS_PER_LOOK if choose_route(n_features, n_slots, scatter) == "fused" else None

    def whiten(self, covariances: Array, least_pivots: Array) -> Array:
        with self.activate():
            return updates.whiten(self.xp, covariances, least_pivots)

    def move(self, before: Descent, sums: AssignSums | FuzzySums, rule: Moving) -> Descent:
        with self.activate():
            return updates.move(self.xp, before, sums, rule)

    def factor(self, mixtures: Mixtures, status: Array | None = None) -> Gaussians:
        with self.activate():
            return updates.factor(self.xp, mixtures, status)

    def maximise(self, centres: Centres, moments: Moments, rule: Smoothing) -> Mixtures:
        with self.activate():
            return updates.maximise(self.xp, centres, moments, rule)

    def improve(
        self, before: Progress, sums: GaussianSums, rule: Smoothing, stopping: Stopping
    ) -> Progress:
        with self.activate():
            return updates.improve(self.xp, before, sums, rule, stopping)

    def take(self, array: Array, rows: slice | Array) -> Array:
        xp = self.xp
        with self.activate():
            if isinstance(array, DeviceStoredMatrix):
                return (
                    array[rows].widened()
                    if isinstance(rows, slice)
                    else array.widened(xp.asarray(rows))
                )
            if isinstance(array, xp.ndarray) and columns.is_plain(array) and _are_positions(rows):
                return columns.take(xp, array, xp.asarray(rows))
            return array[rows]

    def by_column(
        self, operation: Operation, X: Array, operands: Array, out: Array | None = None
    ) -> Array:
        if X.shape[X.ndim - operands.ndim :] != operands.shape:
            raise ValueError(f"Operands of shape {operands.shape} do not fit rows of {X.shape}.")
        with self.activate():
            if not columns.is_plain(X):
                return super().by_column(operation, X, operands, out)
            out = self.xp.empty(X.shape, np.float64) if out is None else out
            columns.by_column(self.xp, operation, X, operands, out)
            return out

    def largest(self, values: Array, count: int) -> Array:
        return self.xp.argsort(-values, axis=1)[:, :count]  # precompiled, as a partition is not

    def candidates(self, costs: Array, weights: Array | None, start: int, odds: Odds) -> Candidates:
        return columns.candidates(self.xp, costs, weights, start, odds)

    def typical_gaps(self, probe: Block, n_gaps: int) -> np.ndarray:
        return self.download(columns.typical_gaps(self.xp, probe, n_gaps))

    def median_gaps(self, probe: Block) -> np.ndarray:
        return self.download(columns.median_gaps(self.xp, probe))

    def neighbours(self, search: Search, rounds: Iterable[Round], k: int) -> Neighbours:
        with self.activate():
            found = Neighbours.none(self, len(search.queries), k, search.X.dtype)
            add_neighbours(self.xp, found, search, rounds)
            return found

    def move_nodes(self, network: Network, labels: np.ndarray) -> np.ndarray:
        return self.host.move_nodes(network, labels)

    def contract(self, edges: Edges, labels: np.ndarray) -> Edges:
        return self.host.contract(edges, labels)

    def feed(self, stored: np.dtype, offset: np.ndarray, unit: bool) -> DeviceFeed:
        return DeviceFeed(self.xp, stored, offset, unit)

    def upload_sparse(self, X: SparseMatrix) -> SparseMatrix:
        return DeviceSparseMatrix.moved(X, self.upload)

    def upload(self, array: Array) -> Array:
        with self.activate():
            return self.xp.asarray(array)

    def download(self, array: Array) -> np.ndarray:
        return self.xp.asnumpy(array)

    def activate(self) -> AbstractContextManager[Any]:
        return nullcontext() if self.device is None else self.xp.cuda.Device(self.device)

    def tile_values(self) -> int:
        if self._budget is None:
            budget = LARGEST_TILE
            while budget > SMALLEST_TILE and not self.has_room(budget * BYTES_PER_TILE_VALUE):
                budget //= 2
            self._budget = budget
        return self._budget

    def has_room(self, n_bytes: float, share: float = 1) -> bool:
        """Ask the allocator if the driver says no: another's pool, such as RMM's, looks taken."""
        if super().has_room(n_bytes, share):
            return True
        with self.activate():
            if n_bytes > share * self.xp.cuda.runtime.memGetInfo()[1]:
                return False
            _release_foreign_caches()
            try:
                self.xp.cuda.alloc(int(n_bytes / share))
            except MemoryError:
                return False
        return True

    def free_bytes(self) -> int:
        with self.activate():
            pool = self.xp.get_default_memory_pool()
            # The driver counts the blocks that the pool keeps for reuse as taken.
            free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
            limit = pool.get_limit()
            return max(0, min(free, limit - pool.used_bytes())) if limit else free

    def _sums(self, request: Request, block: Block, models: Centres | Gaussians) -> Any:
        return self._retrying(lambda given: _plan(given, request, block, models).sums(models))

    def _rows(self, request: Request, block: Block, models: Centres | Gaussians) -> RowScores:
        return self._retrying(lambda given: _plan(given, request, block, models).rows(models))

    def _planned(
        self, request: Callable[[Any], Request], block: Block, offset: Array
    ) -> Callable[[Any], Any]:
        """Return the sums of a pass that is made anew only when the population's shape changes."""
        plans: dict[tuple[int, ...], DevicePass] = {}

        def first(models: Any, resources: Resources) -> Any:
            plan = _plan(resources, request(models), block, models, offset)
            sums = plan.sums(models)
            plans[models.active.shape] = plan
            return sums

        def run(models: Any) -> Any:
            plan = plans.get(models.active.shape)
            if plan and plan.ranges is getattr(models, "ranges", None):
                with self.activate(), suppress(MemoryError):  # then it is planned again, smaller
                    return plan.sums(models)
            plan = None
            plans.clear()
            return self._retrying(partial(first, models))

        return run

    def _retrying(self, work: Callable[[Resources], T]) -> T:
        """Do `work`, again with smaller tiles for as long as memory runs out."""
        with self.activate():
            n_multiprocessors = self._properties()["multiProcessorCount"]
            budget = self.tile_values()
            while True:
                try:
                    result = work(Resources(self.xp, n_multiprocessors, budget))
                except MemoryError as error:
                    if budget <= SMALLEST_TILE:
                        raise MemoryError(
                            f"The device ran out of memory even with the smallest tiles ({error}). "
                            "Free some, fit fewer models or clusters at once, or use "
                            'backend="cpu".'
                        ) from error
                    _release_foreign_caches()
                    budget //= 2
                else:
                    self._budget = budget
                    return result

    def _properties(self) -> dict[str, Any]:
        device = self.xp.cuda.runtime.getDevice() if self.device is None else self.device
        return _device_properties(self.xp, device)


def _are_positions(rows: Any) -> bool:
    return getattr(rows, "ndim", 0) > 0 and rows.dtype.kind == "i"


def _release_foreign_caches() -> None:
    """Have PyTorch return the blocks that it holds unused, which CuPy cannot otherwise reach."""
    if torch := sys.modules.get("torch"):
        torch.cuda.empty_cache()  # which does nothing if it has not used a device


def _plan(
    resources: Resources,
    request: Request,
    block: Block,
    models: Centres | Gaussians,
    offset: Array | None = None,
) -> DevicePass:
    route = choose_route(block.X.shape[1], models.active.shape[1], request.scatter, request.name)
    ranges = getattr(models, "ranges", None)
    return ROUTES[route](resources, request, block, models.active.shape, offset, ranges)


@cache
def _device_properties(xp: Any, device: int) -> dict[str, Any]:
    return xp.cuda.runtime.getDeviceProperties(device)
