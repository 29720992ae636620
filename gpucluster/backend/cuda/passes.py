"""What the routes of a pass share: what is asked of them, and how their result is laid out."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpucluster.backend.cuda.programs import NULL, address, dense
from gpucluster.backend.cuda.stored import matrix
from gpucluster.backend.records import (
    Array,
    AssignSums,
    Block,
    Centres,
    FuzzySums,
    Gaussians,
    GaussianSums,
    Moments,
    PassName,
    ReseedingSums,
    RowScores,
    Scatter,
)
from gpucluster.backend.stored import StoredMatrix

BLOCKS_PER_MULTIPROCESSOR = 16  # a few waves, which evens out models of different sizes
RANKS = {None: 0, "diagonal": 1, "full": 2}
"""The axes of one slot's second moments, which is also how the kernels number the forms."""


@dataclass(frozen=True)
class Resources:
    xp: Any
    n_multiprocessors: int
    budget: int  # the values in a tile

    @property
    def n_blocks(self) -> int:
        """How many a launch needs to fill the device."""
        return BLOCKS_PER_MULTIPROCESSOR * self.n_multiprocessors


@dataclass(frozen=True)
class Request:
    name: PassName
    scatter: Scatter | None = None  # the form of the second moments, and of any whiteners
    anchored: bool = False
    moments: bool = True
    m: float = 0.0
    reseeding: bool = False  # whether an assign pass also finds the rows that empty clusters take

    @classmethod
    def of(cls, name: PassName, models: Any, *options: Any) -> Self:
        """Read the `options` that follow the models in the backend's method."""
        if name == "assign":
            return cls(name, options[0] if options else None, models.anchors is not None)
        if name == "gaussian":
            return cls(name, models.scatter, moments=all(options))
        return cls(name, m=options[0])


class DevicePass(ABC):
    """A pass over a block, for populations of one shape. It neither waits nor transfers.

    With an `offset`, models still lie that far from the rows. With `ranges` it waits once, for
    the longest, and `n` is that length.
    """

    def __init__(
        self,
        resources: Resources,
        request: Request,
        block: Block,
        shape: tuple[int, int],
        offset: Array | None = None,
        ranges: Array | None = None,
    ) -> None:
        self.xp = xp = resources.xp
        self.resources, self.request, self.dtype = resources, request, block.X.dtype
        (self.P, self.K), (self.n, self.d) = shape, block.X.shape
        self.block = block.map(
            lambda array: array if isinstance(array, StoredMatrix) else dense(xp, array, self.dtype)
        )
        self.offset, self.ranges = dense(xp, offset, np.float64), ranges
        if ranges is not None:
            self.n = int(np.diff(xp.asnumpy(ranges)).max())

    def _matrix(self, X: Array) -> tuple[Any, ...]:
        """Return the fields of a kernel's `Matrix`, whose n is the most rows that a model sees."""
        *values, n, d = matrix(X)
        return *values, n if self.ranges is None else np.int64(self.n), d

    def _ranges(self, models: slice = slice(None)) -> Array:
        return NULL if self.ranges is None else dense(self.xp, self.ranges[models], np.int64)

    @abstractmethod
    def sums(self, models: Centres | Gaussians) -> Any:
        """Return the pass's sums, which the next call may overwrite."""

    @abstractmethod
    def rows(self, models: Centres | Gaussians) -> RowScores: ...

    def _sources(self, models: Centres | Gaussians) -> tuple[Array, ...]:
        """Return the points, the anchors or whiteners, the log-norms, the flags and the offset."""
        if isinstance(models, Gaussians):
            arrays = models.means, models.whiteners, models.log_norms
        else:
            arrays = models.points, models.anchors, None
        doubles = (dense(self.xp, array, np.float64) for array in arrays)
        return *doubles, dense(self.xp, models.active, np.bool_), self.offset

    def _blank_scores(self) -> RowScores:
        shape = self.P, self.n
        blank = self.xp.empty if self.ranges is None else self.xp.zeros
        return RowScores(blank(shape, np.int32), blank(shape, self.dtype))

    def _blank_sums(
        self, n_tallies: int, n_scalars: int, gains: Moments | None
    ) -> tuple[Array, Any]:
        """Return a buffer as `results.cuh` lays it out, and the sums that are views of it."""
        request, slots = self.request, (self.P, self.K)
        shapes: list[tuple[int, ...]] = []
        if request.moments:
            shapes = [*[slots] * n_tallies, (*slots, self.d)]
            shapes += [slots + (self.d,) * RANKS[request.scatter]] if request.scatter else []
        shapes += [(self.P,)] * n_scalars
        buffer, parts, start = self.xp.empty(sum(map(math.prod, shapes)), np.float64), [], 0
        for shape in shapes:
            parts.append(buffer[start : start + math.prod(shape)].reshape(shape))
            start += math.prod(shape)

        scalars = parts[len(parts) - n_scalars :]
        if not request.moments:
            return buffer, GaussianSums(scalars[0], scalars[1], scalars[2])
        second = parts[n_tallies + 1] if request.scatter else None
        moments = Moments(parts[0], parts[n_tallies], second)
        if request.reseeding:
            return buffer, ReseedingSums(moments, parts[1], gains=gains)
        if request.name == "assign":
            return buffer, AssignSums(moments, parts[1], parts[2] if request.anchored else None)
        if request.name == "gaussian":
            return buffer, GaussianSums(scalars[0], scalars[1], scalars[2], moments)
        return buffer, FuzzySums(scalars[0], scalars[1], moments)


def weighing(weights: Array | None, masks: Array | None) -> tuple[Any, ...]:
    """Return the fields of a kernel's `Weights`.

    Masks go by address and strides, so that a view of one mask for all is never copied.
    """
    strides = (0, 0) if masks is None else masks.strides
    return NULL if weights is None else weights, address(masks), *map(np.int64, strides)
