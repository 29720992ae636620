"""Rows in the blocks of a Dask array. Passes run where the blocks are, and only sums return."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.delayed import Delayed
from scipy.sparse import csr_array

from gpucluster.backend import Backend, select_backend
from gpucluster.backend.device_input import is_device_array, to_host
from gpucluster.backend.records import Array
from gpucluster.data.chunk import Chunk
from gpucluster.data.dask import workers
from gpucluster.data.dask.blocks import as_weight_blocks, paired, with_sizes
from gpucluster.data.dask.frames import results_for, shuffles
from gpucluster.data.dask.graphs import FAN_IN, Placement, added_up, current_client, task, unique
from gpucluster.data.dask.portable import Portable, uploaded
from gpucluster.data.dask.workers import Loader
from gpucluster.data.reading import Reading, working_dtype
from gpucluster.data.rows import Census, PerRow, Rows, T
from gpucluster.data.sparse import is_sparse
from gpucluster.data.summary import OFFSET_ROWS, probe_positions
from gpucluster.data.validation import check_extent, check_table

LOCAL_COPY_BYTES = 256 << 20
"""With no cluster, a larger working copy is not kept: each pass computes the blocks again."""


class PartitionedRows(Rows):
    """The blocks of X, with a column of `weights` in the same blocks.

    `backend` is the client's: it holds the models, and searches on a sample. `source` is the
    user's own array, from which results are made so that they do not keep a working copy alive.
    """

    def __init__(
        self,
        source: da.Array,
        X: da.Array,
        weights: da.Array | None,
        backend: Backend,
        loader: Loader,
    ) -> None:
        super().__init__(backend, loader.offset)
        self._source, self._X, self._weights, self._loader = source, X, weights, loader
        self.reading, self.sparse = loader.reading, is_sparse(X._meta)

    @property
    def n_rows(self) -> int:
        return int(self._edges[-1])

    def reduce(self, function: Callable[[Chunk], T]) -> T:
        groups = [
            ([self._chunks[index] for index in blocks], n_threads)
            for blocks, n_threads in self._placement.groups()
        ]
        block_bytes = int(np.diff(self._edges).max()) * self.n_features * self.dtype.itemsize
        return uploaded(self.backend, added_up(Portable(function), groups, block_bytes))

    def collect(self, function: PerRow, values_per_row: int = 1, *, host: bool = False) -> Array:
        X, stay = self._source, is_device_array(self._source._meta) and not host
        if X.numblocks == self._X.numblocks:  # whose sizes a fit has counted
            X = da.Array(X.dask, X.name, self._X.chunks, meta=X._meta)
        row = csr_array((1, self.n_features)) if self.sparse else self.offset[None]
        example = function(Chunk.load(self.backend, row, None, self.offset))
        nothing = np.empty((0, example.size), example.dtype)
        starts = np.cumsum([0, *X.chunks[0]])  # NaN past a block of unknown size
        compute = partial(
            workers.per_row, self._loader, Portable(function), values_per_row, host, nothing, starts
        )
        table = da.map_blocks(
            compute,
            X,
            name=unique("per-row"),
            chunks=(X.chunks[0], (example.size,)),
            meta=meta_from_array(X._meta if stay else nothing, dtype=nothing.dtype),
        )
        return results_for(self._source, table[:, 0] if example.ndim == 1 else table, compute)

    def visit(self, positions: Array, function: Callable[[Chunk], T]) -> T:
        pieces = [
            task("subset", workers.subset, rows)(self._chunks[index])
            for index, rows in _by_block(to_host(positions), self._edges)
        ]
        result = task("visit", workers.run, Portable(function))(*pieces)
        return uploaded(self.backend, result.compute(optimize_graph=False))

    @cached_property
    def census(self) -> Census:
        with self._refusing_in_order():
            return super().census

    def keep(self, blocks: da.Array, weights: da.Array | None) -> None:
        """Load X and its weights once for all passes. Dask recomputes any it loses."""
        chunks, n_bytes = self._loaded(blocks, weights), blocks.size * self.dtype.itemsize
        must_keep = current_client() is not None or self.sparse
        if not must_keep and shuffles(blocks):  # or each pass would find the rows in another order
            remedy = "Write the frame to Parquet and read it back, or open a distributed Client."
            self.backend.require(n_bytes, "Holding merged or shuffled rows in order", remedy)
            must_keep = True
        if must_keep or n_bytes <= LOCAL_COPY_BYTES:
            with self._refusing_in_order():
                kept = dask.persist(*chunks.values(), optimize_graph=False)
            chunks = dict(zip(chunks, kept, strict=True))
            self._placement = Placement(kept, {i: chunk.key for i, chunk in chunks.items()})
        self._chunks = chunks

    def release(self) -> None:
        """Free what `keep` took, even while a traceback still holds these rows."""
        del self._chunks
        vars(self).pop("_placement", None)

    @cached_property
    def _edges(self) -> np.ndarray:
        """The position of each block's first row, and then the number of rows."""
        X = with_sizes(self._X)
        check_table(X.shape, X.dtype)
        return np.cumsum([0, *X.chunks[0]])

    @cached_property
    def _chunks(self) -> dict[int, Delayed]:
        return self._loaded(self._X, self._weights)

    @cached_property
    def _placement(self) -> Placement:
        return Placement(self._X, {index: (self._X.name, index, 0) for index in self._chunks})

    def _loaded(self, X: da.Array, weights: da.Array | None) -> dict[int, Delayed]:
        """Return the chunks of the blocks that have rows, by their index."""
        load, edges = task("load", self._loader), self._edges.tolist()
        return {
            index: load(edges[index], *blocks)
            for index, blocks in enumerate(_blocks(X, weights))
            if edges[index] < edges[index + 1]
        }

    @contextmanager
    def _refusing_in_order(self) -> Iterator[None]:
        """Name the first bad row of X, and not one of whichever block was loaded first."""
        try:
            yield
        except ValueError:
            if not shuffles(self._X):
                check, edges = task("check", workers.refusal, self._loader), self._edges.tolist()
                checks = [
                    check(edges[index], block)
                    for index, (block,) in enumerate(_blocks(self._X, None))
                    if edges[index] < edges[index + 1]
                ]
                for at in range(0, len(checks), FAN_IN):
                    for refusal in filter(None, dask.compute(*checks[at : at + FAN_IN])):
                        raise refusal from None
            raise


@contextmanager
def open_partitions(
    X: da.Array, sample_weight: Any, backend_name: str, offset: np.ndarray | None, reading: Reading
) -> Iterator[PartitionedRows]:
    """Open an array from `as_row_blocks`. Nothing is computed for an unweighted prediction."""
    rows = _open(X, sample_weight, backend_name, offset, reading)
    if offset is not None:
        yield rows
        return
    try:
        with rows.backend.activate():
            check_extent(rows.census.reach, rows.dtype)
            yield rows
    finally:
        rows.release()


def _open(
    source: da.Array,
    sample_weight: Any,
    backend_name: str,
    offset: np.ndarray | None,
    reading: Reading,
) -> PartitionedRows:
    X, sample_weight = paired(source, sample_weight)
    fitting, weights = offset is None, None
    dtype = working_dtype(X.dtype) if offset is None else offset.dtype
    # Held until the chunks are made, so that counting, probing and loading read the source once.
    blocks = X
    if fitting and current_client():
        if isinstance(sample_weight, da.Array):
            blocks, sample_weight = dask.persist(X, sample_weight)
        else:
            blocks = X.persist()
    if fitting or sample_weight is not None:
        blocks = with_sizes(blocks)
        X = da.Array(X.dask, X.name, blocks.chunks, meta=X._meta)
        check_table(X.shape, X.dtype)
    if sample_weight is not None:
        weights = as_weight_blocks(sample_weight, X, dtype)
    if offset is None:
        offset = _choose_offset(blocks, weights, reading)
    backend = select_backend(backend_name, gpu_required=False)
    loader = Loader(backend_name, offset.astype(dtype), fitting, reading)
    rows = PartitionedRows(source, X, None if fitting else weights, backend, loader)
    if fitting:
        rows.keep(blocks, weights)
    return rows


def _choose_offset(X: da.Array, weights: da.Array | None, reading: Reading) -> np.ndarray:
    """Return the values to centre on."""
    if is_sparse(X._meta):
        return np.zeros(X.shape[1])
    blocks, edges = _blocks(X, weights), np.cumsum([0, *X.chunks[0]])
    pieces = [
        task("probe", workers.raw_subset, rows)(*blocks[index])
        for index, rows in _by_block(probe_positions(len(X), OFFSET_ROWS), edges)
    ]
    centre = task("centre", workers.centre, reading)
    return centre(*pieces).compute(optimize_graph=False)


def _blocks(X: da.Array, weights: da.Array | None) -> list[tuple[Delayed, ...]]:
    """Return each block of X, with that of the weights if there are any."""
    if weights is None:
        return [(block,) for block in X.to_delayed()[:, 0]]
    # Optimised apart, each would get a copy of the tasks that they share.
    columns = (array.to_delayed(optimize_graph=False)[:, 0] for array in (X, weights))
    return list(zip(*columns, strict=True))


def _by_block(positions: np.ndarray, edges: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each block that holds some of the ascending positions, and where it holds them."""
    for index, rows in enumerate(np.split(positions, np.searchsorted(positions, edges[1:-1]))):
        if len(rows):
            yield index, rows - edges[index]
