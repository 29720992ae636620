"""Rows in the blocks of a Dask array. Passes run where the blocks are, and only sums return."""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.base import get_scheduler
from dask.delayed import Delayed
from scipy.sparse import csr_array

from gpucluster.backend import Backend, select_backend
from gpucluster.backend.device_input import is_device_array, to_host
from gpucluster.backend.records import Array, Block
from gpucluster.backend.sparse import SparseMatrix
from gpucluster.data.chunk import Chunk
from gpucluster.data.dask.blocks import as_weight_blocks, paired, with_sizes
from gpucluster.data.dask.frames import results_for, shuffles
from gpucluster.data.reading import Reading, working_dtype
from gpucluster.data.rows import PerRow, Rows, T
from gpucluster.data.sparse import is_sparse, stored_values
from gpucluster.data.summary import OFFSET_ROWS, central_values, probe_positions
from gpucluster.data.validation import check_extent, check_table

FAN_IN = 16
"""Sums are added in a tree of this width, whose shape depends on the number of blocks alone."""
LOCAL_COPY_BYTES = 256 << 20
"""With no cluster, a larger working copy is not kept: each pass computes the blocks again."""


@dataclass(frozen=True, eq=False)
class Loader:
    """How a worker turns a block into a chunk, on the backend that the name means there."""

    backend_name: str
    offset: np.ndarray
    gpu_required: bool
    reading: Reading

    def __call__(self, start: int, X: Array, weights: Array | None = None) -> Chunk:
        backend = select_backend(
            self.backend_name, stored_values(X), gpu_required=self.gpu_required
        )
        if weights is not None:
            weights = weights[:, 0]
        with backend.activate():
            return Chunk.load(backend, X, weights, self.offset, start, reading=self.reading)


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
        run, add = _task("pass", _run, function), _task("add", _add)
        sums = [run(chunk) for chunk in self._chunks.values()]
        while len(sums) > 1:
            sums = [add(*sums[at : at + FAN_IN]) for at in range(0, len(sums), FAN_IN)]
        return self._fetch(sums[0])

    def collect(self, function: PerRow, values_per_row: int = 1, *, host: bool = False) -> Array:
        X, stay = self._source, is_device_array(self._source._meta) and not host
        if X.numblocks == self._X.numblocks:  # whose sizes a fit has counted
            X = da.Array(X.dask, X.name, self._X.chunks, meta=X._meta)
        row = csr_array((1, self.n_features)) if self.sparse else self.offset[None]
        example = function(Chunk.load(self.backend, row, None, self.offset))
        nothing = np.empty((0, example.size), example.dtype)
        starts = np.nan_to_num(np.cumsum([0, *X.chunks[0]])).astype(np.int64)
        compute = partial(_per_row, self._loader, function, values_per_row, host, nothing, starts)
        table = da.map_blocks(
            compute,
            X,
            name=_unique("per-row"),
            chunks=(X.chunks[0], (example.size,)),
            meta=meta_from_array(X._meta if stay else nothing, dtype=nothing.dtype),
        )
        return results_for(self._source, table[:, 0] if example.ndim == 1 else table, compute)

    def visit(self, positions: Array, function: Callable[[Chunk], T]) -> T:
        pieces = [
            _task("subset", _subset, rows)(self._chunks[index])
            for index, rows in _by_block(to_host(positions), self._edges)
        ]
        return self._fetch(_task("visit", _run, function)(*pieces))

    def keep(self, blocks: da.Array, weights: da.Array | None) -> None:
        """Load X and its weights once for all passes. Dask recomputes any it loses."""
        chunks, n_bytes = self._loaded(blocks, weights), blocks.size * self.dtype.itemsize
        must_keep = _on_cluster() or self.sparse
        if not must_keep and shuffles(blocks):  # or each pass would find the rows in another order
            remedy = "Write the frame to Parquet and read it back, or open a distributed Client."
            self.backend.require(n_bytes, "Holding merged or shuffled rows in order", remedy)
            must_keep = True
        if must_keep or n_bytes <= LOCAL_COPY_BYTES:
            kept = dask.persist(*chunks.values(), optimize_graph=False)
            chunks = dict(zip(chunks, kept, strict=True))
        self._chunks = chunks

    def release(self) -> None:
        """Free what `keep` took, even while a traceback still holds these rows."""
        del self._chunks

    @cached_property
    def _edges(self) -> np.ndarray:
        """The position of each block's first row, and then the number of rows."""
        X = with_sizes(self._X)
        check_table(X.shape, X.dtype)
        return np.cumsum([0, *X.chunks[0]])

    @cached_property
    def _chunks(self) -> dict[int, Delayed]:
        return self._loaded(self._X, self._weights)

    def _loaded(self, X: da.Array, weights: da.Array | None) -> dict[int, Delayed]:
        """Return the chunks of the blocks that have rows, by their index."""
        load, edges = _task("load", self._loader), self._edges.tolist()
        return {
            index: load(edges[index], *blocks)
            for index, blocks in enumerate(_blocks(X, weights))
            if edges[index] < edges[index + 1]
        }

    def _fetch(self, task: Delayed) -> Any:
        return _moved(task.compute(optimize_graph=False), self.backend.upload)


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
    fitting, weights, workers_on_device = offset is None, None, False
    dtype = working_dtype(X.dtype) if offset is None else offset.dtype
    # Held until the chunks are made, so that counting, probing and loading read the source once.
    blocks = X
    if fitting and _on_cluster():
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
        offset, workers_on_device = _choose_offset(blocks, weights, backend_name, reading)
    backend = select_backend(backend_name, gpu_required=False)
    if backend.on_device and not workers_on_device:
        backend = select_backend("numba")  # models must be arrays that the workers can read
    loader = Loader(backend_name, offset.astype(dtype), fitting, reading)
    rows = PartitionedRows(source, X, None if fitting else weights, backend, loader)
    if fitting:
        rows.keep(blocks, weights)
    return rows


def _on_cluster() -> bool:
    """Tell whether Dask's current scheduler belongs to a distributed client."""
    return hasattr(getattr(get_scheduler(), "__self__", None), "persist")


def _choose_offset(
    X: da.Array, weights: da.Array | None, backend_name: str, reading: Reading
) -> tuple[np.ndarray, bool]:
    """Return the values to centre on, and whether the worker that found them uses a GPU."""
    blocks, edges = _blocks(X, weights), np.cumsum([0, *X.chunks[0]])
    if is_sparse(X._meta):
        on_device = _task("ask", _uses_device, backend_name)(blocks[0][0])
        return np.zeros(X.shape[1]), on_device.compute(optimize_graph=False)
    pieces = [
        _task("probe", _raw_subset, rows)(*blocks[index])
        for index, rows in _by_block(probe_positions(len(X), OFFSET_ROWS), edges)
    ]
    return _task("centre", _centre, backend_name, reading)(*pieces).compute(optimize_graph=False)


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


def _task(name: str, function: Callable[..., Any], *given: Any) -> Callable[..., Delayed]:
    """Return what makes tasks of ``function(*given, *blocks)``.

    What is `given` rides inside each task. Its only inputs are then the blocks, so Dask runs it
    on the worker that holds them.
    """
    bound = dask.delayed(partial(function, *given), name=_unique(name), traverse=False)
    return lambda *blocks: bound(*blocks, dask_key_name=_unique(name))


def _unique(prefix: str) -> str:
    """Return a name for tasks, which spares Dask from hashing what they hold."""
    return f"{prefix}-{uuid4().hex}"


def _moved(value: Any, move: Callable[[Array], Array]) -> Any:
    """Apply `move` to each array in a nest of records, lists and tuples."""
    if is_dataclass(value) and not isinstance(value, type):
        moved = {field.name: _moved(getattr(value, field.name), move) for field in fields(value)}
        return replace(value, **moved)
    if isinstance(value, list | tuple):
        items = [_moved(item, move) for item in value]
        return value._make(items) if hasattr(value, "_make") else type(value)(items)
    return move(value) if hasattr(value, "ndim") else value


# The rest runs on the workers. Results leave them as NumPy arrays: the client may have no GPU.


def _run(function: Callable[[Chunk], Any], chunk: Chunk, *more: Chunk) -> Any:
    backend = chunk.backend
    with backend.activate():
        if more:
            block = _joined(backend, [one.block for one in (chunk, *more)])
            chunk = replace(chunk, block=block, holed=any(one.holed for one in (chunk, *more)))
        return _moved(function(chunk), backend.download)


def _add(*sums: Any) -> Any:
    return reduce(operator.add, sums)


def _subset(rows: np.ndarray, chunk: Chunk) -> Chunk:
    with chunk.backend.activate():
        return chunk.subset(rows)


def _raw_subset(rows: np.ndarray, X: Array, weights: Array | None = None) -> Block:
    return Block(X[rows], None if weights is None else weights[rows, 0])


def _centre(backend_name: str, reading: Reading, *pieces: Block) -> tuple[np.ndarray, bool]:
    backend = select_backend(backend_name, pieces[0].X)
    with backend.activate():
        values = central_values(backend.xp, _joined(backend, pieces), reading)
        return backend.download(values), backend.on_device


def _uses_device(backend_name: str, X: Array) -> bool:
    return select_backend(backend_name, stored_values(X)).on_device


def _joined(backend: Backend, blocks: Sequence[Block]) -> Block:
    def join(*arrays: Array) -> Array:
        if isinstance(arrays[0], SparseMatrix):
            return SparseMatrix.stacked([matrix.moved(backend.upload) for matrix in arrays])
        return backend.xp.concatenate([backend.upload(array) for array in arrays])

    return blocks[0].map(join, *blocks[1:])


def _per_row(
    loader: Loader,
    function: PerRow,
    values_per_row: int,
    host: bool,
    nothing: np.ndarray,
    starts: np.ndarray,
    X: Array,
    block_id: Any = (0,),
) -> Array:
    stay = is_device_array(X) and not host
    if not X.shape[0]:
        return select_backend(loader.backend_name, X).upload(nothing) if stay else nothing
    chunk = replace(loader, gpu_required=False)(int(starts[block_id[0]]), X)
    with chunk.backend.activate():
        joined = chunk.backend.xp.concatenate(list(map(function, chunk.tiles(values_per_row))))
        joined = joined.reshape(len(chunk), -1)
        return joined if stay else chunk.backend.download(joined)
