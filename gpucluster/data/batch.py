"""Many separate tables, joined into one block in which each has a range of rows."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpucluster.backend import Backend
from gpucluster.backend.device_input import detached, is_device_array, to_cupy, to_host
from gpucluster.backend.records import Array
from gpucluster.data.chunk import Chunk
from gpucluster.data.dask import is_lazy
from gpucluster.data.intake import as_table, open_rows
from gpucluster.data.loading import spares_copies
from gpucluster.data.local import ResidentRows
from gpucluster.data.reading import AS_STORED, Reading, working_dtype
from gpucluster.data.sparse import is_sparse
from gpucluster.data.summary import OFFSET_ROWS, is_near_origin, probe_positions, quantile_places
from gpucluster.data.validation import EXTENTS, check_weight_shape, check_weights


@dataclass(frozen=True, eq=False)
class Batch:
    """Each table is centred as a fit of it alone would be, and the rows then have no offset."""

    rows: ResidentRows
    ranges: np.ndarray  # (P, 2)
    origins: Array  # (P, 1, d) float64, on the backend


@dataclass(frozen=True, eq=False)
class Problems:
    """The tables and their weights, as NumPy or CuPy arrays, where the user has them."""

    tables: Any  # (P, n, d), or a list of (n, d)
    weights: Any  # (P, n), or a list of (n,), or None
    lengths: np.ndarray
    from_torch: bool

    @classmethod
    def of(cls, X: Any, sample_weight: Any) -> Self:
        is_list = isinstance(X, list | tuple)
        if any(is_lazy(each) or is_sparse(each) for each in (X if is_list else [X])):
            raise TypeError(
                "batched_kmeans needs dense tables in memory. Fit sparse or Dask tables one at a "
                "time, with KMeans."
            )
        shape = (len(X), 1, 1) if is_list else tuple(getattr(X, "shape", ()))
        if len(shape) != 3 or 0 in shape:
            raise ValueError(
                "X must have the shape (n_problems, n_samples, n_features), or be a list of "
                f"tables, with at least one of each; got {'an empty list' if is_list else shape}. "
                "For a single table, use KMeans."
            )
        if is_list:
            tables = [_as_problem(index, table) for index, table in enumerate(X)]
            _require_alike(tables)
            lengths = np.array([len(table) for table in tables])
        else:
            tables = as_table(detached(X).reshape(-1, shape[2])).reshape(shape)
            lengths = np.full(shape[0], shape[1])
        from_torch = isinstance(
            X[0] if is_list else X, getattr(sys.modules.get("torch"), "Tensor", ())
        )
        return cls(tables, _as_weights(sample_weight, lengths), lengths, from_torch)

    @property
    def is_list(self) -> bool:
        return isinstance(self.tables, list)

    @property
    def n_features(self) -> int:
        return self.tables[0].shape[1]

    @property
    def on_device(self) -> bool:
        return is_device_array(self.tables[0])

    def like_input(self, array: Array) -> Any:
        """Return an array that is already in the right place, in the user's library."""
        return sys.modules["torch"].from_dlpack(array) if self.from_torch else array

    def opened(self, group: np.ndarray, backend: Backend, reading: Reading) -> Batch:
        """Return a checked copy of some problems: of all, if they came as one array."""
        lengths, tables = self.lengths[group], self.tables if self.is_list else self.tables[:1]
        dtype = np.result_type(*{working_dtype(table.dtype) for table in tables})
        backend.require(
            3.0 * lengths.sum() * self.n_features * dtype.itemsize,
            f"A working copy of {len(group):,} problems",
            "Pass fewer at a time.",
        )
        try:
            return self._joined(group, backend, reading, dtype)
        except ValueError:
            self._check_alone(group, backend, reading)
            raise

    def _check_alone(self, suspects: np.ndarray, backend: Backend, reading: Reading) -> None:
        """Raise what a fit of one of these problems would, which numbers the rows within it."""
        for index in suspects:
            weights = None if self.weights is None else self.weights[index]
            with _naming(index):
                open_rows(self.tables[index], weights, backend, reading=reading)

    def _joined(
        self, group: np.ndarray, backend: Backend, reading: Reading, dtype: np.dtype
    ) -> Batch:
        xp, lengths, d = backend.xp, self.lengths[group], self.n_features
        ranges = np.column_stack([lengths.cumsum() - lengths, lengths.cumsum()])
        X, weights = _end_to_end(self.tables, group, backend, dtype), None
        if self.weights is not None:
            weights = _end_to_end(self.weights, group, backend, np.dtype(np.float64))
            on_host = backend.download(weights)
            heaviest = np.maximum.reduceat(on_host, ranges[:, 0])
            for most in heaviest.min(), heaviest.max():
                check_weights(on_host.min(), most, dtype)
        origins, centred = xp.zeros((len(group), d), dtype), not reading.spherical
        if centred:  # unit vectors are near the origin, and their centres must stay of unit length
            with np.errstate(all="ignore"):  # values that are not finite are refused below
                origins, extents = _medians_and_extents(backend, X, weights, ranges)
                if self.is_list:
                    X = X - origins[backend.upload(np.arange(len(group)).repeat(lengths))]
                else:
                    X = (X.reshape(len(group), -1, d) - origins[:, None]).reshape(-1, d)
            narrow = (extents > 0) & (extents < 2 * EXTENTS[dtype.name].least)
            self._check_alone(group[narrow], backend, reading)
        offset = np.zeros(d, dtype)
        chunk = Chunk.load(backend, X, weights, offset, reading=reading, overwrite=centred)
        rows = ResidentRows(chunk, offset)
        rows.reading = reading
        return Batch(rows, ranges, origins[:, None].astype(np.float64))


@contextmanager
def _naming(index: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In problem {index}: {error}") from None


def _as_problem(index: int, table: Any) -> Array:
    with _naming(index):
        return as_table(table)


def _require_alike(tables: list[Array]) -> None:
    for index, table in enumerate(tables):
        if table.shape[1] != tables[0].shape[1]:
            raise ValueError(
                f"Problem {index} has {table.shape[1]} features, but problem 0 has "
                f"{tables[0].shape[1]}. Pass tables of each width in a call of their own."
            )
        if getattr(table, "device", "cpu") != getattr(tables[0], "device", "cpu"):
            raise ValueError(f"Problems 0 and {index} are on different devices. Move them to one.")


def _as_weights(sample_weight: Any, lengths: np.ndarray) -> Any:
    def as_array(given: Any) -> Array:
        if np.ma.is_masked(given):
            raise ValueError("sample_weight has masked entries. Fill them: 0 leaves a row out.")
        return to_cupy(given) if is_device_array(given) else np.asarray(detached(given))

    if sample_weight is None:
        return None
    is_list = isinstance(sample_weight, list | tuple)
    weights: Any = list(map(as_array, sample_weight)) if is_list else as_array(sample_weight)
    if (not is_list and weights.ndim != 2) or len(weights) != len(lengths):
        raise ValueError(
            f"sample_weight must have a line of weights for each of the {len(lengths)} problems. "
            "Pass the shape (n_problems, n_samples), or a list of arrays."
        )
    for index, length in enumerate(lengths.tolist()):
        with _naming(index):
            check_weight_shape(weights[index].shape, weights[index].dtype, length)
    return weights


def _end_to_end(arrays: Any, group: np.ndarray, backend: Backend, dtype: np.dtype) -> Array:
    """Join the arrays of a group of problems along their rows, on the backend."""
    if isinstance(arrays, list):
        some = [arrays[index] for index in group]
        if all(map(is_device_array, some)):
            joined = sys.modules["cupy"].concatenate(some)
        else:
            joined = np.concatenate(list(map(to_host, some)), dtype=dtype)
    else:
        joined = arrays.reshape(-1, *arrays.shape[2:])
    joined = joined.astype(dtype, copy=False)
    return backend.upload(joined if backend.on_device else to_host(joined))


def _medians_and_extents(
    backend: Backend, X: Array, weights: Array | None, ranges: np.ndarray
) -> tuple[Array, np.ndarray]:
    """Return what `central_values` gives for each range, and how far the rows it reads differ."""
    xp, (lengths, kinds) = backend.xp, np.unique(np.diff(ranges).ravel(), return_inverse=True)
    places = np.full((len(lengths), min(OFFSET_ROWS, lengths.max())), -1)
    for line, length in zip(places, lengths.tolist(), strict=True):
        line[:length] = probe_positions(length, OFFSET_ROWS)
    rows, counted = map(backend.upload, (ranges[:, :1] + places[kinds], places[kinds] >= 0))
    if weights is not None:
        weighty = counted & (weights[rows] > 0)
        counted = xp.where(weighty.any(axis=1)[:, None], weighty, counted)
    columns = X.take(rows, axis=0).swapaxes(1, 2)
    if not bool(counted.all()):
        columns = xp.where(counted[:, None], columns, xp.inf)
    columns, counts = xp.sort(xp.ascontiguousarray(columns), axis=2), counted.sum(axis=1)
    ranks = *quantile_places(counts), counts - 1
    low, medians, high, highest = (columns[xp.arange(len(ranges)), :, at] for at in ranks)
    if (large := spares_copies(backend, lengths[kinds] * X.shape[1], AS_STORED)).any():
        medians[large & is_near_origin(low, medians, high)] = 0
    extents = backend.download((highest - columns[..., 0]).max(axis=1))
    return xp.where(xp.isfinite(medians), medians, 0), extents
