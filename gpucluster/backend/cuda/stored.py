"""Rows on a device in the user's own dtype, as the kernels read them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpucluster.backend.cuda.columns import COLUMNS, STORAGES, THREADS
from gpucluster.backend.cuda.programs import NULL, WARP, address, ceil_div, dense
from gpucluster.backend.records import Array
from gpucluster.backend.stored import StoredMatrix

MOST_BLOCKS = 4096  # of a load; each of their warps ends with an atomic operation


@dataclass(frozen=True, eq=False)
class DeviceStoredMatrix(StoredMatrix):
    data: Array  # contiguous
    storage: str
    dtype: np.dtype
    origin: Array  # (d,): float64 if the storage or the dtype is, else float32
    scales: Array | None = None  # (n,) as `origin`, for rows that count by direction

    @property
    def xp(self) -> Any:
        import cupy

        return cupy

    def __getitem__(self, rows: slice) -> Self:
        scales = None if self.scales is None else self.scales[rows]
        return replace(self, data=self.data[rows], scales=scales)

    def at_unit_length(self) -> Self:
        scales = self.xp.empty(len(self), self.origin.dtype)
        COLUMNS.kernel(self.xp, "unit_scales")(
            (ceil_div(len(self) * WARP, THREADS),),
            (THREADS,),
            (*self._values(), address(scales), np.bool_(scales.itemsize == 8)),
        )
        return replace(self, scales=scales)

    def widened(self, positions: Array | None = None, extent: Array | None = None) -> Array:
        """Return the rows, or those at `positions`, and raise an `extent` to cover them."""
        rows = (len(self),) if positions is None else positions.shape
        out = self.xp.empty((*rows, self.shape[1]), self.dtype)
        self.load(positions, out, extent)
        return out

    def load(self, positions: Array | None, out: Array | None, extent: Array | None) -> None:
        n_rows = len(self) if positions is None else positions.size
        centring = address(self.origin), address(self.scales), np.bool_(self.origin.itemsize == 8)
        chosen = dense(self.xp, positions, np.int64), np.int64(n_rows)
        results = address(out), np.bool_(self.dtype.itemsize == 8), address(extent)
        COLUMNS.kernel(self.xp, "load")(
            (max(1, min(ceil_div(n_rows * self.shape[1], THREADS), MOST_BLOCKS)),),
            (THREADS,),
            (*self._values(), *centring, *chosen, *results),
        )

    def _values(self) -> tuple[Any, ...]:
        storage = np.int32(STORAGES.index(self.storage))
        return address(self.data), storage, np.int64(len(self)), np.int32(self.shape[1])


def half_storage(X: Array) -> str | None:
    """Return the half-precision format of the rows of a pass, or None for a centred copy."""
    return X.storage if isinstance(X, DeviceStoredMatrix) else None


def matrix(X: Array) -> tuple[Any, ...]:
    """Return the fields of a kernel's `Matrix`."""
    size = np.int64(len(X)), np.int32(X.shape[1])
    if isinstance(X, DeviceStoredMatrix):
        return address(X.data), X.origin, address(X.scales), *size
    return X, NULL, NULL, *size
