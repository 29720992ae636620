"""Turn a model into JSON values and numbered arrays, and back.

What JSON has no word for is an object with one key that names its kind. Only the classes named
here are ever built, so a file cannot make the loader run code of its choosing.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MinMaxScaler, RobustScaler, StandardScaler

import gpucluster
from gpucluster.backend.device_input import is_device_array, to_host
from gpucluster.estimators.bases.estimator import Estimator

SCALERS = {scaler.__name__: scaler for scaler in (MinMaxScaler, RobustScaler, StandardScaler)}
BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
ARRAY_KINDS = "biufU"


class UnknownName(ValueError):
    """A file names a class or a parameter that this version does not have."""


def estimator_class(name: str) -> type[BaseEstimator] | None:
    if name in gpucluster.__all__ and isinstance(public := getattr(gpucluster, name), type):
        return public
    return SCALERS.get(name)


def encode(value: Any, arrays: list[np.ndarray], where: str) -> Any:
    """Return `value` as JSON values, appending its arrays to `arrays`. Errors call it `where`."""

    def inner(item: Any, name: str = "") -> Any:
        return encode(item, arrays, f"{where}.{name}" if name else where)

    match value:
        case np.bool_() | np.number():
            return {"scalar": inner(np.asarray(value))}
        case float() if not math.isfinite(value):
            return {"float": repr(value)}
        case None | bool() | int() | float() | str():
            return value
        case list():
            return [inner(item) for item in value]
        case tuple() | range():
            return {"tuple": inner(list(value))}
        case dict():
            return {"dict": [[inner(key), inner(item)] for key, item in value.items()]}
        case np.ndarray() if value.dtype.kind == "O" and value.ndim == 1:
            return {"objects": inner(value.tolist())}
        case np.ndarray() if value.dtype.kind in ARRAY_KINDS:
            arrays.append(value)
            return {"array": len(arrays) - 1}
        case np.random.Generator():
            return {"generator": inner(value.bit_generator.state)}
        case np.random.RandomState():
            return {"random_state": inner(value.get_state(legacy=False))}
        case Pipeline():
            return {"pipeline": [[name, inner(step, name)] for name, step in value.steps]}
        case BaseEstimator() if estimator_class(type(value).__name__) is type(value):
            parameters = value.get_params(deep=False)
            state = {k: item for k, item in value.__getstate__().items() if _is_state(value, k)}
            if isinstance(value, Estimator):
                state |= value._implied_state()
            return {
                "estimator": {
                    "class": type(value).__name__,
                    "parameters": {name: inner(item, name) for name, item in parameters.items()},
                    "state": {name: inner(item, name) for name, item in state.items()},
                }
            }
        case _ if is_device_array(value):
            return inner(to_host(value))
        case _ if hasattr(value, "__array__") and not isinstance(value, np.ndarray):
            return inner(np.asarray(value))  # a frame given as a parameter
    raise TypeError(
        f"{where} is a {type(value).__name__}, which cannot be saved without pickle. Only "
        "gpucluster's own estimators can, with plain values for their parameters (see set_params). "
        "Or use pickle, for files that you alone will load."
    )


def decode(node: Any, array: Callable[[int], np.ndarray]) -> Any:
    """Rebuild what `encode` was given. `array` fetches an array by its number."""

    def inner(item: Any) -> Any:
        return decode(item, array)

    match node:
        case None | bool() | int() | float() | str():
            return node
        case list():
            return [inner(item) for item in node]
        case {"scalar": item}:
            return inner(item)[()]
        case {"float": str(text)}:
            return float(text)
        case {"tuple": list(items)}:
            return tuple(inner(items))
        case {"dict": list(pairs)}:
            return dict(inner(pairs))
        case {"objects": list(items)}:
            return np.fromiter(inner(items), object)
        case {"array": int(number)}:
            return array(number)
        case {"generator": state}:
            return np.random.Generator(_bit_generator(inner(state)))
        case {"random_state": state}:
            legacy = np.random.RandomState(_bit_generator(inner(state)))
            legacy.set_state(inner(state))
            return legacy
        case {"pipeline": list(steps)}:
            return Pipeline([(name, inner(step)) for name, step in steps])
        case {"estimator": {"class": str(name), "parameters": dict(given), "state": dict(state)}}:
            estimator = _build(name, {key: inner(item) for key, item in given.items()})
            for key, item in state.items():
                if not _is_state(estimator, key):
                    raise ValueError(f"{key!r} is not a result of {name}")
                setattr(estimator, key, inner(item))
            return estimator
    raise ValueError(f"unknown entry {str(node)[:40]}")


def _is_state(estimator: BaseEstimator, name: str) -> bool:
    """Say whether an attribute holds a result. scikit-learn's private ones are not ours to keep."""
    if hasattr(type(estimator), name):
        return False
    return type(estimator).__name__ not in SCALERS if name.startswith("_") else name.endswith("_")


def _build(name: str, parameters: dict[str, Any]) -> BaseEstimator:
    cls = estimator_class(name)
    if cls is None:
        raise UnknownName(f"the estimator {name!r}")
    if unknown := set(parameters) - set(cls().get_params(deep=False)):
        raise UnknownName(f"the parameter {min(unknown)!r} of {name}")
    return cls(**parameters)


def _bit_generator(state: dict[str, Any]) -> np.random.BitGenerator:
    if state["bit_generator"] not in BIT_GENERATORS:
        raise UnknownName(f"the generator {state['bit_generator']!r}")
    bits = getattr(np.random, state["bit_generator"])()
    bits.state = state
    return bits
