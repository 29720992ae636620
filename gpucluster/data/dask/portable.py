"""What crosses between processes is NumPy arrays: the scheduler and the client may have no GPU."""

import io
import pickle
from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from functools import cached_property
from typing import Any

import cloudpickle

from gpucluster.backend import Backend
from gpucluster.backend.device_input import is_device_array, to_host
from gpucluster.backend.records import Array
from gpucluster.backend.sparse import SparseMatrix
from gpucluster.data.chunk import Chunk


class Portable:
    """A function of a chunk, pickled once with its models on the host. Only a call unpickles it."""

    def __init__(self, function: Callable[[Chunk], Any]) -> None:
        vars(self)["_function"] = function

    def __call__(self, chunk: Chunk) -> Any:
        return self._function(chunk)

    def __getstate__(self) -> dict[str, bytes]:
        return {"pickled": self.pickled}

    @cached_property
    def _function(self) -> Callable[[Chunk], Any]:
        return pickle.loads(self.pickled)

    @cached_property
    def pickled(self) -> bytes:
        _HostPickler(file := io.BytesIO()).dump(self._function)
        return file.getvalue()


class _HostPickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if hasattr(type(value), "__dlpack_device__") and is_device_array(value):
            return to_host(value).__reduce__()
        return super().reducer_override(value)


def downloaded(backend: Backend, value: Any) -> Any:
    return _moved(value, backend.download, lambda X: SparseMatrix.moved(X, backend.download))


def uploaded(backend: Backend, value: Any) -> Any:
    return _moved(value, backend.upload, backend.upload_sparse)


def _moved(value: Any, move: Callable[[Array], Array], move_sparse: Callable[[Any], Any]) -> Any:
    """Move each array in a nest of records, lists and tuples."""

    def moved(part: Any) -> Any:
        if isinstance(part, SparseMatrix):
            return move_sparse(part)
        if is_dataclass(part) and not isinstance(part, type):
            return replace(part, **{f.name: moved(getattr(part, f.name)) for f in fields(part)})
        if isinstance(part, list | tuple):
            items = [*map(moved, part)]
            return part._make(items) if hasattr(part, "_make") else type(part)(items)
        return move(part) if hasattr(part, "ndim") else part

    return moved(value)
