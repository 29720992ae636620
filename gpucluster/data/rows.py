"""The one interface to rows, wherever they live."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self, TypeAlias, TypeVar

import numpy as np

from gpucluster.backend import Backend
from gpucluster.backend.missing.sums import ObservedSums, cell_counts, completed
from gpucluster.backend.records import (
    Array,
    AssignSums,
    Block,
    Centres,
    FuzzySums,
    Gaussians,
    GaussianSums,
    Scatter,
)
from gpucluster.backend.updates import TINY
from gpucluster.data.chunk import Chunk
from gpucluster.data.reading import AS_STORED
from gpucluster.data.summary import Summary, local_scales, probe_positions
from gpucluster.data.validation import EXTENTS

T = TypeVar("T")
PerRow: TypeAlias = Callable[[Chunk], Array]
"""Computes a value, or a row of values, for each row of a chunk."""


@dataclass(frozen=True, eq=False)
class Census:
    """What the first pass over the rows finds."""

    sums: AssignSums  # of all rows, about the offset
    n_weighted: int  # the rows whose weight is not zero
    reach: float  # the farthest that a value lies from the offset
    backend_name: str  # what the pass ran on

    @classmethod
    def of(cls, chunk: Chunk) -> Self:
        everything = Centres(chunk.offset[None, None], np.ones((1, 1), bool))
        weights = chunk.block.weights
        n_weighted = len(chunk) if weights is None else (weights > 0).sum()
        return cls(
            chunk.assign(everything, "diagonal"),
            n_weighted,
            chunk.reach,
            chunk.backend.recorded_name,
        )

    def __add__(self, other: Self) -> Self:
        return replace(
            self,
            sums=self.sums + other.sums,
            n_weighted=self.n_weighted + other.n_weighted,
            reach=max(self.reach, other.reach),
        )


class Rows(ABC):
    """A data set, visited in chunks. Models and sums are arrays of `xp`.

    The functions given to `reduce`, `collect`, `visit` and `probe` run where the rows are, which
    may be another machine. They compute with ``chunk.backend``, and hold only models.
    """

    reading = AS_STORED
    sparse = False

    def __init__(self, backend: Backend, offset: np.ndarray) -> None:
        self.backend = backend
        self.xp = backend.xp
        self.n_features = len(offset)
        self.offset = offset
        self.dtype = offset.dtype

    @property
    @abstractmethod
    def n_rows(self) -> int: ...

    @abstractmethod
    def reduce(self, function: Callable[[Chunk], T]) -> T:
        """Add up `function` of every chunk, in row order. Lists add by joining."""

    @abstractmethod
    def collect(self, function: PerRow, values_per_row: int = 1, *, host: bool = False) -> Array:
        """Join `function` of every tile of rows, into the kind of array that the user gave.

        `values_per_row` sizes the tiles. With `host`, device input gives NumPy values too.
        For Dask input the result is lazy, and tiles have no weights.
        """

    @abstractmethod
    def visit(self, positions: Array, function: Callable[[Chunk], T]) -> T:
        """Return `function` of one chunk that holds the rows at these ascending positions."""

    def prepare_for(self, n_centres: int) -> None:  # noqa: B027
        """Size the chunks for passes with this many centres, if their size can be chosen."""

    def probe(self, function: Callable[[Chunk], T]) -> T:
        """Return `function` of a few thousand rows, spread over all of them."""
        return self.visit(probe_positions(self.n_rows), function)

    def take(self, positions: np.ndarray) -> Block:
        """Return the rows at these positions, uncentred and as float64, with their weights."""
        distinct, order = np.unique(positions, return_inverse=True)
        return self.visit(distinct, lambda chunk: uncentred(chunk, order))

    def mapped(self, change: Callable[[Chunk], Chunk], offset: np.ndarray) -> "Rows":
        """Return the rows as `change` makes each chunk, which it leaves centred on `offset`."""
        return MappedRows(self, change, offset)

    def rescaled(self, units: np.ndarray) -> "Rows":
        """Return the same rows with each column divided by its unit."""
        offset, summary = (self.offset / units).astype(self.dtype), self.summary
        rows = self.mapped(lambda chunk: chunk.rescaled(units), offset)
        rows.summary = replace(
            summary, mean=summary.mean / units, variance=summary.variance / units**2
        )
        rows.units = self.units / units
        return rows

    def assign(self, centres: Centres, scatter: Scatter | None = None) -> AssignSums:
        """Sum over each centre's nearest rows. The moments are of whole rows, holes or not."""
        sums = self._pass(lambda chunk: chunk.assign(centres, scatter))
        if isinstance(sums, ObservedSums):
            return completed(self.xp, sums, self.backend.upload(centres.points))
        return sums

    def assign_and_label(self, centres: Centres) -> tuple[AssignSums, Array]:
        """Return one model's sums, and its labels as `collect` gives them on the host."""
        labels = self.collect(lambda tile: tile.assign_rows(centres).labels[0], host=True)
        return self.assign(centres), labels

    def gaussian(self, gaussians: Gaussians, moments: bool = True) -> GaussianSums:
        return self._pass(lambda chunk: chunk.gaussian(gaussians, moments))

    def fuzzy(self, centres: Centres, m: float) -> FuzzySums:
        return self._pass(lambda chunk: chunk.fuzzy(centres, m))

    def _pass(self, function: Callable[[Chunk], T]) -> T:
        """Reduce by a function that only calls a pass, and so can take rows in half precision."""
        return self.reduce(function)

    @cached_property
    def census(self) -> Census:
        census = self._pass(Census.of)
        return replace(census, n_weighted=int(census.n_weighted))  # a device is waited for once

    @property
    def has_missing(self) -> bool:
        """Whether any cell may be missing. Unless the rows are resident, the census tells."""
        return self.reading.missing == "use" and isinstance(self.census.sums, ObservedSums)

    @cached_property
    def summary(self) -> Summary:
        sums = replace(self.census.sums, squares=None).map(self.backend.download)
        moments, present = sums.moments, np.maximum(cell_counts(sums)[0, 0], TINY)
        assert moments.second is not None
        weight = float(moments.counts[0, 0])
        shift = moments.first[0, 0] / present
        variance = np.maximum(moments.second[0, 0] / present - shift**2, 0)
        n_observations = max(weight, self.census.n_weighted)
        return Summary(weight, n_observations, n_observations, self.offset + shift, variance)

    @cached_property
    def units(self) -> np.ndarray:
        """A positive scale for each column, for whatever must not depend on the user's units.

        It is the standard deviation, or the local scale where that is smaller, as it is in a
        column with well-separated groups or outliers. A constant column takes the smallest.
        Sparse columns share one unit: by its own, a rare column would outweigh all the rest.
        """
        n_observations = self.summary.n_observations
        if self.sparse:
            return np.full(self.n_features, np.sqrt(self.summary.variance.sum()) or 1.0)

        deviations = np.sqrt(self.summary.variance)
        gaps = self.probe(lambda probe: local_scales(probe.backend, probe.block, n_observations))
        units = np.minimum(deviations, self.backend.download(gaps))
        # In these units, the farthest row still has to be within the dtype's range.
        reach = deviations * np.sqrt(n_observations)
        units = np.maximum(units, reach / EXTENTS[self.dtype.name].most)
        varying = units > 0
        return np.where(varying, units, units[varying].min() if varying.any() else 1.0)

    @cached_property
    def steps(self) -> np.ndarray:
        """Each column's median gap between neighbouring values; zero if it is constant.

        For integers or rounded measurements this is the step of their grid. For a continuous column
        it is far below any spread that matters.
        """
        return self.backend.download(
            self.probe(lambda probe: probe.backend.median_gaps(probe.block))
        )

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest value of each column, over the rows with weight."""
        extremes = self.backend.download(self.xp.stack(self.reduce(_extremes)))
        return extremes[::2].min(axis=0), extremes[1::2].max(axis=0)


def _extremes(chunk: Chunk) -> list[Array]:
    xp, X = chunk.backend.xp, chunk.block.X
    if chunk.block.weights is not None:
        X = X[xp.flatnonzero(chunk.weights)]
    low, high = (xp.fmin(X, xp.inf), xp.fmax(X, -xp.inf)) if chunk.has_missing else (X, X)
    return [low.min(axis=0) + chunk.offset, high.max(axis=0) + chunk.offset] if len(X) else []


def uncentred(chunk: Chunk, positions: np.ndarray) -> Block:
    """Return the rows at these positions in a chunk, as float64, with their weights."""
    backend, weights, at = chunk.backend, chunk.block.weights, chunk.backend.upload(positions)
    taken = backend.upload(np.ones(at.shape)) if weights is None else backend.take(weights, at)
    return Block(chunk.take(at), taken)


class MappedRows(Rows):
    """Other rows, each chunk of which is changed as it is visited."""

    def __init__(self, source: Rows, change: Callable[[Chunk], Chunk], offset: np.ndarray) -> None:
        super().__init__(source.backend, offset)
        self._source, self._change = source, change
        self.sparse = source.sparse

    @property
    def n_rows(self) -> int:
        return self._source.n_rows

    @property
    def has_missing(self) -> bool:
        return self._source.has_missing

    def reduce(self, function: Callable[[Chunk], T]) -> T:
        return self._source.reduce(self._after_change(function))

    def collect(self, function: PerRow, values_per_row: int = 1, *, host: bool = False) -> Array:
        return self._source.collect(self._after_change(function), values_per_row, host=host)

    def visit(self, positions: Array, function: Callable[[Chunk], T]) -> T:
        return self._source.visit(positions, self._after_change(function))

    def _after_change(self, function: Callable[[Chunk], T]) -> Callable[[Chunk], T]:
        change = self._change
        return lambda chunk: function(change(chunk))


class WidenedRows(MappedRows):
    """Rows that are changed a tile at a time, because their images take more room."""

    def reduce(self, function: Callable[[Chunk], T]) -> T:
        of_tile, width = self._after_change(function), self.n_features
        return self._source.reduce(lambda c: reduce(operator.add, map(of_tile, c.tiles(width))))

    def collect(self, function: PerRow, values_per_row: int = 1, *, host: bool = False) -> Array:
        return super().collect(function, max(values_per_row, self.n_features), host=host)
