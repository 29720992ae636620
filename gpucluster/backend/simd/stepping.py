"""Turn the records of an update into the arguments of its kernel, and run it."""

import numpy as np

from gpucluster.backend.records import (
    Array,
    AssignSums,
    Centres,
    FuzzySums,
    Gaussians,
    GaussianSums,
    Moments,
)
from gpucluster.backend.simd import updates
from gpucluster.backend.simd.schedule import run_spans
from gpucluster.backend.states import (
    PHASE,
    Descent,
    Mixtures,
    Moving,
    Progress,
    Smoothing,
    Stopping,
)
from gpucluster.backend.tensor import TensorBackend
from gpucluster.backend.updates import reseeded, whiten_with_ridge

WORK_PER_VALUE = 40
"""What an update spends on a value of a model, in the multiply-adds that passes are counted in."""

_FLOAT64 = np.dtype(np.float64)
_NO_VALUES, _NO_TABLE, _NO_STATUS = np.empty(0), np.empty((0, 0)), np.empty((0, 2), np.int32)
_NO_JUDGING = (0, 0.0, *[_NO_VALUES] * 4, _NO_TABLE, _NO_STATUS)


def _lines(array: Array, shape: tuple[int, ...]) -> Array:
    """Return `array` with contiguous float64 lines. Kernels check no bounds, so this does."""
    if array.shape != shape:
        raise ValueError(f"An update expected an array of shape {shape}, but got {array.shape}.")
    if array.dtype is _FLOAT64 and array.strides[-1] == 8:
        return array
    return np.ascontiguousarray(array, _FLOAT64)


def _started(status: Array | None, n_models: int) -> Array:
    return np.zeros((n_models, 2), np.int32) if status is None else status.astype(np.int32, "C")


class CompiledUpdates(TensorBackend):
    n_threads: int | None

    def move(self, before: Descent, sums: AssignSums | FuzzySums, rule: Moving) -> Descent:
        centres, moments, stopping = before.centres, reseeded(sums), rule.stopping
        shape = P, K, d = centres.points.shape
        if isinstance(sums, FuzzySums):
            errors = _NO_TABLE, _lines(sums.objective, (P,))
        else:
            errors = _lines(sums.squares, (P, K)), _NO_VALUES
        moved, active, status = np.empty(shape), centres.active.copy(), _started(before.status, P)
        given = updates.Move(
            K,
            d,
            int(stopping.max_iter),
            float(stopping.tol),
            rule.eps,
            int(rule.unit),
            rule.offset,
            _lines(centres.points, shape),
            _lines(moments.counts, active.shape),
            _lines(moments.first, shape),
            *errors,
            _NO_VALUES if before.scales is None else _lines(before.scales, (P,)),
            moved,
            active,
            status,
        )
        run_spans(updates.move, (), given, P, WORK_PER_VALUE * moved.size, self.n_threads)
        return Descent(centres.at(moved, active), status, before.scales)

    def factor(self, mixtures: Mixtures, status: Array | None = None) -> Gaussians:
        if status is not None and np.count_nonzero(status[:, PHASE]):
            return super().factor(mixtures, status)  # solvers on the host retire such models
        covariances, (P, K, d) = mixtures.covariances, mixtures.means.shape
        if covariances.ndim == 3:
            whiteners, variances = np.empty((P, K, d)), _lines(covariances, (P, K, d)).ravel()
        else:
            whiteners = whiten_with_ridge(np, self.whiten, covariances)
            whiteners, variances = _lines(whiteners, (P, K, d, d)), _NO_VALUES
        weights, log_norms = _lines(mixtures.weights, (P, K)).ravel(), np.empty((P, K))
        given = updates.Normalise(
            d, whiteners[0, 0].size, weights, variances, whiteners.ravel(), log_norms.ravel()
        )
        run_spans(updates.normalise, (), given, P * K, 0, self.n_threads)
        return Gaussians(log_norms, mixtures.means, whiteners, mixtures.active, mixtures.masks)

    def maximise(self, centres: Centres, moments: Moments, rule: Smoothing) -> Mixtures:
        return self._maximise(centres, moments, rule, _NO_JUDGING)

    def improve(
        self, before: Progress, sums: GaussianSums, rule: Smoothing, stopping: Stopping
    ) -> Progress:
        if before.status is not None and np.count_nonzero(before.status[:, PHASE]):
            return super().improve(before, sums, rule, stopping)
        assert sums.moments is not None
        old, P = before.mixtures, len(sums.weight)
        scores, status = np.empty((2, P)), _started(before.status, P)
        earlier = _NO_VALUES if before.status is None else _lines(before.log_likelihood, (P,))
        totals = (_lines(each, (P,)) for each in (sums.weight, sums.log_likelihood, sums.entropy))
        judging = int(stopping.max_iter), float(stopping.tol), earlier, *totals, scores, status
        centres = Centres(old.means, old.active, old.masks)
        mixtures = self._maximise(centres, sums.moments, rule, judging)
        return Progress(mixtures, scores[0], scores[1], status)

    def _maximise(
        self, centres: Centres, moments: Moments, rule: Smoothing, judging: tuple
    ) -> Mixtures:
        assert moments.second is not None
        shape = P, K, d = centres.points.shape
        size = d ** (moments.second.ndim - 2)
        weights, means = np.empty((P, K)), np.empty(shape)
        covariances = np.empty(moments.second.shape)
        given = updates.Maximise(
            K,
            d,
            size,
            float(rule.rounding),
            float(rule.shrinkage),
            int(rule.shared),
            int(rule.isotropic),
            _lines(rule.floor, (d,)),
            _lines(centres.points, shape),
            np.ascontiguousarray(centres.active, bool),
            _lines(moments.counts, centres.active.shape),
            _lines(moments.first, shape),
            _lines(moments.second.reshape(P, K, -1), (P, K, size)),
            weights,
            means,
            covariances.ravel(),
            *judging,
        )
        run_spans(updates.maximise, (), given, P, WORK_PER_VALUE * covariances.size, self.n_threads)
        return Mixtures(weights, means, covariances, centres.masks)
