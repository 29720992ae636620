"""Rows that a device holds in the dtype that the user stored, and how they get there."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from gpucluster.backend.records import Array

Reader: TypeAlias = Callable[[slice, np.ndarray], object]
"""Copies a span of a host table's rows into the array that it is given."""


class StoredMatrix(ABC):
    """Stands for centred rows of `dtype`, which kernels make as they read the stored values.

    In half precision it may be the X of a `Block`, for the backend's own passes and `take`.
    """

    dtype: np.dtype
    data: Array  # (n, d): the stored values, or their bits

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape

    @property
    def nbytes(self) -> int:
        return self.data.nbytes

    def __len__(self) -> int:
        return len(self.data)

    @abstractmethod
    def __getitem__(self, rows: slice) -> Self: ...

    @abstractmethod
    def widened(self) -> Array:
        """Return the rows that it stands for."""


class Extent(NamedTuple):
    reach: float  # the largest magnitude, NaN aside
    has_nan: bool


class Feed(ABC):
    """Brings the rows of one table to a device, and keeps their `extent` there until asked."""

    @abstractmethod
    def send(self, X: Array) -> StoredMatrix:
        """Upload rows from the host, or view those on the device."""

    @abstractmethod
    def stream(self, read: Reader, spans: Sequence[slice], order: str) -> Iterator[StoredMatrix]:
        """Yield each span while the next is copied. It is valid until the next is asked for.

        `order` is "F" if columns are quicker to read than rows.
        """

    @abstractmethod
    def assemble(self, read: Reader, spans: Sequence[slice], order: str) -> StoredMatrix:
        """Stream all spans into one matrix."""

    @abstractmethod
    def load(self, X: StoredMatrix, *, widen: bool = True) -> Array:
        """Take X into the extent, and return it widened, or else as it is."""

    @abstractmethod
    def extent(self) -> Extent:
        """Wait for the rows loaded since the last call, and return their extent once centred."""
