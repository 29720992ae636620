"""How the values that the user stored become the rows that passes see."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucluster.backend.records import Array
from gpucluster.data.validation import EXTENTS, check_finite, refuse_zero_row

METRICS = ("euclidean", "cosine")
MISSING = ("error", "use")


def is_half(dtype: np.dtype) -> bool:
    return dtype.name in ("float16", "bfloat16")


def working_dtype(dtype: np.dtype) -> np.dtype:
    """Return the dtype that rows of `dtype` are computed in: float32 if it holds them exactly."""
    narrow = is_half(dtype) or (dtype.kind in "iu" and dtype.itemsize <= 2)
    return np.dtype(np.float32 if narrow or dtype.type is np.float32 else np.float64)


@dataclass(frozen=True)
class Reading:
    """What is done to rows as they are loaded. A model reads new rows as it read its own."""

    metric: str = "euclidean"
    missing: str = "error"  # with "use", NaN marks a hole

    @property
    def spherical(self) -> bool:
        """Whether rows count by direction alone, and so are scaled to unit length."""
        return self.metric == "cosine"

    def rows(self, xp: Any, X: Array, dtype: np.dtype, start: int | None = None) -> Array:
        """Return X as it is to be computed with, in at least the precision of `dtype`.

        Given the position of the first, a row that cannot be read is refused by its number.
        """
        if not self.spherical:
            return X
        X = X.astype(np.promote_types(working_dtype(X.dtype), dtype), order="C")
        safe = EXTENTS[X.dtype.name]
        with np.errstate(all="ignore"):
            lengths = _lengths(xp, X)
            usable = (lengths >= safe.least) & (lengths <= safe.most)
            if not bool(usable.all()):  # the squares of some row leave the dtype's range
                peaks = abs(X).max(axis=1)
                if start is not None:
                    check_finite(xp, X, start, ' and metric="euclidean"')
                    refuse_zero_row(peaks, start)
                X /= xp.where(usable, 1, peaks)[:, None]
                lengths = _lengths(xp, X)
            X /= lengths[:, None]
        return X


AS_STORED = Reading()


def _lengths(xp: Any, X: Array) -> Array:
    return xp.sqrt(np.einsum("nd,nd->n", X, X) if xp is np else (X * X).sum(axis=1))
