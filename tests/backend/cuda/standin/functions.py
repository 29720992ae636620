"""The array functions of the stand-in. Each call must also bind to the installed CuPy's.

To add a name, read its source in CuPy, and put in `rules` whatever differs from NumPy.
"""

import inspect
from functools import cache

import cupy as real_cupy
import numpy as np

from tests.backend.cuda.standin.arrays import call, ndarray, operand, run, upload
from tests.backend.cuda.standin.machine import machine

SHARED = """
    bool_ dtype finfo float32 float64 iinfo inf int8 int16 int32 int64 intp nan newaxis pi uint8
    uint16 uint32 uint64
"""
"""CuPy hands out NumPy's own objects under these names."""

CREATING = "arange empty eye full identity linspace ones triu_indices zeros"
JOINING = "column_stack concatenate hstack stack vstack"
OF_ARRAYS = """
    all amax amin any argmax argmin argpartition argsort argwhere ascontiguousarray bincount
    broadcast_to clip count_nonzero cumsum diag diagonal diff empty_like expand_dims flatnonzero
    flip full_like max mean median min moveaxis nonzero ones_like prod ravel repeat reshape roll
    sort squeeze sum swapaxes take take_along_axis tile trace transpose tril triu unique var where
    zeros_like
"""
OF_TWO_ARRAYS = "dot matmul outer searchsorted tensordot"
LINALG = "cholesky eigh eigvalsh inv norm slogdet solve"
UFUNC_METHODS = {"add": ("at",), "maximum": ("at",), "minimum": ("at",)}


def array_functions():
    """Return the stand-in's functions and constants by name."""
    ufuncs = [name for name, value in vars(real_cupy).items() if isinstance(value, real_cupy.ufunc)]
    return {
        **{name: getattr(real_cupy, name) for name in SHARED.split()},
        **{name: _ufunc(name) for name in ufuncs if isinstance(getattr(np, name, 0), np.ufunc)},
        **{name: _function(name, _no_device_shape) for name in CREATING.split()},
        **{name: _function(name, _sequence_of_arrays) for name in JOINING.split()},
        **{name: _function(name, _leading_arrays(1)) for name in OF_ARRAYS.split()},
        **{name: _function(name, _leading_arrays(2)) for name in OF_TWO_ARRAYS.split()},
        "einsum": _einsum,
        "array": lambda obj, dtype=None: _asarray(obj, dtype).copy(),
        "asarray": _asarray,
        "asnumpy": lambda a: a.get() if isinstance(a, ndarray) else np.asarray(a),
        "from_dlpack": lambda array: array.__dlpack__(stream=1),
    }


def linalg_functions():
    return {
        name: _function(name, _leading_arrays(1), real_cupy.linalg, np.linalg)
        for name in LINALG.split()
    }


def _function(name, check, real=real_cupy, host=np):
    def function(*arguments, **options):
        _signature(getattr(real, name)).bind(*arguments, **options)
        check(name, arguments)
        result = call(name, getattr(host, name), arguments, options)
        return options["out"] if options.get("out") is not None else result

    return function


_signature = cache(inspect.signature)


def _leading_arrays(count):
    def check(name, arguments):
        if not all(isinstance(argument, ndarray) for argument in arguments[:count]):
            raise TypeError(f"{name} needs device arrays, not {[*map(type, arguments[:count])]}.")

    return check


def _sequence_of_arrays(name, arguments):
    _leading_arrays(len(arguments[0]))(name, arguments[0])


def _no_device_shape(name, arguments):
    shape = arguments[0] if isinstance(arguments[0], tuple) else arguments[:1]
    if any(isinstance(length, ndarray) for length in shape):
        raise TypeError(f"{name} needs a size that is on the host.")


def _ufunc(name):
    host = getattr(np, name)

    def ufunc(*operands, out=None, dtype=None, casting="same_kind"):
        options = {} if out is None else {"out": operand(out)}
        result = run(host, *map(operand, operands), dtype=dtype, casting=casting, **options)
        return result if out is None else out

    def bind(method):
        return lambda *arguments: call(f"{name}.{method}", getattr(host, method), arguments, {})

    for method in UFUNC_METHODS.get(name, ()):
        setattr(ufunc, method, bind(method))
    return ufunc


def _einsum(subscripts, *operands, dtype=None, optimize=False):
    return run(np.einsum, subscripts, *map(operand, operands), dtype=dtype, optimize=optimize)


def _asarray(a, dtype=None, order=None):
    if interface := getattr(a, "__cuda_array_interface__", None):
        a = interface["owner"]
        if a.device.id != machine().device:  # a copy between devices
            a = run(a._host.copy)
        return run(np.asarray, operand(a), dtype, order)
    return upload(np.asarray(a, dtype, order))
