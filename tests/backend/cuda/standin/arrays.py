"""Device arrays that hold a NumPy array, and refuse to be mistaken for one."""

import operator
import re
from functools import cache
from types import SimpleNamespace

import cupy as real_cupy
import numpy as np

from tests.backend.cuda.standin.machine import Device, machine
from tests.backend.cuda.standin.rules import SYNCING, as_on_device

SCALARS = (bool, int, float, np.generic)
_ALLOCATING = ("empty", "empty_like")  # and nothing more


class ndarray:
    __slots__ = ("_device", "_host")
    __array_ufunc__ = None  # NumPy's functions refuse it, and its operators defer to ours
    __hash__ = None

    def __init__(self, host, device):
        self._host, self._device = host, device

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Download it.")

    def __reduce__(self):
        raise TypeError("A device array must not be pickled: it would need a GPU to load.")

    def __deepcopy__(self, memo):
        return self.copy()

    def __repr__(self):
        return f"device {self._host!r}"

    def __format__(self, spec):
        return format(self.get(), spec)

    def __len__(self):
        return len(self._host)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index):
        if _is_basic(index):  # a view, even of one element
            index = index if isinstance(index, tuple) else (index,)
            return ndarray(self._host[index if ... in index else (*index, ...)], self._device)
        return run(operator.getitem, operand(self), _host_index(index))

    def __setitem__(self, index, value):
        target, value, where = operand(self), operand(value), _host_index(index)
        machine().traffic.launches += 1
        if _is_basic(index):
            target[where] = value
            return
        value = np.array(value, target.dtype)
        target[where] = value
        if not ((target[where] == value) | (value != value)).all():
            raise ValueError("On a device, any of the values written to one position may win.")

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def get(self):
        machine().traffic.downloads.append(self.nbytes)
        machine().traffic.syncs += 1
        return self._host.copy()

    def set(self, arr, stream):
        if (arr.shape, arr.dtype) != (self.shape, self.dtype):
            raise TypeError("set needs a host array of the same shape and dtype.")
        stream.copy(self._host, arr)

    @property
    def device(self):
        return Device(self._device)

    @property
    def data(self):
        machine().use(self._host)
        return SimpleNamespace(ptr=self._host.__array_interface__["data"][0])

    @property
    def __cuda_array_interface__(self):
        return {**self._host.__array_interface__, "version": 3, "owner": self}

    def __dlpack_device__(self):
        return 2, self._device

    def __dlpack__(self, **options):
        return self


def operand(value):
    """Return what a kernel sees of a scalar, or of an array on the current device."""
    if isinstance(value, SCALARS):
        return value
    if not isinstance(value, ndarray):
        raise TypeError(f"Unsupported type {type(value)}: upload it first.")
    if value._device != machine().device:
        raise ValueError(f"The array is on device {value._device}, which is not the current one.")
    machine().use(value._host)
    return value._host


def unwrap(value):
    """Return an argument of any kind with its arrays as `operand` gives them."""
    if isinstance(value, list | tuple):
        return type(value)(map(unwrap, value))
    return operand(value) if isinstance(value, ndarray | np.ndarray) else value


def run(function, *arguments, **options):
    """Do on the host what is a launch on a device, unless the result is a view."""
    with np.errstate(all="ignore"):  # a device raises no floating-point warnings
        result = function(*arguments, **options)
    source = arguments[0] if arguments and isinstance(arguments[0], np.ndarray) else None
    if isinstance(result, np.ndarray) and "out" not in options and _is_view(result, source):
        return ndarray(result, machine().device)
    machine().traffic.launches += 1
    if function.__name__ not in _ALLOCATING:
        kinds = [(each.dtype, each.ndim) for each in arguments if isinstance(each, np.ndarray)]
        machine().traffic.operations.add((function.__name__, *kinds))
    return _wrap(result)


def call(name, function, arguments, options):
    """Run the function or method `name` under the rules that CuPy adds to NumPy's."""
    for option in ("axis", "kth", "shape"):
        if isinstance(options.get(option), ndarray):
            raise TypeError(f"{name} needs a host integer for {option}.")
    arguments, options = unwrap(arguments), {key: unwrap(v) for key, v in options.items()}
    machine().traffic.syncs += name in SYNCING or (name == "where" and len(arguments) == 1)
    machine().traffic.launches -= name in _ALLOCATING
    return run(as_on_device(name, function), *arguments, **options)


def upload(host):
    if host.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {host.dtype}")
    machine().traffic.uploads.append(host.nbytes)
    return _wrap(host.astype(host.dtype.newbyteorder("="), order="K"))


def _wrap(result):
    if isinstance(result, tuple | list):
        return tuple(map(_wrap, result))
    if result is None:
        return None
    result = np.asarray(result)  # reductions give arrays without axes, never scalars
    machine().allocate(result.nbytes)
    return ndarray(result, machine().device)


def _is_view(result, source):
    return source is not None and np.may_share_memory(result, source)


def _is_basic(index):
    parts = index if isinstance(index, tuple) else (index,)
    return not any(isinstance(part, ndarray | np.ndarray | list | tuple) for part in parts)


def _host_index(index):
    if isinstance(index, tuple):
        return tuple(map(_host_index, index))
    if isinstance(index, list | np.ndarray):
        index = upload(np.asarray(index))
    if isinstance(index, ndarray):
        machine().traffic.syncs += index.dtype == bool  # to learn the size of the result
        return operand(index)
    return index


@cache
def _parameters(method):
    """Return the parameter names of a compiled CuPy method, from its docstring's first line."""
    line = getattr(real_cupy.ndarray, method).__doc__.splitlines()[0]
    return set(re.findall(r"(\w+)(?::[^=,]+)? ?[=,)]", line))


def _method(name):
    def method(self, *arguments, **options):
        if unknown := set(options) - _parameters(name):
            raise TypeError(f"CuPy's ndarray.{name} does not take {sorted(unknown)}.")
        return call(name, getattr(np.ndarray, name), (self, *arguments), options)

    return method


def _operator(name):
    def apply(self, *others):
        operands = [np.asarray(operand(self)), *map(operand, others)]
        if name.startswith("__i") and name != "__invert__":
            run(getattr(np.ndarray, name), *operands)
            machine().traffic.launches += 1
            return self
        return run(getattr(np.ndarray, name), *operands)

    return apply


def _attribute(name, is_view=False):
    def get(self):
        value = getattr(self._host, name)
        return ndarray(value, self._device) if is_view else value

    return property(get)


_ARITHMETIC = "add sub mul truediv floordiv mod pow and or xor lshift rshift"
_OPERATORS = "eq ne lt le gt ge neg pos abs invert matmul rmatmul"
_METHODS = """
    all any argmax argmin argsort astype clip copy cumprod cumsum diagonal dot fill flatten max mean
    min nonzero prod ravel repeat reshape round squeeze std sum swapaxes take trace transpose var
    view
"""
_SIDED = [side + name for name in _ARITHMETIC.split() for side in ("", "r", "i")]

for _name in _OPERATORS.split() + _SIDED:
    setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__"))
for _name in _METHODS.split():
    setattr(ndarray, _name, _method(_name))
for _name in ("dtype", "flags", "itemsize", "nbytes", "ndim", "shape", "size", "strides"):
    setattr(ndarray, _name, _attribute(_name))
for _name in ("T", "mT"):
    setattr(ndarray, _name, _attribute(_name, is_view=True))
