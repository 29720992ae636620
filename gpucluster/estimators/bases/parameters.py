"""The ranges that estimators declare for their parameters, in scikit-learn's notation.

That notation is private to scikit-learn, so no other module imports it.
"""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from sklearn.utils._param_validation import Interval, StrOptions, validate_params

from gpucluster.backend.device_input import to_host

F = TypeVar("F", bound=Callable[..., Any])


def integer(least: int) -> Interval:
    return Interval(Integral, least, None, closed="left")


def one_of(*names: str) -> StrOptions:
    return StrOptions(set(names))


def above(least: float) -> Interval:
    return Interval(Real, least, None, closed="neither")


def at_least(least: float) -> Interval:
    return Interval(Real, least, None, closed="left")


def share(closed: str = "both") -> Interval:
    """Allow numbers from 0 to 1; `closed` says which of the two ends are included."""
    return Interval(Real, 0, 1, closed=closed)


def validated(constraints: dict[str, list[Any]]) -> Callable[[F], F]:
    """Check a function's arguments as an estimator's parameters are."""
    return validate_params(constraints, prefer_skip_nested_validation=True)


def finite_array(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return a float64 copy of an array parameter, on the host."""
    array = np.array(to_host(value), float)
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but this fit needs shape {shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity. Pass finite values.")
    return array
