"""The processor as a backend: which compiled form each operation takes."""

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
    PassName,
    RowScores,
    Scatter,
)
from gpucluster.backend.simd import graphs, pruning, schedule, seeding
from gpucluster.backend.simd.cholesky import Matrices
from gpucluster.backend.simd.compiler import processor
from gpucluster.backend.simd.missing.passes import CompiledMissingPasses
from gpucluster.backend.simd.neighbours import add_neighbours
from gpucluster.backend.simd.sparse import CompiledSparseMatrix
from gpucluster.backend.simd.stepping import CompiledUpdates
from gpucluster.backend.simd.sweeps import RepeatedSweep, Sweep, flat
from gpucluster.backend.sparse import SparseMatrix, SparsePasses
from gpucluster.backend.threads import allowed_threads, map_jobs, one_blas_thread

WIDEST_FACTORED = 128
"""Larger covariances are split by halves, with BLAS products, down to this size."""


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

    def passes(self, block: Block, has_missing: bool) -> Any:
        if isinstance(block.X, SparseMatrix):
            return SparsePasses(self, CompiledSparseMatrix)
        return super().passes(block, has_missing)

    def missing_passes(self) -> CompiledMissingPasses:
        return CompiledMissingPasses(self, self.whiten, self.n_threads)

    def assign(self, block: Block, centres: Centres, scatter: Scatter | None = None) -> AssignSums:
        return self._taken("assign", block, centres, scatter).sums

    def assign_and_label(self, block: Block, centres: Centres) -> tuple[AssignSums, Array]:
        taken = self._taken("assign", block, centres, None, labelled=True)
        return taken.sums, taken.scores.labels

    def gaussian(self, block: Block, gaussians: Gaussians, moments: bool = True) -> GaussianSums:
        return self._taken("gaussian", block, gaussians, bool(moments)).sums

    def fuzzy(self, block: Block, centres: Centres, m: float) -> FuzzySums:
        return self._taken("fuzzy", block, centres, m).sums

    def assign_rows(self, block: Block, centres: Centres) -> RowScores:
        return self._taken("assign", block, centres, None, by_row=True).scores

    def gaussian_rows(self, block: Block, gaussians: Gaussians) -> RowScores:
        return self._taken("gaussian", block, gaussians, None, by_row=True).scores

    def fuzzy_rows(self, block: Block, centres: Centres, m: float) -> RowScores:
        return self._taken("fuzzy", block, centres, m, by_row=True).scores

    def repeated(
        self, name: PassName, block: Block, offset: Array, *options: Any
    ) -> Callable[[Any], Any]:
        option = options[0] if options else None
        swept = RepeatedSweep(name, block, offset, option, self.n_threads)
        if name != "assign" or block.X.shape[1] < pruning.FEWEST_FEATURES:
            return swept
        pruned = self._pruned.repeated(block, offset)
        return lambda models: (pruned if pruning.suits(block, models, option) else swept)(models)

    def _taken(
        self, name: PassName, block: Block, models: Any, option: Any, **results: bool
    ) -> Sweep | pruning.Found:
        """Take a pass over dense, complete rows: pruned where that pays, or else in one sweep."""
        if name == "assign" and pruning.suits(block, models, option):
            return self._pruned.taken(block, models, **results)
        sweep = Sweep(name, block, models, option, self.n_threads, **results)
        sweep.run()
        return sweep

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
            flat("covariances", covariances, (*shape[:-1], d)),
            flat("least_pivots", least_pivots, shape[:-1]),
            whiteners.ravel(),
        )
        schedule.run_whiten(matrices, self.n_threads)
        return whiteners

    def neighbours(self, search: Search, rounds: Iterable[Round], k: int) -> Neighbours:
        found = Neighbours.none(self, len(search.queries), k, search.X.dtype)
        add_neighbours(found, search, rounds, self.n_threads)
        return found

    def move_nodes(self, network: Network, labels: np.ndarray) -> np.ndarray:
        return graphs.regrouped(network, labels)

    def contract(self, edges: Edges, labels: np.ndarray) -> Edges:
        return graphs.contracted(edges, labels)
