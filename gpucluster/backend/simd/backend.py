"""Turn the records of a pass into the arguments of its kernel, and its sums into records."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from gpucluster.backend.graphs import Edges, Network
from gpucluster.backend.interface import T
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
    RowScores,
    Scatter,
)
from gpucluster.backend.simd import graphs, pruning, schedule, seeding
from gpucluster.backend.simd.cholesky import Matrices
from gpucluster.backend.simd.compiler import processor
from gpucluster.backend.simd.frame import WIDEST_UNROLLED, Arguments, Layout, Variant
from gpucluster.backend.simd.missing.passes import CompiledMissingPasses
from gpucluster.backend.simd.neighbours import add_neighbours
from gpucluster.backend.simd.stepping import CompiledUpdates
from gpucluster.backend.threads import allowed_threads, map_jobs, one_blas_thread

WIDEST_FACTORED = 128
"""Larger covariances are split by halves, with BLAS products, down to this size."""

_DTYPES = {np.dtype(name): name for name in ("float32", "float64")}
_FLOAT64 = np.dtype(np.float64)
_NOTHING = {dtype: np.empty(0, dtype) for dtype in _DTYPES}
_NO_MASKS, _NO_LABELS = np.empty((0, 0), bool), np.empty(0, np.int32)
_NO_RANGES = np.empty((0, 3), np.int64)


def _flat(name: str, array: Array | None, shape: tuple[int, ...], dtype: Any = _FLOAT64) -> Array:
    """Return `array` as a kernel reads it. Kernels check no bounds, so its shape must be right."""
    if array is None:
        return _NOTHING[dtype]
    return np.asarray(_checked(name, array, shape), dtype).ravel()


def _checked(name: str, array: Array, shape: tuple[int, ...]) -> Array:
    if array.shape != shape:
        raise ValueError(f"Expected {name} of shape {shape}, but got {array.shape}.")
    return array


def _variant(name: Any, block: Block, by_row: bool = False, **options: Any) -> Variant:
    if block.X.dtype not in _DTYPES:
        raise TypeError(f"Rows must be float32 or float64, but these are {block.X.dtype}.")
    d = block.X.shape[1]
    width = d if d <= WIDEST_UNROLLED else None
    return Variant(name, _DTYPES[block.X.dtype], width, by_row, **options)


def _prunable(block: Block, centres: Centres) -> bool:
    shape = (*centres.active.shape, block.X.shape[1])
    if (
        block.X.dtype not in _DTYPES
        or centres.ranges is not None
        or not pruning.suits(block, shape[1])
    ):
        return False
    _checked("points", centres.points, shape)
    return True


def _arguments(
    variant: Variant, block: Block, models: Centres | Gaussians, m: float = 0, moments: bool = True
) -> Arguments:
    (n, d), (P, K), dtype = block.X.shape, models.active.shape, block.X.dtype
    anchors = whiteners = log_norms = cutoffs = _NOTHING[_FLOAT64]
    if isinstance(models, Gaussians):
        matrix = (d, d) if models.scatter == "full" else (d,)
        points = _flat("means", models.means, (P, K, d))
        whiteners = _flat("whiteners", models.whiteners, (P, K, *matrix))
        log_norms = _flat("log_norms", models.log_norms, (P, K))
    else:
        points = _flat("points", models.points, (P, K, d))
        anchors = _flat("anchors", models.anchors, (P, K, d))
        cutoffs = _flat("cutoffs", models.cutoffs, (P,))
    masks, ranges = _NO_MASKS, _NO_RANGES
    if (given := getattr(models, "ranges", None)) is not None:
        ranges = schedule.striped(_checked("ranges", given, (P, 2)), n)
    if models.masks is not None and not variant.by_row:
        masks = np.asarray(_checked("masks", models.masks, (P, n)), bool)
    return Arguments(
        n_rows=int(np.diff(ranges[:, :2]).max()) if len(ranges) else n,
        n_features=d,
        n_models=P,
        n_slots=K,
        n_summed=K if moments else 0,
        stripe_rows=schedule.stripe_rows(n),
        tile_rows=schedule.tile_rows(variant, d),
        X=block.X.ravel(),
        weights=_flat("weights", block.weights, (n,), dtype),
        masks=masks,
        ranges=ranges.ravel(),
        active=np.asarray(models.active, bool).ravel(),
        points=points,
        anchors=anchors,
        whiteners=whiteners,
        log_norms=log_norms,
        cutoffs=cutoffs,
        fuzzifier=float(m),
        labels=_NO_LABELS,
        costs=_NOTHING[dtype],
    )


def _sums_variant(name: PassName, block: Block, models: Any, *options: Any) -> Variant:
    if name == "assign":
        scatter = options[0] if options else None
        return _variant(name, block, scatter=scatter, anchored=models.anchors is not None)
    if name == "gaussian":
        return _variant(name, block, scatter=models.scatter)
    return _variant(name, block, quadratic=bool(options[0] == 2))


class _Pass:
    """A planned pass, with `sums` as views of the table that `add` adds to."""

    def __init__(
        self, name: PassName, block: Block, models: Any, n_threads: int | None, *options: Any
    ) -> None:
        variant = _sums_variant(name, block, models, *options)
        wants_moments = name != "gaussian" or all(options)
        m = options[0] if name == "fuzzy" else 0
        arguments = _arguments(variant, block, models, m, wants_moments)
        (P, K), d = models.active.shape, arguments.n_features
        layout = Layout(variant, arguments.n_summed, d)
        self.table = table = np.zeros((P, layout.size))
        self.add = schedule.planned_pass(variant, arguments, table.ravel(), n_threads)

        def per_slot(start: int, rank: int = 0) -> Array:
            return table[:, start : start + K * d**rank].reshape((P, K) + (d,) * rank)

        def moments() -> Moments:
            rank = {None: 0, "diagonal": 1, "full": 2}[variant.scatter]
            second = per_slot(layout.second, rank) if rank else None
            return Moments(per_slot(layout.counts), per_slot(layout.first, 1), second)

        self.sums: Any
        if name == "assign":
            distances = per_slot(layout.distances) if variant.anchored else None
            self.sums = AssignSums(moments(), per_slot(layout.squares), distances)
        elif name == "gaussian":
            summed = moments() if wants_moments else None
            self.sums = GaussianSums(table[:, 1], table[:, 2], table[:, 0], summed)
        else:
            self.sums = FuzzySums(table[:, 1], table[:, 0], moments())

    def result(self) -> Any:
        self.add()
        return self.sums


def _blank_like(models: Centres | Gaussians) -> Centres | Gaussians:
    """Return room for such models, with the same masks."""
    room: dict[str, Any] = {
        name: array if array is None or name in ("masks", "ranges") else np.empty(array.shape)
        for name, array in vars(models).items()
    }
    return type(models)(**room | {"active": np.empty(models.active.shape, bool)})


class _Repeated:
    """Copies models into the arrays of a planned pass, and plans anew when their layout changes."""

    def __init__(self, plan: Callable[[Any], _Pass], offset: Array) -> None:
        self._plan, self._offset = plan, offset
        self._held: Any = None

    def __call__(self, models: Any) -> Any:
        held = self._held
        if (
            held is None
            or held.active.shape != models.active.shape
            or held.masks is not models.masks
            or getattr(held, "ranges", None) is not getattr(models, "ranges", None)
        ):
            held = self._held = _blank_like(models)
            self._pass = self._plan(held)
        held.active[...] = models.active
        if isinstance(models, Gaussians):
            np.subtract(models.means, self._offset, held.means)
            held.log_norms[...], held.whiteners[...] = models.log_norms, models.whiteners
        else:
            np.subtract(models.points, self._offset, held.points)
            if models.anchors is not None:
                np.subtract(models.anchors, self._offset, held.anchors)
            if models.cutoffs is not None:
                held.cutoffs[...] = models.cutoffs
        self._pass.table.fill(0)
        return self._pass.result()


class SimdBackend(CompiledUpdates):
    """The passes as fused SIMD kernels, and the updates, each compiled when it is first needed.

    Parameters
    ----------
    n_threads : int, optional
        The most threads to use. By default, as many as CPU affinity, ``OMP_NUM_THREADS`` and
        threadpoolctl allow at the time of each pass. Results do not depend on it.
    """

    name = "cpu"
    recorded_name = "numba"

    def __init__(self, n_threads: int | None = None) -> None:
        self.n_threads = n_threads
        self._pruned = pruning.PrunedPasses(n_threads)

    @property
    def description(self) -> str:  # type: ignore[override]
        count = allowed_threads(self.n_threads)
        return f"SIMD kernels ({processor().name}, {count} thread{'s' * (count > 1)})"

    def assign(self, block: Block, centres: Centres, scatter: Scatter | None = None) -> AssignSums:
        if not scatter and centres.anchors is None and _prunable(block, centres):
            return self._pruned.assign(block, centres)
        return _Pass("assign", block, centres, self.n_threads, scatter).result()

    def gaussian(self, block: Block, gaussians: Gaussians, moments: bool = True) -> GaussianSums:
        return _Pass("gaussian", block, gaussians, self.n_threads, moments).result()

    def fuzzy(self, block: Block, centres: Centres, m: float) -> FuzzySums:
        return _Pass("fuzzy", block, centres, self.n_threads, m).result()

    def repeated(
        self, name: PassName, block: Block, offset: Array, *options: Any
    ) -> Callable[[Any], Any]:
        fused = _Repeated(lambda held: _Pass(name, block, held, self.n_threads, *options), offset)
        if name != "assign" or any(options) or block.X.shape[1] < pruning.FEWEST_FEATURES:
            return fused
        pruned = self._pruned.repeated(block, offset)
        return lambda c: (pruned if c.anchors is None and _prunable(block, c) else fused)(c)

    def each(self, function: Callable[[int, slice], T], works: Sequence[np.ndarray]) -> list[T]:
        """One run's Python then overlaps another's kernels, and no thread waits on each pass."""
        n_threads = allowed_threads(self.n_threads)
        runs = schedule.side_by_side(works, n_threads)
        if not runs:
            return super().each(function, works)
        sizes = [works[index][models].sum() for index, models in runs]
        return map_jobs(lambda run: function(*run), runs, sizes, n_threads)

    def greedy_seeds(
        self, block: Block, offset: Array, levels: Array, cap: float, ranges: Array | None = None
    ) -> Array | None:
        if ranges is None:
            ranges = np.tile([0, len(block.X)], (len(levels), 1))
        if self.line_length(block, ranges) * block.X.shape[1] > seeding.MOST_VALUES:
            return None
        return block.X[seeding.greedy_seeds(block, levels, cap, ranges, self.n_threads)] + offset

    def assign_rows(self, block: Block, centres: Centres) -> RowScores:
        if _prunable(block, centres):
            return self._pruned.assign_rows(block, centres)
        variant = _variant("assign", block, by_row=True)
        return self._rows(variant, _arguments(variant, block, centres))

    def gaussian_rows(self, block: Block, gaussians: Gaussians) -> RowScores:
        variant = _variant("gaussian", block, by_row=True, scatter=gaussians.scatter)
        return self._rows(variant, _arguments(variant, block, gaussians))

    def fuzzy_rows(self, block: Block, centres: Centres, m: float) -> RowScores:
        variant = _variant("fuzzy", block, by_row=True, quadratic=bool(m == 2))
        return self._rows(variant, _arguments(variant, block, centres, m))

    def whiten(self, covariances: Array, least_pivots: Array) -> Array:
        shape, d = covariances.shape, covariances.shape[-1]
        if d > WIDEST_FACTORED:
            with one_blas_thread():
                return super().whiten(covariances, least_pivots)
        if least_pivots.shape != shape[:-1]:
            least_pivots = np.broadcast_to(least_pivots, shape[:-1])
        whiteners = np.zeros(shape)
        matrices = Matrices(
            d,
            _flat("covariances", covariances, (*shape[:-1], d)),
            _flat("least_pivots", least_pivots, shape[:-1]),
            whiteners.ravel(),
        )
        schedule.run_whiten(matrices, self.n_threads)
        return whiteners

    def missing_passes(self) -> CompiledMissingPasses:
        return CompiledMissingPasses(self, self.whiten, self.n_threads)

    def neighbours(self, search: Search, rounds: Iterable[Round], k: int) -> Neighbours:
        found = Neighbours.none(self, len(search.queries), k, search.X.dtype)
        add_neighbours(found, search, rounds, self.n_threads)
        return found

    def move_nodes(self, network: Network, labels: np.ndarray) -> np.ndarray:
        return graphs.regrouped(network, labels)

    def contract(self, edges: Edges, labels: np.ndarray) -> Edges:
        return graphs.contracted(edges, labels)

    def _rows(self, variant: Variant, arguments: Arguments) -> RowScores:
        shape = arguments.n_models, arguments.n_rows
        scores = RowScores(np.zeros(shape, np.int32), np.zeros(shape, variant.dtype))
        arguments = arguments._replace(labels=scores.labels.ravel(), costs=scores.costs.ravel())
        schedule.run_pass(variant, arguments, np.empty(0), self.n_threads)
        return scores
