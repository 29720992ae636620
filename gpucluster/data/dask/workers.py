"""What runs where the blocks are. Sums leave as NumPy arrays: the client may have no GPU."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from gpucluster.backend import Backend, select_backend
from gpucluster.backend.device_input import is_device_array
from gpucluster.backend.records import Array, Block
from gpucluster.backend.sparse import SparseMatrix
from gpucluster.data.chunk import Chunk
from gpucluster.data.reading import Reading
from gpucluster.data.rows import PerRow
from gpucluster.data.sparse import stored_values
from gpucluster.data.summary import central_values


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


def moved(value: Any, move: Callable[[Array], Array]) -> Any:
    """Apply `move` to each array in a nest of records, lists and tuples."""
    if is_dataclass(value) and not isinstance(value, type):
        fresh = {field.name: moved(getattr(value, field.name), move) for field in fields(value)}
        return replace(value, **fresh)
    if isinstance(value, list | tuple):
        items = [moved(item, move) for item in value]
        return value._make(items) if hasattr(value, "_make") else type(value)(items)
    return move(value) if hasattr(value, "ndim") else value


def refusal(loader: Loader, start: int, X: Array) -> ValueError | None:
    """Return what is wrong with a block's values, if anything is."""
    try:
        loader(start, X)
    except ValueError as error:
        return error
    return None


def run(function: Callable[[Chunk], Any], chunk: Chunk, *more: Chunk) -> Any:
    backend = chunk.backend
    with backend.activate():
        if more:
            block = _joined(backend, [one.block for one in (chunk, *more)])
            chunk = replace(
                chunk, block=block, has_missing=any(one.has_missing for one in (chunk, *more))
            )
        return moved(function(chunk), backend.download)


def add(*sums: Any) -> Any:
    return reduce(operator.add, sums)


def subset(rows: np.ndarray, chunk: Chunk) -> Chunk:
    with chunk.backend.activate():
        return chunk.subset(rows)


def raw_subset(rows: np.ndarray, X: Array, weights: Array | None = None) -> Block:
    return Block(X[rows], None if weights is None else weights[rows, 0])


def centre(backend_name: str, reading: Reading, *pieces: Block) -> tuple[np.ndarray, bool]:
    backend = select_backend(backend_name, pieces[0].X)
    with backend.activate():
        values = central_values(backend.xp, _joined(backend, pieces), reading)
        return backend.download(values), backend.on_device


def uses_device(backend_name: str, X: Array) -> bool:
    return select_backend(backend_name, stored_values(X)).on_device


def _joined(backend: Backend, blocks: Sequence[Block]) -> Block:
    def join(*arrays: Array) -> Array:
        if isinstance(arrays[0], SparseMatrix):
            return SparseMatrix.stacked([backend.upload_sparse(matrix) for matrix in arrays])
        return backend.xp.concatenate([backend.upload(array) for array in arrays])

    return blocks[0].map(join, *blocks[1:])


def per_row(
    loader: Loader,
    function: PerRow,
    values_per_row: int,
    host: bool,
    nothing: np.ndarray,
    starts: np.ndarray,
    X: Array,
    block_id: Any = None,
) -> Array:
    stay = is_device_array(X) and not host
    if not X.shape[0]:
        return select_backend(loader.backend_name, X).upload(nothing) if stay else nothing
    start = np.nan if block_id is None else starts[block_id[0]]
    try:
        chunk = replace(loader, gpu_required=False)(int(np.nan_to_num(start)), X)
    except ValueError as error:
        if np.isnan(start):
            error.add_note("Rows are counted within one partition: the others' sizes are unknown.")
        raise
    with chunk.backend.activate():
        joined = chunk.backend.xp.concatenate(list(map(function, chunk.tiles(values_per_row))))
        joined = joined.reshape(len(chunk), -1)
        return joined if stay else chunk.backend.download(joined)
