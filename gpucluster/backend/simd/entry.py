"""A kernel's entry from Python: it unpacks its inputs, and releases the GIL while it runs.

It uses only CPython's stable interface, and reads arrays by the buffer protocol.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir

from gpucluster.backend.simd.staging import (
    BUILDER,
    BYTE,
    FLOAT32,
    FLOAT64,
    INT32,
    INT64,
    Pointer,
    Value,
    call,
    stack_cell,
)

PYTHON_FUNCTIONS = (
    "PyBuffer_Release",
    "PyErr_Occurred",
    "PyEval_RestoreThread",
    "PyEval_SaveThread",
    "PyFloat_AsDouble",
    "PyLong_AsLongLong",
    "PyObject_GetBuffer",
    "PyTuple_GetItem",
)

_ADDRESS, _SIZES, _VOID = BYTE.as_pointer(), INT64.as_pointer(), ir.VoidType()
_PY_BUFFER = {
    "buf": _ADDRESS,
    "obj": _ADDRESS,
    "len": INT64,
    "itemsize": INT64,
    "readonly": INT32,
    "ndim": INT32,
    "format": _ADDRESS,
    "shape": _SIZES,
    "strides": _SIZES,
    "suboffsets": _SIZES,
    "internal": _ADDRESS,
}
_VIEW = ir.LiteralStructType(_PY_BUFFER.values())
_WITH_STRIDES = 0x18


class StagedArray(Pointer):
    """An array argument, as a kernel sees it."""

    def __init__(self, view: ir.Value, dtype: np.dtype, ndim: int) -> None:
        def field(name: str) -> ir.Value:
            builder, index = BUILDER.get(), list(_PY_BUFFER).index(name)
            return builder.load(builder.gep(view, [INT32(0), INT32(index)]))

        super().__init__(field("buf"), _kind_of(dtype))
        self.size = Value(field("len")) // dtype.itemsize
        self.byte_strides = [Pointer(field("strides"), INT64)[axis] for axis in range(ndim)]


def _kind_of(dtype: np.dtype) -> ir.Type:
    if dtype.kind == "f":
        return {4: FLOAT32, 8: FLOAT64}[dtype.itemsize]
    return ir.IntType(8 * dtype.itemsize)


def signature_of(example: Any) -> Any:
    """Return all that a kernel's code takes from an example of its inputs."""
    if isinstance(example, tuple):
        return [signature_of(item) for item in example]
    return np.asarray(example).dtype.name, np.ndim(example)


class _Inputs:
    """Turns Python objects into staged values. After an error, it leaves the rest alone."""

    def __init__(self, failure: ir.Block) -> None:
        self._failure = failure
        self._views: list[ir.Value] = []

    def stage(self, example: Any, source: ir.Value) -> Any:
        if isinstance(example, tuple):
            items = [
                self.stage(item, self._call("PyTuple_GetItem", _ADDRESS, source, INT64(index)))
                for index, item in enumerate(example)
            ]
            return getattr(example, "_make", list)(items)
        if isinstance(example, np.ndarray):
            view = self._blank_view()
            self._call("PyObject_GetBuffer", INT32, source, view, INT32(_WITH_STRIDES))
            return StagedArray(view, example.dtype, example.ndim)
        dtype = np.asarray(example).dtype
        if dtype.kind == "f":
            return Value(self._call("PyFloat_AsDouble", FLOAT64, source)).astype(_kind_of(dtype))
        number = Value(self._call("PyLong_AsLongLong", INT64, source))
        return number > 0 if dtype.kind == "b" else number.astype(_kind_of(dtype))

    def release(self) -> None:
        for view in self._views:
            call("PyBuffer_Release", _VOID, view)

    def _blank_view(self) -> ir.Value:
        """Return a view that is safe to release, whether or not it is ever filled."""
        view = stack_cell(_VIEW)
        entry = ir.IRBuilder()
        entry.position_after(view)
        owner = entry.gep(view, [INT32(0), INT32(list(_PY_BUFFER).index("obj"))])
        entry.store(_ADDRESS(None), owner)
        self._views.append(view)
        return view

    def _call(self, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
        builder, value = BUILDER.get(), call(name, result, *arguments)
        failed = builder.icmp_unsigned("!=", call("PyErr_Occurred", _ADDRESS), _ADDRESS(None))
        # At even odds for each input, LLVM would take the kernel for cold code, and so neither
        # align its loops nor keep their addresses in registers.
        with builder.if_then(failed, likely=False):
            builder.branch(self._failure)
        return value


def kernel_module(body: Callable[..., Value], example: tuple) -> ir.Module:
    """Return a module whose function ``kernel(inputs)`` returns ``body(*inputs)``, an int64."""
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(INT64, [_ADDRESS]), "kernel")
    function.attributes.add("nounwind")
    cells, start, failure, end = map(
        function.append_basic_block, ("cells", "start", "failure", "end")
    )
    ir.IRBuilder(cells).branch(start)
    ir.IRBuilder(failure).branch(end)
    builder, inputs = ir.IRBuilder(start), _Inputs(failure)
    token = BUILDER.set(builder)
    try:
        staged = inputs.stage(example, function.args[0])
        thread = call("PyEval_SaveThread", _ADDRESS)
        value = body(*staged).parts[0]
        call("PyEval_RestoreThread", _VOID, thread)
        finished = builder.branch(end).parent
        builder.position_at_end(end)
        result = builder.phi(INT64)
        result.add_incoming(value, finished)
        result.add_incoming(INT64(0), failure)
        inputs.release()
        builder.ret(result)
    finally:
        BUILDER.reset(token)
    return module
