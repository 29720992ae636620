"""Some rows and columns of an array, rescaled, that are read only when asked for."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpucluster.backend.columns import by_column
from gpucluster.data.mapped import read_rows
from gpucluster.data.reading import working_dtype
from gpucluster.data.validation import is_real

PIECE_VALUES = 1 << 21


@dataclass(frozen=True, eq=False)
class TableView:
    """``(np.delete(X, skip, axis=0)[:, columns] - shift) / scale``, without reading X.

    Every estimator takes it in place of an array. Indexing it by a slice or by ascending
    positions returns those rows.

    Parameters
    ----------
    X : ndarray of shape (n_rows, n_columns)
        Usually a memory map.
    columns : sequence of int, default=None
        The columns to keep; None keeps all.
    skip : array of int, default=None
        The positions of rows to leave out.
    shift, scale : array of shape (n_features,), default=None
        An entry for each column that is kept.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucluster.data import TableView
    >>> view = TableView(np.arange(12.0).reshape(4, 3), columns=[0, 2], skip=[1])
    >>> view[:].tolist()
    [[0.0, 2.0], [6.0, 8.0], [9.0, 11.0]]
    """

    X: np.ndarray
    _: KW_ONLY
    columns: Sequence[int] | None = None
    skip: Any = None
    shift: Any = None
    scale: Any = None

    ndim = 2

    def __post_init__(self) -> None:
        if self.X.ndim != 2 or not is_real(self.X.dtype):
            raise ValueError(
                f"X has shape {self.X.shape} and dtype {self.X.dtype}. Pass a real, 2-D array."
            )
        if len(self._skipped) and not 0 <= self._skipped[0] <= self._skipped[-1] < len(self.X):
            raise ValueError(f"skip must hold positions of rows, from 0 to {len(self.X) - 1}.")
        for name, value in {"shift": self.shift, "scale": self.scale}.items():
            if value is not None and np.shape(value) != self.shape[1:]:
                raise ValueError(
                    f"{name} has shape {np.shape(value)}. Pass one value for each of the "
                    f"{self.shape[1]} columns that are kept."
                )
        if self.scale is not None and not np.all(self.scale):
            raise ValueError("scale contains 0. Give a constant column a scale of 1.")

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self.X) - len(self._skipped), self._select(self.X[:0]).shape[1]

    @property
    def dtype(self) -> np.dtype:
        unchanged = self.shift is None and self.scale is None
        return self.X.dtype if unchanged else working_dtype(self.X.dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        wanted: range | np.ndarray
        if isinstance(rows, slice):
            wanted = range(len(self))[rows]
            if wanted.step < 0:
                raise IndexError("A TableView is read forwards. Pass a slice with a positive step.")
        else:
            wanted = rows = np.asarray(rows)
            if len(rows) and (rows[0] < 0 or rows[-1] >= len(self) or (np.diff(rows) < 0).any()):
                raise IndexError(f"Pass positions in ascending order, from 0 to {len(self) - 1}.")
        # Whole rows of X are read, so a narrow view of a wide file takes them a few at a time.
        step = max(1, PIECE_VALUES // max(1, self.X.shape[1]))
        if len(wanted) <= step:
            return self._read(wanted)
        starts = range(0, len(wanted), step)
        return np.concatenate([self._read(wanted[start : start + step]) for start in starts])

    @cached_property
    def _skipped(self) -> np.ndarray:
        skip = np.asarray(() if self.skip is None else self.skip)
        if skip.size and skip.dtype.kind not in "iu":
            raise ValueError("skip must hold positions of rows. For a mask, pass np.flatnonzero.")
        return np.unique(skip).astype(np.int64)

    @cached_property
    def _kept_before(self) -> np.ndarray:
        """For each row that is left out, how many earlier rows are kept."""
        return self._skipped - np.arange(len(self._skipped))

    def _select(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.columns is None else rows.take(np.asarray(self.columns, int), axis=1)

    def _read(self, wanted: range | np.ndarray) -> np.ndarray:
        where: Any = wanted
        if isinstance(wanted, range):
            where = (np.arange if len(self._skipped) else slice)(
                wanted.start, wanted.stop, wanted.step
            )
        if len(self._skipped):
            where = where + np.searchsorted(self._kept_before, where, side="right")
        rows = self._select(read_rows(self.X, where))
        for operation, operands in (np.subtract, self.shift), (np.divide, self.scale):
            if operands is not None:
                rows = rows.astype(self.dtype, order="C", copy=not rows.flags.owndata)
                by_column(operation, rows, np.asarray(operands, np.float64), rows)
        return rows
