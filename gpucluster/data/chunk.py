"""A run of consecutive rows on a backend, addressed in the user's coordinates."""

from collections import deque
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
from gpucluster.backend.stored import StoredMatrix
from gpucluster.backend.threads import one_blas_thread
from gpucluster.data.loading import load_dense
from gpucluster.data.reading import AS_STORED, Reading
from gpucluster.data.sparse import is_sparse, load_sparse, stored_per_row


def product(backend: Backend, X: Array, matrix: np.ndarray) -> Array:
    """Return ``X @ matrix`` in the dtype of X, with the same bits on any number of threads."""
    with one_blas_thread():
        return X @ backend.upload(matrix.astype(X.dtype))


def loaded_weights(backend: Backend, weights: Array | None, dtype: np.dtype) -> Array | None:
    if weights is None:
        return None
    if isinstance(weights, np.ndarray):
        weights = weights.astype(dtype, copy=False)
    return backend.xp.ascontiguousarray(backend.upload(weights), dtype=dtype)


class Uploads:
    """Remembers the last few arrays that it uploaded, so that a pass sends its models once."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._last: deque[tuple[Array, Array]] = deque(maxlen=4)

    def __call__(self, array: Array) -> Array:
        for given, uploaded in self._last:
            if given is array:
                return uploaded
        self._last.append((array, self._backend.upload(array)))
        return self._last[-1][1]


@dataclass(frozen=True, eq=False)
class Chunk:
    """Rows stored as ``X - offset``.

    Models are shifted by the same offset on their way into a pass, and sums are taken about
    the models' own centres, so only code that reads `block` itself sees centred rows.
    Sparse rows have an offset of zero, and only the assign pass. Missing values are NaN, and
    such rows have the assign and Gaussian passes over their observed values.
    Models may be on the host or on the backend; results are on the backend.
    """

    backend: Backend
    block: Block
    offset: Array  # (d,) float64, on the backend
    start: int = 0  # the position of its first row among all rows
    reach: float = 0.0  # the largest magnitude in the block, if it came from `load`
    has_missing: bool = False  # whether the block may hold NaN
    uploads: Uploads | None = None  # shared by the chunks of one pass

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
        keep_half: bool = False,
    ) -> Self:
        """Put X on the backend, checked, centred and in the dtype of `offset`: as a view, if it is.

        With `overwrite`, X is a copy already, and is centred in place if its layout allows.
        With `keep_half`, a device leaves half precision as it is: see `widened`.
        """
        xp, shift = backend.xp, backend.upload(offset.astype(np.float64))
        if is_sparse(X):
            X, reach = load_sparse(backend, X, offset.dtype, reading, start)
            shift, has_missing = xp.zeros(len(offset)), False
        else:
            X, (reach, has_missing) = load_dense(
                backend, X, offset, reading, start, overwrite=overwrite, keep_half=keep_half
            )
        block = Block(X, loaded_weights(backend, weights, offset.dtype))
        return cls(backend, block, shift, start, reach, has_missing)

    def widened(self) -> Self:
        """Return the rows as an array. In half precision they serve only passes and `subset`."""
        X = self.block.X
        if not isinstance(X, StoredMatrix):
            return self
        return replace(self, block=replace(self.block, X=X.widened()))

    def __sizeof__(self) -> int:
        """Tell Dask what it would cost to move the chunk."""
        return self.block.X.nbytes

    @property
    def __cuda_array_interface__(self) -> dict[str, Any]:
        """By having this, a chunk on a device tells dask-cuda to count and spill it there."""
        X = self.block.X
        return (
            X.data if isinstance(X, SparseMatrix | StoredMatrix) else X
        ).__cuda_array_interface__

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

        They serve as points, so a missing value is borrowed from a row nearby.
        """
        if self.sparse:
            rows = self.backend.xp.arange(len(self))[rows]
            return self.block.X[rows.ravel()].toarray().reshape(*rows.shape, len(self.offset))
        X = self.backend.take(self.block.X, rows)
        X = with_borrowed_cells(self.backend, X, self.block.X) if self.has_missing else X
        return self.backend.by_column("add", X, self.offset)

    def filled(self, mixture: Gaussians) -> Self:
        """Return the rows with each missing value at its conditional mean under one mixture."""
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
        """Return a copy in which each row x is ``x @ matrix``. Rows are dense and complete."""
        X, offset = (product(self.backend, each, matrix) for each in (self.block.X, self.offset))
        return replace(self, block=replace(self.block, X=X), offset=offset)

    def assign(self, centres: Centres, scatter: Scatter | None = None) -> AssignSums:
        return self._passes.assign(self.block, self._local_centres(centres), scatter)

    def assign_and_label(self, centres: Centres) -> tuple[AssignSums, Array]:
        """Return the sums and the ``(P, n)`` labels of complete rows."""
        return self._passes.assign_and_label(self.block, self._local_centres(centres))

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
            self._model(centres.points) if self.sparse else self._centred(centres.points),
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
            self._model(gaussians.whiteners),
            upload(gaussians.active),
            self._own(gaussians.masks),
        )

    def _centred(self, points: Array) -> Array:
        return self.backend.by_column("subtract", self._model(points), self.offset)

    def _model(self, array: Array) -> Array:
        return (self.uploads or self.backend.upload)(array)

    def _own(self, masks: Array | None) -> Array | None:
        return None if masks is None else self.backend.upload(masks[:, self.span])
