"""Turn the records of a pass into the arguments of its kernel, and its results into records."""

from typing import Any

import numpy as np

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
    RowScores,
)
from gpucluster.backend.simd import schedule
from gpucluster.backend.simd.frame import WIDEST_UNROLLED, Arguments, Layout, Variant

_DTYPES = {np.dtype(name): name for name in ("float32", "float64")}
_FLOAT64 = np.dtype(np.float64)
_NOTHING = {dtype: np.empty(0, dtype) for dtype in _DTYPES}
_NO_MASKS, _NO_LABELS = np.empty((0, 0), bool), np.empty(0, np.int32)
_NO_RANGES = np.empty((0, 3), np.int64)


def flat(name: str, array: Array | None, shape: tuple[int, ...], dtype: Any = _FLOAT64) -> Array:
    """Return `array` as a kernel reads it. Kernels check no bounds, so its shape must be right."""
    if array is None:
        return _NOTHING[dtype]
    return np.asarray(checked(name, array, shape), dtype).ravel()


def checked(name: str, array: Array, shape: tuple[int, ...]) -> Array:
    if array.shape != shape:
        raise ValueError(f"Expected {name} of shape {shape}, but got {array.shape}.")
    return array


def _variant(name: PassName, block: Block, models: Any, option: Any, by_row: bool) -> Variant:
    if block.X.dtype not in _DTYPES:
        raise TypeError(f"Rows must be float32 or float64, but these are {block.X.dtype}.")
    d = block.X.shape[1]
    fixed = name, _DTYPES[block.X.dtype], d if d <= WIDEST_UNROLLED else None, by_row
    if name == "assign":
        return Variant(*fixed, scatter=option, anchored=not by_row and models.anchors is not None)
    if name == "gaussian":
        return Variant(*fixed, scatter=models.scatter)
    return Variant(*fixed, quadratic=bool(option == 2))


def _arguments(
    variant: Variant, block: Block, models: Centres | Gaussians, option: Any
) -> Arguments:
    (n, d), (P, K), dtype = block.X.shape, models.active.shape, block.X.dtype
    anchors = whiteners = log_norms = cutoffs = _NOTHING[_FLOAT64]
    if isinstance(models, Gaussians):
        matrix = (d, d) if models.scatter == "full" else (d,)
        points = flat("means", models.means, (P, K, d))
        whiteners = flat("whiteners", models.whiteners, (P, K, *matrix))
        log_norms = flat("log_norms", models.log_norms, (P, K))
    else:
        points = flat("points", models.points, (P, K, d))
        anchors = flat("anchors", models.anchors, (P, K, d))
        cutoffs = flat("cutoffs", models.cutoffs, (P,))
    masks, ranges = _NO_MASKS, _NO_RANGES
    if (given := getattr(models, "ranges", None)) is not None:
        ranges = schedule.striped(checked("ranges", given, (P, 2)), n)
    if models.masks is not None and not variant.by_row:
        masks = np.asarray(checked("masks", models.masks, (P, n)), bool)
    return Arguments(
        n_rows=int(np.diff(ranges[:, :2]).max()) if len(ranges) else n,
        n_features=d,
        n_models=P,
        n_slots=K,
        n_summed=0 if variant.name == "gaussian" and option is False else K,
        stripe_rows=schedule.stripe_rows(n),
        tile_rows=schedule.tile_rows(variant, d),
        X=block.X.ravel(),
        weights=flat("weights", block.weights, (n,), dtype),
        masks=masks,
        ranges=ranges.ravel(),
        active=np.asarray(models.active, bool).ravel(),
        points=points,
        anchors=anchors,
        whiteners=whiteners,
        log_norms=log_norms,
        cutoffs=cutoffs,
        fuzzifier=float(option) if variant.name == "fuzzy" else 0.0,
        labels=_NO_LABELS,
        costs=_NOTHING[dtype],
    )


class Sweep:
    """A planned pass. `run` fills `sums` and `scores` from whatever the models' arrays then hold.

    `option` is what follows the models in the backend's method. A pass `by_row` has scores and no
    sums, and one that is `labelled` has labels beside its sums.
    """

    def __init__(
        self,
        name: PassName,
        block: Block,
        models: Any,
        option: Any,
        n_threads: int | None,
        *,
        by_row: bool = False,
        labelled: bool = False,
    ) -> None:
        variant = _variant(name, block, models, option, by_row)
        arguments = _arguments(variant, block, models, option)
        if by_row or labelled:
            shape = arguments.n_models, arguments.n_rows
            labels, costs = (
                np.zeros(shape, np.int32),
                np.zeros(shape if by_row else 0, variant.dtype),
            )
            self.scores = RowScores(labels, costs)
            arguments = arguments._replace(labels=labels.ravel(), costs=costs.ravel())
        layout = Layout(variant, arguments.n_summed, arguments.n_features)
        self.table = np.zeros((arguments.n_models, 0 if by_row else layout.size))
        self.sums: Any = None if by_row else _views(self.table, layout, variant, arguments)
        self.run = schedule.planned_pass(variant, arguments, self.table.ravel(), n_threads)


def _views(table: np.ndarray, layout: Layout, variant: Variant, arguments: Arguments) -> Any:
    """Return the sums that a kernel adds to the ``(P, layout.size)`` table."""
    P, K, d = arguments.n_models, arguments.n_summed, arguments.n_features

    def per_slot(start: int, rank: int = 0) -> Array:
        return table[:, start : start + K * d**rank].reshape((P, K) + (d,) * rank)

    rank = {None: 0, "diagonal": 1, "full": 2}[variant.scatter]
    second = per_slot(layout.second, rank) if rank else None
    moments = Moments(per_slot(layout.counts), per_slot(layout.first, 1), second)
    if variant.name == "assign":
        distances = per_slot(layout.distances) if variant.anchored else None
        return AssignSums(moments, per_slot(layout.squares), distances)
    if variant.name == "gaussian":
        return GaussianSums(table[:, 1], table[:, 2], table[:, 0], moments if K else None)
    return FuzzySums(table[:, 1], table[:, 0], moments)


class RepeatedSweep:
    """Copies models into the arrays of a planned pass, and plans anew when their layout changes."""

    def __init__(
        self, name: PassName, block: Block, offset: Array, option: Any, n_threads: int | None
    ) -> None:
        self._plan = lambda models: Sweep(name, block, models, option, n_threads)
        self._offset = offset
        self._held: Any = None

    def __call__(self, models: Any) -> Any:
        held = self._held
        if (
            held is None
            or held.active.shape != models.active.shape
            or held.masks is not models.masks
            or getattr(held, "ranges", None) is not getattr(models, "ranges", None)
        ):
            held = self._held = _blank_like(models)
            self._sweep = self._plan(held)
        held.active[...] = models.active
        if isinstance(models, Gaussians):
            np.subtract(models.means, self._offset, held.means)
            held.log_norms[...], held.whiteners[...] = models.log_norms, models.whiteners
        else:
            np.subtract(models.points, self._offset, held.points)
            if models.anchors is not None:
                np.subtract(models.anchors, self._offset, held.anchors)
            if models.cutoffs is not None:
                held.cutoffs[...] = models.cutoffs
        self._sweep.table.fill(0)
        self._sweep.run()
        return self._sweep.sums


def _blank_like(models: Centres | Gaussians) -> Centres | Gaussians:
    """Return room for such models, with the same masks."""
    room: dict[str, Any] = {
        name: array if array is None or name in ("masks", "ranges") else np.empty(array.shape)
        for name, array in vars(models).items()
    }
    return type(models)(**room | {"active": np.empty(models.active.shape, bool)})
