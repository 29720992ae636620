"""The assign pass for many wide centres, which skips work in two ways and changes no label.

Any pass measures only the centres that a bound leaves in the running: see `candidates`. A solver's
repeated pass also keeps each row's label and cost, and then looks mostly at the centres that moved.

A product with the rows' 48 leading axes gives the first bound. Up to five more stages of 48 axes
tighten it, each only for the groups of centres that are still in the running. A trial on 32 rows
picks the number of stages, or none where the variance is spread evenly. The bounds serve streamed
and Dask fits and `predict` too, in any chunk with at least as many rows as there are centres.

A float32 row's projection takes about half a row at most, and never over 1,180 bytes. Past 256 MB
in all, the projections are made anew in each pass, 32 MB at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gpucluster.backend.records import AssignSums, Block, Centres, Moments, RowScores, Scatter
from gpucluster.backend.simd.candidates import Contest, Members, first_moments, nearest_centres
from gpucluster.backend.simd.frame import round_up
from gpucluster.backend.simd.outlines import same_block
from gpucluster.backend.simd.panels import Precision, in_panels
from gpucluster.backend.simd.schedule import run_spans
from gpucluster.backend.simd.subspace import Subspace
from gpucluster.backend.threads import one_blas_thread

FEWEST_SLOTS, FEWEST_FEATURES, FEWEST_VALUES, FEWEST_ROWS = 192, 64, 1 << 15, 256
"""Below any of these, the fused sweep is as fast. The values are those of one model's centres."""
MOST_ROWS = 1 << 25
"""A longer block is left to the sweep, which needs no memory for each row."""
KEPT_ROWS = 1 << 26
"""The most rows times models whose labels and costs are kept between steps."""


def suits(block: Block, centres: Centres, scatter: Scatter | None) -> bool:
    (n, d), (P, K) = block.X.shape, centres.active.shape
    large = K >= FEWEST_SLOTS and d >= FEWEST_FEATURES and K * d >= FEWEST_VALUES
    plain = not scatter and centres.anchors is None and centres.ranges is None
    # The sweep refuses what is misshapen.
    sound = block.X.dtype in (np.float32, np.float64) and centres.points.shape == (P, K, d)
    return large and plain and sound and FEWEST_ROWS <= n <= MOST_ROWS


class Found(NamedTuple):
    """Each is None unless it was asked for."""

    sums: Any
    scores: Any


@dataclass(frozen=True)
class _Summed:
    """First moments, and what they were taken over and about."""

    labels: np.ndarray
    points: np.ndarray
    first: np.ndarray


@dataclass
class _Partition:
    """Each row's nearest centre in one model."""

    points: np.ndarray  # (K, d) as the rows
    active: np.ndarray  # (K,)
    labels: np.ndarray  # (n,) int32
    costs: np.ndarray  # (n,) as the rows
    summed: _Summed | None = None

    @classmethod
    def unknown(cls, X: np.ndarray, points: np.ndarray, active: np.ndarray) -> Self:
        labels, costs = np.full(len(X), -1, np.int32), np.full(len(X), -np.inf, X.dtype)
        return cls(points.astype(X.dtype, order="C"), active.copy(), labels, costs)

    def copy(self) -> Self:
        return type(self)(self.points.copy(), self.active, self.labels.copy(), self.costs.copy())


class PrunedPasses:
    """Takes a population's models in turn: one alone is milliseconds of work for all threads."""

    def __init__(self, n_threads: int | None) -> None:
        self._n_threads, self._subspace = n_threads, Subspace(n_threads)
        self._last: tuple[np.ndarray, _Partition] | None = None

    def __reduce__(self) -> tuple[type, tuple[int | None]]:
        return type(self), (self._n_threads,)

    def taken(
        self, block: Block, centres: Centres, *, by_row: bool = False, labelled: bool = False
    ) -> Found:
        """Return the results that a `Sweep` would have."""

        def partition(model: int) -> _Partition:
            return self._search(block.X, centres[model])

        if not (by_row or labelled):
            return Found(self._sums(block, centres, partition), None)
        found = list(map(partition, range(len(centres))))
        scores = RowScores(np.stack([p.labels for p in found]), np.stack([p.costs for p in found]))
        return Found(None if by_row else self._sums(block, centres, found.__getitem__), scores)

    def repeated(self, block: Block, offset: np.ndarray) -> Callable[[Centres], AssignSums]:
        kept: dict[int, _Partition] = {}

        def assign(centres: Centres) -> AssignSums:
            centres = replace(centres, points=centres.points - offset)
            if len(centres) * len(block.X) > KEPT_ROWS:
                return self.taken(block, centres).sums
            if len(kept) != len(centres):  # some have retired, and the rest have new places
                kept.clear()

            def partition(model: int) -> _Partition:
                if model in kept and np.array_equal(kept[model].active, centres.active[model]):
                    self._follow(block.X, kept[model], centres.points[model], offset)
                else:
                    kept[model] = self._search(block.X, centres[model])
                return kept[model]

            return self._sums(block, centres, partition)

        return assign

    def _search(self, X: np.ndarray, model: Centres) -> _Partition:
        """Search all centres, from where the last pass ended if that summed one such model.

        A fit's last sums and labels follow its steps.
        """
        partition = _Partition.unknown(X, model.points, model.active)
        last, self._last = self._last, None
        if last and same_block(X, last[0]) and np.array_equal(model.active, last[1].active):
            partition.labels[:], partition.costs[:] = last[1].labels, last[1].costs
            if np.array_equal(partition.points, last[1].points):
                return partition
            partition.costs *= -1  # to be measured again
        self._contest(X, partition, np.arange(len(X)), np.flatnonzero(model.active))
        return partition

    def _follow(
        self, X: np.ndarray, partition: _Partition, points: np.ndarray, offset: np.ndarray
    ) -> None:
        """Bring a partition up to date with new centres.

        One that has not moved is no nearer to a row than the row's centre was. So it is looked at
        only for the rows whose centre has moved, and which have come no nearer to any.
        """
        eps, shifts = float(np.finfo(X.dtype).eps), points - partition.points
        # The mean of the same rows, taken again, differs by rounding.
        rounding = eps**2 * _squared_lengths(points) + 2.0**-100 * (
            _squared_lengths(points) + offset @ offset
        )
        moved = partition.active & (_squared_lengths(shifts) > rounding)
        partition.points[moved] = points[moved]
        left, before = moved[partition.labels], partition.costs.copy()
        partition.costs[left] *= -1  # to be measured again
        self._contest(X, partition, np.arange(len(X)), np.flatnonzero(moved))
        left &= partition.costs * (1 + 2 * (X.shape[1] + 8) * eps) >= before
        self._contest(X, partition, np.flatnonzero(left), np.flatnonzero(partition.active & ~moved))

    def _contest(
        self, X: np.ndarray, partition: _Partition, rows: np.ndarray, slots: np.ndarray
    ) -> None:
        """Give each of `rows` to the nearest of `slots`, unless its present centre is nearer."""
        if not (len(rows) and len(slots)):
            return
        precision, points = Precision(X.dtype.name), partition.points[slots]
        with one_blas_thread(), np.errstate(all="ignore"):
            axes, order, factors, slack = self._subspace.reduce(X, rows, partition.costs, points)
            halves = np.full(round_up(len(slots), precision.panel), np.inf, X.dtype)
            halves[: len(slots)] = _squared_lengths(points)[order] * ((1 - slack) / 2)
        n_stages = factors.shape[1] if axes else 0
        panels = in_panels(factors.reshape(len(slots), -1))
        for some, vectors, places in axes.parts(X, rows, n_stages) if axes else [(rows, X, rows)]:
            contest = Contest(
                X.shape[1],
                n_stages,
                factors.shape[2],
                vectors.shape[1],
                slack,
                X.ravel(),
                partition.points.ravel(),
                some,
                slots[order],
                vectors.ravel(),
                places,
                panels,
                halves,
                partition.labels,
                partition.costs,
            )
            work = len(some) * (factors.size + 16 * X.shape[1])
            run_spans(nearest_centres, precision, contest, len(some), work, self._n_threads)

    def _sums(
        self, block: Block, centres: Centres, partition_of: Callable[[int], _Partition]
    ) -> AssignSums:
        (P, K, d), X = centres.points.shape, block.X
        counts, squares, first = np.empty((P, K)), np.empty((P, K)), np.zeros((P, K, d))
        for model in range(P):
            partition = partition_of(model)
            labels, weights = partition.labels, np.ones(len(X))
            if block.weights is not None:
                weights *= block.weights
            if centres.masks is not None:
                weights *= centres.masks[model]
            counts[model] = np.bincount(labels, weights, K)
            squares[model] = np.bincount(labels, weights * partition.costs, K)
            points, changed = centres.points[model].astype(np.float64, copy=False), np.ones(K, bool)
            if (old := partition.summed) and centres.masks is None:
                switched = labels != old.labels
                changed = np.isin(np.arange(K), [labels[switched], old.labels[switched]])
                np.subtract(old.points, points, out=first[model])
                first[model] *= counts[model, :, None]
                first[model] += old.first
                first[model, changed] = 0
            rows = np.flatnonzero(changed[labels])
            order = rows[np.argsort(labels[rows].astype(np.min_scalar_type(K)), kind="stable")]
            edges = np.concatenate([[0], np.bincount(labels[rows], minlength=K).cumsum()])
            arrays = X, weights, points, order, edges, first[model]
            members, work = Members(d, *(array.ravel() for array in arrays)), 16 * d * len(rows)
            run_spans(first_moments, Precision(X.dtype.name), members, K, work, self._n_threads)
            if centres.masks is None:
                partition.summed = _Summed(labels.copy(), points, first[model])
        self._last = (X, partition.copy()) if P == 1 else None
        return AssignSums(Moments(counts, first), squares)


def _squared_lengths(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("kd,kd->k", vectors, vectors)
