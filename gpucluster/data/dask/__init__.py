"""Rows in a Dask array or frame. Importing this package does not import Dask."""

from typing import Any


def is_lazy(X: Any) -> bool:
    """Tell whether X is a Dask array or frame, without importing Dask."""
    return hasattr(type(X), "__dask_graph__")
