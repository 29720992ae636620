"""Refuse values that the passes cannot compute with."""

from typing import Any, NamedTuple, NoReturn

import numpy as np

from gpucluster.backend.records import Array


class Range(NamedTuple):
    least: float
    most: float


# Weighted squares, summed over a tile, have to stay inside the dtype's range.
EXTENTS = {"float32": Range(1e-14, 1e13), "float64": Range(1e-120, 1e120)}
WEIGHTS = {"float32": Range(1e-9, 1e9), "float64": Range(1e-50, 1e50)}


class RowError(ValueError):
    """The refusal of one row. A caller that passed only part of its rows can renumber it."""

    def __init__(self, message: str, row: int) -> None:
        super().__init__(message)
        self.row = row

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.row)

    def renumbered(self, row: int, within: str = "") -> "RowError":
        """The row is the first number in the message."""
        return type(self)(str(self).replace(str(self.row), f"{row}{within}", 1), row)


class ZeroRowError(RowError):
    """A row has no direction."""


def check_rows(
    xp: Any, centred: Array, original: Array, start: int, has_missing: bool = False
) -> float:
    """Return the largest centred magnitude, or raise if a value is not finite or out of range.

    The rows are numbered from `start`. If they are `has_missing`, NaN is passed over.
    """
    most = EXTENTS[centred.dtype.name].most
    if has_missing:
        reach = float(xp.fmax(abs(centred), 0).max())
    else:
        reach = max(float(centred.max()), -float(centred.min()))  # both are NaN, or neither
    if reach <= most:
        return reach
    check_finite(xp, xp.where(xp.isnan(original), 0, original) if has_missing else original, start)
    raise ValueError(
        f"X has values more than {most:g} apart, whose squares are too large for "
        f"{centred.dtype}. {_rescale('X', centred.dtype)}"
    )


def check_finite(xp: Any, X: Array, start: int, unless: str = "") -> None:
    """Raise at the first value that is not finite. The rows are numbered from `start`."""
    unusable = ~xp.isfinite(X)
    if bool(unusable.any()):
        row, column = divmod(int(unusable.argmax()), X.shape[1])
        refuse_value(float(X[row, column]), start + row, column, unless)


def refuse_value(value: float, row: int, column: int, unless: str = "") -> NoReturn:
    """Raise for a value that is not finite. `unless` is what ``missing="use"`` would also need."""
    if not np.isnan(value):
        raise RowError(
            f"X contains infinity at row {row}, column {column}. Drop such rows, or replace the "
            'value: NaN marks it as unknown, for missing="use".',
            row,
        )
    raise RowError(
        f"X contains NaN at row {row}, column {column}: a missing or masked cell. With "
        f'missing="use"{unless}, KMeans, GaussianMixture, their genetic forms and AutoCluster work '
        "from the cells that each row has. Or drop such rows, or fill them in.",
        row,
    )


def refuse_zero_row(sizes: Array, start: int) -> None:
    """Raise at the first row whose size is zero, where rows count by direction."""
    if not bool((sizes > 0).all()):
        row = start + int(sizes.argmin())
        raise ZeroRowError(
            f"Row {row} of X is all zeros, so it has no direction for "
            'metric="cosine". Drop such rows, or use metric="euclidean".',
            row,
        )


def is_real(dtype: np.dtype) -> bool:
    return dtype.kind in "biuf" or dtype.name == "bfloat16"


def check_extent(extent: float, dtype: np.dtype) -> None:
    """Raise if rows that differ by `extent` are too close together to tell apart."""
    if 0 < extent < EXTENTS[dtype.name].least:
        raise ValueError(
            f"X varies by only {extent:.1g}, whose square is too small for {dtype}. "
            f"{_rescale('X', dtype)}"
        )


def check_table(shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Raise unless this is a real table with some values. Sizes not yet known are NaN."""
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"X has shape {shape}. Pass a table with at least one row and one column; "
            "X.reshape(-1, 1) makes one of a single feature."
        )
    if not is_real(dtype):
        raise ValueError(f"X has dtype {dtype}. Convert it to real numbers.")


def check_weight_shape(shape: tuple[int, ...], dtype: np.dtype, n_rows: int) -> None:
    """Raise unless there is one real weight for each row."""
    if dtype.kind not in "biuf":
        raise ValueError(f"sample_weight has dtype {dtype}. Pass real numbers.")
    if shape != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {shape}, but X has {n_rows} rows. "
            "Pass one weight for each row."
        )


def check_weights(least: float, most: float, dtype: np.dtype) -> None:
    """Raise unless weights from `least` to `most` are usable."""
    if not (np.isfinite(least) and np.isfinite(most)):
        raise ValueError("sample_weight contains NaN or infinity. Give such rows a weight of 0.")
    if least < 0:
        raise ValueError(f"sample_weight contains {least:g}. Negative weights are not allowed.")
    if most == 0:
        raise ValueError("Every sample_weight is zero. Give at least one row a positive weight.")
    allowed = WEIGHTS[dtype.name]
    if not allowed.least <= most <= allowed.most:
        raise ValueError(
            f"The largest sample_weight is {most:g}, but for {dtype} data it must lie between "
            f"{allowed.least:g} and {allowed.most:g}. {_rescale('the weights', dtype)}"
        )


def _rescale(what: str, dtype: np.dtype) -> str:
    return f"Rescale {what}" + (", or fit on float64." if dtype == np.float32 else ".")
