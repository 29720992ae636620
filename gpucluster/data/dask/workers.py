"""What runs where the blocks are."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import groupby
from typing import Any

import numpy as np

from gpucluster.backend import select_backend
from gpucluster.backend.device_input import is_device_array, to_host
from gpucluster.backend.records import Array, Block
from gpucluster.backend.sparse import SparseMatrix
from gpucluster.data.chunk import Chunk, Uploads
from gpucluster.data.dask.portable import downloaded, uploaded
from gpucluster.data.dask.totals import Total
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
            return Chunk.load(
                backend, X, weights, self.offset, start, reading=self.reading, keep_half=True
            )


def refusal(loader: Loader, start: int, X: Array) -> ValueError | None:
    """Return what is wrong with a block's values, if anything is."""
    try:
        loader(start, X)
    except ValueError as error:
        return error
    return None


def run(function: Callable[[Chunk], Any], *pieces: Chunk) -> Any:
    """Return `function` of the pieces that `subset` has made, as one chunk."""
    backend, has_missing = pieces[0].backend, any(piece.has_missing for piece in pieces)
    with backend.activate():
        block = _joined([piece.block for piece in pieces])
        chunk = uploaded(backend, replace(pieces[0], block=block, has_missing=has_missing))
        return downloaded(backend, function(chunk))


def hold(function: Callable[[Chunk], Any], beside: Chunk) -> Callable[[Chunk], Any]:
    """Keep a function for the other tasks of the worker that has this chunk."""
    return function


def fold(
    function: Callable[[Chunk], Any], total: Total | None, last: bool, *chunks: Chunk
) -> Total | None:
    """Add `function` of each chunk to the total, which goes to the host if it is the `last`."""
    for _, on_one_device in groupby(chunks, lambda chunk: getattr(chunk.backend, "device", None)):
        own = list(on_one_device)
        backend, uploads = own[0].backend, Uploads(own[0].backend)
        with backend.activate():
            total = uploaded(backend, total)
            for chunk in own:
                part = Total.of(chunk.start, function(replace(chunk.widened(), uploads=uploads)))
                total = part if total is None else total + part
    with backend.activate():
        return downloaded(backend, total) if last else total


def add(*totals: Total) -> Total:
    return reduce(operator.add, totals)


def result(*totals: Total) -> Any:
    return add(*totals).result()


def subset(rows: np.ndarray, chunk: Chunk) -> Chunk:
    with chunk.backend.activate():
        return downloaded(chunk.backend, chunk.subset(rows))


def raw_subset(rows: np.ndarray, X: Array, weights: Array | None = None) -> Block:
    return Block(X[rows], None if weights is None else weights[rows, 0]).map(to_host)


def centre(reading: Reading, *pieces: Block) -> np.ndarray:
    return central_values(np, _joined(pieces), reading)


def _joined(blocks: Sequence[Block]) -> Block:
    def join(*arrays: Array) -> Array:
        is_sparse = isinstance(arrays[0], SparseMatrix)
        return SparseMatrix.stacked(arrays) if is_sparse else np.concatenate(arrays)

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
        tiles = replace(chunk.widened(), uploads=Uploads(chunk.backend)).tiles(values_per_row)
        joined = chunk.backend.xp.concatenate(list(map(function, tiles)))
        joined = joined.reshape(len(chunk), -1)
        return joined if stay else chunk.backend.download(joined)
