"""A run of consecutive rows on a backend, addressed in the user's coordinates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpucluster.backend import Backend
from gpucluster.backend.memory import spans
from gpucluster.backend.missing.donors import with_borrowed_cells
from gpucluster.backend.records import (
    Array,
    AssignSums,
    Block,
    Centres,
    FuzzySums,
    Gaussians,
    GaussianSums,
    RowScores,
    Scatter,
)
from gpucluster.backend.sparse import SparseMatrix
from gpucluster.backend.threads import one_blas_thread
from gpucluster.data.reading import AS_STORED, Reading, working_dtype
from gpucluster.data.sparse import is_sparse, load_sparse, stored_per_row
from gpucluster.data.validation import check_rows


def product(backend: Backend, X: Array, matrix: np.ndarray) -> Array:
    """Return ``X @ matrix`` in the dtype of X, with the same bits on any number of threads."""
    with one_blas_thread():
        return X @ backend.upload(matrix.astype(X.dtype))


def _suits_a_device(dtype: np.dtype) -> bool:
    return dtype.isnative and dtype.itemsize <= 8 and dtype.kind != "V"


def _load_dense(
    backend: Backend,
    X: Array,
    shift: Array,
    dtype: np.dtype,
    reading: Reading,
    start: int,
    overwrite: bool,
) -> tuple[Array, float, bool]:
    """Return checked rows less `shift`, in `dtype`, their reach, and whether they have holes."""
    xp = backend.xp
    if backend.on_device and isinstance(X, np.ndarray) and not _suits_a_device(X.dtype):
        X = X.astype(working_dtype(X.dtype))
    stored = backend.upload(X)
    X = reading.rows(xp, stored, dtype, start)
    in_place = (overwrite or X is not stored) and X.dtype == dtype and X.flags.c_contiguous
    centred = X if in_place else xp.empty(X.shape, dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        backend.by_column("subtract", X, shift, centred)
    has_missing = reading.missing == "use" and bool(xp.isnan(centred.max()))
    return centred, check_rows(xp, centred, X, start, has_missing), has_missing


@dataclass(frozen=True, eq=False)
class Chunk:
    """Rows stored as ``X - offset``.

    Models are shifted by the same offset on their way into a pass, and sums are taken about
    the models' own centres, so no layer above this one knows that the rows are centred.
    Sparse rows have an offset of zero, and only the assign pass. Rows with holes have NaN for
    them, and the assign and Gaussian passes over their observed cells.
    Models may be on the host or on the backend; results are on the backend.
    """

    backend: Backend
    block: Block
    offset: Array  # (d,) float64, on the backend
    start: int = 0  # the position of its first row among all rows
    reach: float = 0.0  # the largest magnitude in the block, if it came from `load`
    has_missing: bool = False  # whether the block may hold NaN

    @classmethod
    def load(
        cls,
        backend: Backend,
        X: Array,
        weights: Array | None,
        offset: np.ndarray,
        start: int = 0,
        *,
        reading: Reading = AS_STORED,
        overwrite: bool = False,
    ) -> Self:
        """Make a checked, centred copy of X on the backend, in the dtype of `offset`.

        With `overwrite`, X is a copy already, and is centred in place if its layout allows.
        """
        xp, shift = backend.xp, backend.upload(offset.astype(np.float64))
        if is_sparse(X):
            X, reach = load_sparse(backend, X, offset.dtype, reading, start)
            shift, has_missing = xp.zeros(len(offset)), False
        else:
            X, reach, has_missing = _load_dense(
                backend, X, shift, offset.dtype, reading, start, overwrite
            )
        if weights is not None:
            if isinstance(weights, np.ndarray):
                weights = weights.astype(offset.dtype, copy=False)
            weights = xp.ascontiguousarray(backend.upload(weights), dtype=offset.dtype)
        return cls(backend, Block(X, weights), shift, start, reach, has_missing)

    def __sizeof__(self) -> int:
        """Tell Dask what it would cost to move the chunk."""
        return self.block.X.nbytes

    @property
    def __cuda_array_interface__(self) -> dict[str, Any]:
        """By having this, a chunk on a device tells dask-cuda to count and spill it there."""
        return (self.block.X.data if self.sparse else self.block.X).__cuda_array_interface__

    def __len__(self) -> int:
        return len(self.block.X)

    @property
    def sparse(self) -> bool:
        return isinstance(self.block.X, SparseMatrix)

    @property
    def row_values(self) -> int:
        """How many values are stored for a row, on average."""
        return stored_per_row(self.block.X)

    @property
    def span(self) -> slice:
        """Its place among all rows."""
        return slice(self.start, self.start + len(self))

    @property
    def weights(self) -> Array:
        """The ``(n,)`` row weights, ones if none were given."""
        if self.block.weights is None:
            return self.backend.xp.ones(len(self), self.block.X.dtype)
        return self.block.weights

    def take(self, rows: Array) -> Array:
        """Return the rows at these positions in the chunk, uncentred, as float64.

        They serve as points, so a hole borrows the value of a row nearby.
        """
        if self.sparse:
            rows = self.backend.xp.arange(len(self))[rows]
            return self.block.X[rows.ravel()].toarray().reshape(*rows.shape, len(self.offset))
        X = self.backend.take(self.block.X, rows)
        X = with_borrowed_cells(self.backend, X, self.block.X) if self.has_missing else X
        return self.backend.by_column("add", X, self.offset)

    def filled(self, mixture: Gaussians) -> Self:
        """Return the rows with each hole at its conditional mean under one mixture."""
        if not self.has_missing:
            return self
        X = self._passes.conditional_means(self.block, self._local_gaussians(mixture))
        return replace(self, block=replace(self.block, X=X), has_missing=False)

    def subset(self, rows: Array) -> Self:
        """Return a copy of the rows at these positions in the chunk."""
        rows = self.backend.upload(rows)
        block = self.block.map(lambda array: self.backend.take(array, rows))
        return replace(self, block=block, start=0)

    def tiles(self, values_per_row: int) -> Iterator[Self]:
        """Cut it up, so that arrays of `values_per_row` values for each row stay bounded."""
        for span in spans(len(self), values_per_row, self.backend.tile_values()):
            block = self.block.map(lambda array, span=span: array[span])
            yield replace(self, block=block, start=self.start + span.start)

    def rescaled(self, units: Array) -> Self:
        """Return a copy with each column divided by its unit."""
        xp, X, units = self.backend.xp, self.block.X, self.backend.upload(units)
        if self.sparse:
            divided = X.holding(X.data / units.astype(X.dtype)[X.indices])
        else:
            divided = self.backend.by_column("divide", X, units, xp.empty(X.shape, X.dtype))
        offset = self.backend.by_column("divide", self.offset, units)
        return replace(self, block=replace(self.block, X=divided), offset=offset)

    def transformed(self, matrix: np.ndarray) -> Self:
        """Return a copy in which each row x is ``x @ matrix``. Rows are dense, without holes."""
        X, offset = (product(self.backend, each, matrix) for each in (self.block.X, self.offset))
        return replace(self, block=replace(self.block, X=X), offset=offset)

    def assign(self, centres: Centres, scatter: Scatter | None = None) -> AssignSums:
        return self._passes.assign(self.block, self._local_centres(centres), scatter)

    def gaussian(self, gaussians: Gaussians, moments: bool = True) -> GaussianSums:
        return self._passes.gaussian(self.block, self._local_gaussians(gaussians), moments)

    def fuzzy(self, centres: Centres, m: float) -> FuzzySums:
        return self.backend.fuzzy(self.block, self._local_centres(centres), m)

    def assign_rows(self, centres: Centres) -> RowScores:
        return self._passes.assign_rows(self.block, self._local_centres(centres))

    def gaussian_rows(self, gaussians: Gaussians) -> RowScores:
        return self._passes.gaussian_rows(self.block, self._local_gaussians(gaussians))

    def fuzzy_rows(self, centres: Centres, m: float) -> RowScores:
        return self.backend.fuzzy_rows(self.block, self._local_centres(centres), m)

    def squared_distances(self, points: Array) -> Array:
        """Return the ``(K, n)`` squared distances from ``(K, d)`` points."""
        alone = np.ones((len(points), 1), bool)
        return self.assign_rows(Centres(points[:, None], alone)).costs

    def log_joint(self, mixture: Gaussians) -> Array:
        """Return the ``(K, n)`` log(weight * density) of one mixture with no unused slot."""
        return -self.gaussian_rows(mixture.map(lambda array: array[0][:, None])).costs

    @property
    def _passes(self) -> Any:
        return self.backend.passes(self.block, self.has_missing)

    def _local_centres(self, centres: Centres) -> Centres:
        upload, anchors, cutoffs = self.backend.upload, centres.anchors, centres.cutoffs
        return Centres(
            upload(centres.points) if self.sparse else self._centred(centres.points),
            upload(centres.active),
            self._own(centres.masks),
            None if anchors is None else self._centred(anchors),
            None if cutoffs is None else upload(cutoffs),
            None if centres.ranges is None else upload(centres.ranges),
        )

    def _local_gaussians(self, gaussians: Gaussians) -> Gaussians:
        upload = self.backend.upload
        return Gaussians(
            upload(gaussians.log_norms),
            self._centred(gaussians.means),
            upload(gaussians.whiteners),
            upload(gaussians.active),
            self._own(gaussians.masks),
        )

    def _centred(self, points: Array) -> Array:
        return self.backend.by_column("subtract", self.backend.upload(points), self.offset)

    def _own(self, masks: Array | None) -> Array | None:
        return None if masks is None else self.backend.upload(masks[:, self.span])
