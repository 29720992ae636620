"""The solvers' updates as kernels. `backend.updates` has their formulas.

Each is one build for every dtype, width and rule. Inputs are float64 but for flags and status,
may have any strides but the last, and are empty where they do not apply.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from gpucluster.backend.simd.cholesky import Span
from gpucluster.backend.simd.compiler import StagedArray
from gpucluster.backend.simd.frame import Scratch
from gpucluster.backend.simd.lanes import exp2, log2, totals
from gpucluster.backend.simd.staging import (
    BYTE,
    FLOAT64,
    INT64,
    Operand,
    Pointer,
    Value,
    Variable,
    blocks,
    filled,
    loop,
    maximum,
    minimum,
    sqrt,
    when,
    where,
)
from gpucluster.backend.states import (
    CONVERGED,
    LEAST_WEIGHT,
    OUTLYING_SPREAD,
    PHASE,
    RUNNING,
    SPENT,
    STEPS,
)
from gpucluster.backend.updates import TINY

LANES = 4


class Move(NamedTuple):
    n_slots: Any
    d: Any
    max_iter: Any
    tol: Any
    eps: Any
    unit: Any
    offset: Any  # (d,)
    points: Any  # (P, K, d)
    counts: Any  # (P, K)
    first: Any  # (P, K, d)
    squares: Any  # (P, K), after an assign pass
    objective: Any  # (P,), after a fuzzy pass
    scales: Any  # (P,), of the tolerance
    moved: Any  # (P, K, d) out
    active: Any  # (P, K) bool, in and out
    status: Any  # (P, 2) int32, in and out


class Maximise(NamedTuple):
    n_slots: Any
    d: Any
    size: Any  # of a covariance: d, or d * d
    rounding: Any
    shrinkage: Any
    shared: Any
    isotropic: Any
    floor: Any  # (d,)
    points: Any  # (P, K, d)
    active: Any  # (P, K) bool
    counts: Any  # (P, K)
    first: Any  # (P, K, d)
    second: Any  # (P, K, size)
    weights: Any  # (P, K) out
    means: Any  # (P, K, d) out
    covariances: Any  # (P * K * size,) out
    # The rest is for a step of EM, in which every model is running.
    max_iter: Any
    tol: Any
    earlier: Any  # (P,) the mean log-likelihood of the step before
    weight: Any  # (P,)
    log_likelihood: Any  # (P,)
    entropy: Any  # (P,)
    scores: Any  # (2, P) out: those two, for each unit of weight
    status: Any  # (P, 2) int32, in and out


class Normalise(NamedTuple):
    """Arrays are flat, over all slots of all models."""

    d: Any
    size: Any  # of a whitener
    weights: Any
    variances: Any  # to make diagonal whiteners from
    whiteners: Any  # in, or with variances out
    log_norms: Any  # out


def _at(array: StagedArray, *indices: Operand) -> Pointer:
    offset = sum(stride * i for stride, i in zip(array.byte_strides, indices, strict=False))
    return Pointer((Pointer(array.address, BYTE) + offset).address, array.kind)


def _real(number: float = 0.0) -> Variable:
    return Variable(Value(FLOAT64(number)))


def _runs(count: Value) -> Iterator[tuple[Operand, int]]:
    return blocks(0, count, (LANES, 1))


class _Squares:
    """A sum of squares, over the runs of `_runs`."""

    def __init__(self) -> None:
        self._parts = {lanes: Variable(filled(FLOAT64, 0, lanes)) for lanes in (LANES, 1)}

    def add(self, run: Value) -> None:
        self._parts[run.type.count].add(run, run)

    @property
    def total(self) -> Value:
        return totals([self._parts[LANES]])[0] + self._parts[1][0]


def _sum(values: Pointer, count: Value) -> Value:
    total = _real()
    for i in loop(0, count):
        total.add(values[i])
    return total


def _count_step(status: Pointer, converged: Value, max_iter: Value) -> None:
    status[STEPS] = steps = status[STEPS].astype(INT64) + 1
    with when(steps >= max_iter):
        status[PHASE] = SPENT
    with when(converged):
        status[PHASE] = CONVERGED


def move(_: tuple, buffer: StagedArray, models: Span, given: Move) -> Value:
    for model in loop(models.first, models.stop):
        status, active = _at(given.status, model), _at(given.active, model)
        for k in loop(0, given.n_slots):
            with when((status[PHASE].equals(RUNNING) & _moves(given, model, k)).equals(0)):
                _at(given.moved, model, k).copy_from(_at(given.points, model, k), given.d)
        with when(status[PHASE].equals(RUNNING)):
            _count_step(status, _move_model(given, model), given.max_iter)
        with when(status[PHASE] > RUNNING):
            active.clear(given.n_slots)
    return Value(INT64(0))


def _moves(given: Move, model: Value, k: Value) -> Value:
    return (_at(given.active, model)[k] > 0) & (_at(given.counts, model)[k] > 0)


def _move_model(given: Move, model: Value) -> Value:
    """Move the centres that have rows, and tell whether the model has converged."""
    counts, fuzzy = _at(given.counts, model), given.objective.size > 0
    total_moves, gain, n_real, objective = _real(), _real(), Variable(0), _real()
    with when(fuzzy):
        objective.set(_at(given.objective, model)[0])
    spread = Variable(objective / maximum(_sum(counts, given.n_slots), TINY))
    for k in loop(0, given.n_slots):
        with when(_moves(given, model, k)):
            point, moved = _at(given.points, model, k), _at(given.moved, model, k)
            first, count = _at(given.first, model, k), maximum(counts[k], TINY)
            moves, length, centred, raw = (_Squares() for _ in range(4))
            for j, lanes in _runs(given.d):
                old, shift = point.load(j, lanes), first.load(j, lanes) / count
                moved[j] = old + shift
                moves.add(shift)
                length.add(old + shift)
                centred.add(old - given.offset.load(j, lanes))
                raw.add(old)
            square = Variable(moves.total)
            with when(given.unit > 0):
                square.set(0)
                norm = sqrt(length.total)
                for j in loop(0, given.d):
                    moved[j] = where(norm > 0, moved[j] / norm, point[j])
                    square.add(moved[j] - point[j], moved[j] - point[j])
            with when(fuzzy.equals(0)):
                spread.set(_at(given.squares, model)[k] / count)
            noise = (centred.total + spread) * (given.eps * given.eps * 4) + raw.total * 2.0**-104
            total_moves.add(square)
            with when(square > noise):
                n_real.add(1)
                gain.add(counts[k], square)
    limit = Variable(given.tol)
    with when(given.scales.size > 0):
        limit.set(given.tol * _at(given.scales, model)[0])
    settled = (total_moves <= limit) | n_real.equals(0)
    return (given.tol >= 0) & where(fuzzy, gain <= given.tol * objective, settled)


def maximise(_: tuple, buffer: StagedArray, models: Span, given: Maximise) -> Value:
    scratch = Scratch(buffer)
    roots, pooled = scratch.take(FLOAT64, given.d), scratch.take(FLOAT64, given.size)
    taming = scratch.take(FLOAT64, given.n_slots)
    with when(scratch.suffices):
        for model in loop(models.first, models.stop):
            step = _MStep(given, model)
            for k in loop(0, given.n_slots):
                step.scatter(k, roots)
                taming[k] = 1
            pooled.clear(given.size)
            with when((given.shrinkage > 0) & given.shared.equals(0)):
                step.tame(taming)
            with when((given.shrinkage > 0) | (given.shared > 0)):
                step.pool(taming, pooled)
            for k in loop(0, given.n_slots):
                step.smooth(k, pooled)
            with when(given.status.size > 0):
                step.judge()
    return scratch.needed


class _MStep:
    """The stages of one model's M-step. Its covariances first hold the scatter about the means."""

    def __init__(self, given: Maximise, model: Value) -> None:
        self.given, self.model, self.counts = given, model, _at(given.counts, model)
        self.total = maximum(_sum(self.counts, given.n_slots), TINY)
        self.stride = where(given.size > given.d, given.d + 1, 1)  # along the diagonal

    def entries(self, k: Value) -> Pointer:
        return self.given.covariances + (self.model * self.given.n_slots + k) * self.given.size

    def scatter(self, k: Value, roots: Pointer) -> None:
        given, model, count, out = self.given, self.model, self.counts[k], self.entries(k)
        share, second = maximum(count / self.total, LEAST_WEIGHT), _at(given.second, model, k)
        _at(given.weights, model)[k] = where(_at(given.active, model)[k] > 0, share, 0)
        root = sqrt(count)
        for j in loop(0, given.d):
            shift = _at(given.first, model, k)[j] / maximum(count, TINY)
            _at(given.means, model, k)[j] = _at(given.points, model, k)[j] + shift
            roots[j] = shift * root
        for i in loop(0, given.d):
            with when(given.size > given.d):
                for j, lanes in _runs(given.d):
                    at = i * given.d + j
                    out[at] = second.load(at, lanes) - roots.load(j, lanes) * roots[i]
            square = roots[i] * roots[i]
            variance = second[i * self.stride] - square
            out[i * self.stride] = maximum(variance + given.rounding * (variance + square), 0)

    def tame(self, taming: Pointer) -> None:
        given, least, typical = self.given, _real(math.inf), _real()
        for j in loop(0, given.d):
            least.set(minimum(given.floor[j], least))
        for k in loop(0, given.n_slots):
            spread = _real()
            for j in loop(0, given.d):
                spread.add(self.entries(k)[j * self.stride], least / given.floor[j])
            spread.set(spread / given.d.astype(FLOAT64) / maximum(self.counts[k], TINY))
            taming[k] = log2(least + spread)
            typical.add(self.counts[k], taming[k])
        for k in loop(0, given.n_slots):
            taming[k] = exp2(
                minimum(typical / self.total + math.log2(OUTLYING_SPREAD) - taming[k], 0)
            )

    def pool(self, taming: Pointer, pooled: Pointer) -> None:
        for k in loop(0, self.given.n_slots):
            for at, lanes in _runs(self.given.size):
                pooled.add(at, self.entries(k).load(at, lanes) * taming[k])

    def smooth(self, k: Value, pooled: Pointer) -> None:
        given, out, shared = self.given, self.entries(k), self.given.shared > 0
        own = where(shared, 0, 1 / maximum(self.counts[k] + given.shrinkage, TINY))
        common = where(shared, 1, given.shrinkage * own) / self.total
        for at, lanes in _runs(given.size):
            out[at] = out.load(at, lanes) * own + pooled.load(at, lanes) * common
        trace = _real()
        for j in loop(0, given.d):
            out.add(j * self.stride, given.floor[j])
            trace.add(out[j * self.stride])
        with when(given.isotropic > 0):
            for j in loop(0, given.d):
                out[j * self.stride] = trace / given.d.astype(FLOAT64)

    def judge(self) -> None:
        given, model = self.given, self.model
        weight, change = maximum(_at(given.weight, model)[0], TINY), _real(math.inf)
        for line, sums in enumerate((given.log_likelihood, given.entropy)):
            _at(given.scores, line)[model] = _at(sums, model)[0] / weight
        with when(given.earlier.size > 0):
            change.set(given.scores[model] - _at(given.earlier, model)[0])
        converged = (change < given.tol) & (-change < given.tol)
        _count_step(_at(given.status, model), converged, given.max_iter)


def normalise(_: tuple, buffer: StagedArray, slots: Span, given: Normalise) -> Value:
    stride = where(given.size > given.d, given.d + 1, 1)
    for slot in loop(slots.first, slots.stop):
        whitener, weight = given.whiteners + slot * given.size, given.weights[slot]
        bits = Variable(log2(where(weight > 0, maximum(weight, TINY), 1)))
        for j in loop(0, given.d):
            with when(given.variances.size > 0):
                whitener[j] = 1 / sqrt(given.variances[slot * given.d + j])
            bits.add(log2(whitener[j * stride]))
        constant = given.d.astype(FLOAT64) * (math.log(2 * math.pi) / 2)
        given.log_norms[slot] = bits * math.log(2) - constant
    return Value(INT64(0))
