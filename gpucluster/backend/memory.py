"""Where a backend keeps its arrays, and how much room it has for them."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import psutil

from gpucluster.backend.records import Array

TRIFLE = 1 << 20
"""The host is not asked about fewer bytes, as that takes longer than a small pass."""


def spans(n_rows: int, values_per_row: int, budget: int) -> Iterator[slice]:
    """Cut rows into runs of at most `budget` values, and at least one row."""
    step = max(1, budget // values_per_row)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


class Memory:
    """An array module and its memory. The defaults describe the host."""

    xp: Any = np
    on_device: bool = False

    def upload(self, array: Array) -> Array:
        """Return `array` as an array of `xp`, without a copy if it is one."""
        return np.asarray(array)

    def download(self, array: Array) -> np.ndarray:
        """Return `array` as a NumPy array, without a copy if it is one."""
        return np.asarray(array)

    def activate(self) -> AbstractContextManager[Any]:
        """Return the context that all work on this backend's arrays runs in."""
        return nullcontext()

    def tile_values(self) -> int:
        """Return how many values one temporary array may hold."""
        return 1 << 20

    def free_bytes(self) -> int:
        return psutil.virtual_memory().available

    def has_room(self, n_bytes: float, share: float = 1) -> bool:
        """Tell whether `n_bytes` fit in this share of the free memory."""
        return (n_bytes < TRIFLE and not self.on_device) or n_bytes <= share * self.free_bytes()

    def require(self, n_bytes: float, purpose: str, remedy: str) -> None:
        """Refuse a job that needs more memory than is free."""
        if not self.has_room(n_bytes):
            free = self.free_bytes()
            raise MemoryError(
                f"{purpose} needs about {n_bytes / 1e9:,.1f} GB, but {free / 1e9:,.1f} GB are "
                f"free on the {'device' if self.on_device else 'host'}. {remedy}"
            )
