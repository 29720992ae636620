"""Where CuPy's functions differ from NumPy's of the same name."""

from functools import partial, update_wrapper

import numpy as np

SYNCING = {"argwhere", "bincount", "flatnonzero", "nonzero", "triu_indices", "unique"}
"""These wait for the device, to learn the size of their result."""


def as_on_device(name, function):
    """Return `function` changed to behave as CuPy's `name` does, or to refuse what is unsafe."""
    rule = _RULES.get(name)
    return function if rule is None else update_wrapper(partial(rule, function), function)


def _empty(function, *arguments, **options):
    array = function(*arguments, **options)
    array.fill(np.nan if array.dtype.kind == "f" else 0x55)  # pooled memory is never clean
    return array


def _argsort(function, a, axis=-1, kind=None):
    if kind not in (None, "stable"):
        raise ValueError("CuPy sorts only with kind=None or 'stable'.")
    return function(a, axis=axis, kind="stable")


def _argpartition(function, a, kth, axis=-1):
    if not isinstance(kth, int):
        raise TypeError("CuPy's argpartition needs a Python integer.")
    function(a, kth, axis=axis)  # for its check of the bounds
    return np.argsort(a, axis=axis, kind="stable")  # another valid order than NumPy's


def _cumsum(function, a, axis=None, *arguments, **options):
    if axis is None and a.dtype.kind == "f":
        raise ValueError("Without an axis CuPy scans with CUB, whose rounding varies between runs.")
    return function(a, axis, *arguments, **options)


def _bincount(function, x, weights=None, minlength=0):
    if weights is not None:
        raise ValueError("A weighted bincount adds floats atomically, so its bits vary.")
    return function(x, minlength=minlength)


def _add_at(function, a, indices, b):
    if a.dtype.kind == "f":
        raise ValueError("add.at adds floats atomically, so its bits vary between runs.")
    return _at(function, a, indices, b)


def _at(function, a, indices, b):
    if a.dtype.itemsize < 4:
        raise TypeError(f"CuPy has no atomic operations on {a.dtype}.")
    return function(a, indices, b)


def _unique(function, ar, *arguments, axis=None, **options):
    if axis is not None:
        raise ValueError("With an axis, CuPy's unique waits for the device at every comparison.")
    return function(ar, *arguments, **options)


def _solve(function, a, b):
    if a.shape[:-2] != b.shape[: a.ndim - 2]:
        raise ValueError("CuPy's solve does not broadcast.")
    return function(a, b)


_RULES = {
    "add.at": _add_at,
    "argpartition": _argpartition,
    "argsort": _argsort,
    "bincount": _bincount,
    "cumsum": _cumsum,
    "empty": _empty,
    "empty_like": _empty,
    "maximum.at": _at,
    "minimum.at": _at,
    "solve": _solve,
    "unique": _unique,
}
