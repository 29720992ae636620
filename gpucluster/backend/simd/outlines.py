"""Outlines of vectors, from which ever tighter bounds on their products are taken.

Orthonormal axes are cut into stages. With y_j a vector's coordinates on the axes of stage j, and
t_j at least the length of what stages 1 to j leave of it, its outline is

    |x|^2, y_1, t_1, y_2, t_2, ...

After any stage j, x.c <= y_1(x).y_1(c) + ... + y_j(x).y_j(c) + t_j(x) t_j(c).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpucluster.backend.memory import spans
from gpucluster.backend.simd.cholesky import Span
from gpucluster.backend.simd.compiler import StagedArray
from gpucluster.backend.simd.frame import ROW_MULTIPLE
from gpucluster.backend.simd.panels import Precision, in_panels
from gpucluster.backend.simd.schedule import run_spans
from gpucluster.backend.simd.staging import (
    INT64,
    Operand,
    Value,
    Variable,
    loop,
    maximum,
    minimum,
    sqrt,
)

STAGE_AXES = ROW_MULTIPLE
STAGE_VALUES = STAGE_AXES + 1
KEPT_BYTES, PASSING_BYTES = 256 << 20, 32 << 20
"""The most outlines of a block that are kept; and those of a larger one that are made at a time."""

_NOTHING = np.empty((0, 0))


class _Projection(NamedTuple):
    """Arrays are flat."""

    d: Any
    n_stages: Any
    slack: Any  # the share of |x|^2 that is added to each t^2
    X: Any  # (n, d)
    rows: Any  # (m,) int64
    axes: Any  # (d, at least n_stages * STAGE_AXES), in panels
    outlines: Any  # (m, 1 + n_stages * STAGE_VALUES) out


class Axes:
    """Takes outlines on ``(d, rank)`` orthonormal axes, and keeps those of one block.

    A block is known by its address. It is held, so no other can take that, and is never written to.
    """

    def __init__(self, axes: np.ndarray, n_threads: int | None) -> None:
        self.slack, self._n_stages = slack_of(axes.T, axes.shape[1]), axes.shape[1] // STAGE_AXES
        self._panels, self._n_threads = in_panels(axes.T), n_threads
        self._kept = _NOTHING, _NOTHING  # one attribute, as threads may share this

    def knows(self, X: np.ndarray) -> bool:
        return same_block(X, self._kept[0])

    def outlines(self, X: np.ndarray, rows: np.ndarray, n_stages: int | None = None) -> np.ndarray:
        """Return the outlines of some rows of X, by default through all stages."""
        d, n_stages = X.shape[1], n_stages or self._n_stages
        outlines = np.empty((len(rows), _width(n_stages)), X.dtype)
        arrays = X.ravel(), rows, self._panels, outlines.ravel()
        given = _Projection(d, n_stages, self.slack, *arrays)
        precision, work = Precision(X.dtype.name), outlines.size * d
        run_spans(_project, precision, given, len(rows), work, self._n_threads)
        return outlines

    def parts(
        self, X: np.ndarray, rows: np.ndarray, n_stages: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield some of the rows, a table that has their outlines, and their places in it.

        A block that comes again is outlined in full. A smaller one does not displace it.
        """
        block, kept = self._kept
        fits = len(X) * _width(self._n_stages) * X.itemsize <= KEPT_BYTES
        if (known := same_block(X, block)) or (fits and len(rows) == len(X) >= len(block)):
            if not known or kept.shape[1] < _width(n_stages):
                block, kept = self._kept = _NOTHING, _NOTHING
                kept = self.outlines(X, np.arange(len(X)), None if known else n_stages)
                self._kept = X, kept
            yield rows, kept, rows
        else:
            for span in spans(len(rows), _width(n_stages) * X.itemsize, PASSING_BYTES):
                outlines = self.outlines(X, rows[span], n_stages)
                yield rows[span], outlines, np.arange(len(outlines))


def same_block(X: np.ndarray, other: np.ndarray) -> bool:
    return X.__array_interface__ == other.__array_interface__


def slack_of(X: np.ndarray, rank: int) -> float:
    """Bound the rounding in a score, as a share of (|x|^2 + |c|^2) / 2.

    Each coordinate of y is a sum of d terms, so y errs by at most d eps sqrt(rank) / 2 of the
    vector's length. The products and the squared lengths add less than 2 d eps.
    """
    return (rank**0.5 + 2) * (X.shape[1] + 8) * float(np.finfo(X.dtype).eps)


def _width(n_stages: Operand) -> Operand:
    return 1 + n_stages * STAGE_VALUES


def stage_factors(outlines: np.ndarray) -> np.ndarray:
    """Return ``(K, stages, STAGE_VALUES + 1)`` factors t_(j-1), -y_j, -t_j, for K centres.

    Their product with that stretch of a row's outline turns minus the bound of the stage before
    into minus that of stage j.
    """
    stages = outlines[:, 1:].reshape(len(outlines), -1, STAGE_VALUES)
    factors = np.zeros((*stages.shape[:2], 1 + STAGE_VALUES), outlines.dtype)
    factors[:, 1:, 0], factors[..., 1:] = stages[:, :-1, -1], -stages
    return factors


def _project(precision: Precision, _: StagedArray, span: Span, given: _Projection) -> Value:
    d, width, height = given.d, _width(given.n_stages), precision.height
    pace = precision.panel * height // ROW_MULTIPLE
    for start in loop(span.first, span.stop, ROW_MULTIPLE):
        stop = minimum(start + ROW_MULTIPLE, span.stop)
        for i in loop(start, stop):
            x = given.X + given.rows[i] * d
            given.outlines[i * width] = precision.sum_of_squares(x.load, d)
        for axis in loop(0, given.n_stages * STAGE_AXES, precision.panel):
            panel, place = given.axes + axis * d, 1 + axis + axis // STAGE_AXES
            for i in loop(start, stop, height):
                group = [minimum(i + j, stop - 1) for j in range(height)]
                sums = [Variable(precision.full(0)) for _ in group]
                rows = [given.X + given.rows[each] * d for each in group]
                ahead = panel + d * (precision.panel + (i - start) // height * pace)
                precision.add_products(sums, rows, panel, d, ahead, pace)
                for each, total in zip(group, sums, strict=True):
                    given.outlines[each * width + place] = total
        for i in loop(start, stop):
            norm = given.outlines[i * width]
            rest = Variable(norm)
            for stage in loop(0, given.n_stages):
                y = given.outlines + (i * width + 1 + stage * STAGE_VALUES)
                rest.set(rest - precision.sum_of_squares(y.load, STAGE_AXES))
                y[STAGE_AXES] = sqrt(maximum(rest, 0) + given.slack.astype(norm.kind) * norm)
    return Value(INT64(0))
