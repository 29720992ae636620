"""The solvers' updates as tensor operations: the reference for their compiled forms."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpucluster.backend.records import (
    Array,
    AssignSums,
    Centres,
    FuzzySums,
    Gaussians,
    GaussianSums,
    Moments,
    ReseedingSums,
)
from gpucluster.backend.states import (
    CONVERGED,
    FIRST_RIDGE,
    LEAST_REMAINDER,
    LEAST_WEIGHT,
    OUTLYING_SPREAD,
    PHASE,
    RIDGE_GROWTH,
    RUNNING,
    SPENT,
    STEPS,
    Descent,
    Mixtures,
    Moving,
    Progress,
    Smoothing,
    Stopping,
)

TINY = float(np.finfo(np.float64).tiny)  # stands in for a count of zero, under a sum of zero


def mean_shifts(xp: Any, moments: Moments) -> Array:
    """Return the ``(P, K, d)`` steps from the centres to their rows' means; zero if it has none."""
    return moments.first / xp.maximum(moments.counts, TINY)[..., None]


def reseeded(sums: AssignSums | FuzzySums) -> Moments:
    """Return the moments after the empty clusters have taken their rows, if they take any."""
    moments, gains = sums.moments, sums.gains if isinstance(sums, ReseedingSums) else None
    if gains is None:
        return moments
    counts = moments.counts + gains.counts
    kept = counts > LEAST_REMAINDER * moments.counts
    return Moments(counts * kept, (moments.first + gains.first) * kept[..., None])


def move(xp: Any, before: Descent, sums: AssignSums | FuzzySums, rule: Moving) -> Descent:
    centres, moments, tol = before.centres, reseeded(sums), rule.stopping.tol
    points, counts, status = (
        centres.points,
        moments.counts,
        _started(xp, before.status, len(before)),
    )
    moving = centres.active & (status[:, PHASE] == RUNNING)[:, None]
    shifts = mean_shifts(xp, moments)
    if rule.unit:
        lengths = xp.sqrt(_squared_lengths(xp, points + shifts))
        moving &= (lengths > 0) & (counts > 0)
        shifts = (points + shifts) / xp.where(moving, lengths, 1)[..., None] - points
    shifts = xp.where(moving[..., None], shifts, 0)

    converged = False
    if tol >= 0:
        moves = _squared_lengths(xp, shifts)
        if isinstance(sums, FuzzySums):
            spreads = (sums.objective / xp.maximum(counts.sum(axis=1), TINY))[:, None]
            real = moves > _rounding_moves(xp, points, spreads, rule)
            converged = (counts * moves * real).sum(axis=1) <= tol * sums.objective
        else:
            spreads = sums.squares / xp.where(counts > 0, counts, 1)
            real = moves > _rounding_moves(xp, points, spreads, rule)
            limits = tol if before.scales is None else tol * before.scales
            converged = (moves.sum(axis=1) <= limits) | ~real.any(axis=1)
    _count_step(xp, status, converged, rule.stopping)
    active = centres.active & (status[:, PHASE] == RUNNING)[:, None]
    return Descent(centres.at(points + shifts, active), status, before.scales)


def factor(
    xp: Any, mixtures: Mixtures, status: Array | None, whiten: Callable[[Array, Array], Array]
) -> Gaussians:
    covariances = mixtures.covariances
    if covariances.ndim == 3:
        whiteners = covariances**-0.5
    else:
        whiteners = whiten_with_ridge(xp, whiten, covariances)
    gaussians = from_whiteners(xp, mixtures.weights, mixtures.means, whiteners, mixtures.masks)
    if status is None:
        return gaussians
    return replace(gaussians, active=gaussians.active & (status[:, PHASE] == RUNNING)[:, None])


def whiten_with_ridge(
    xp: Any, whiten: Callable[[Array, Array], Array], covariances: Array
) -> Array:
    """Factor each C + r diag(C), with r = 0 or else the first ridge that makes it definite.

    A covariance of low rank has eigenvalues of zero, and rounding in its sums moves some below.
    Raising a negative pivot is no cure: rounding errors are divided by it, and each later pivot
    then squares them.
    """

    def attempt(matrices: Array) -> tuple[Array, Array]:
        least = relative_pivots(matrices)
        with np.errstate(all="ignore"):
            W = whiten(matrices, least)
            return W, (W.diagonal(axis1=-2, axis2=-1) ** 2 * least).max(axis=-1) < 0.5

    (whiteners, definite), ridge = attempt(covariances), FIRST_RIDGE
    while ridge <= 1 and not bool(definite.all()):
        again = (~definite).nonzero()
        ridged = covariances[again] * (1 + ridge * xp.eye(covariances.shape[-1]))
        whiteners[again], definite[again] = attempt(ridged)
        ridge *= RIDGE_GROWTH
    return whiteners


def relative_pivots(covariances: Array) -> Array:
    """Return the least pivots that still stand out from the rounding of each variance."""
    return 2.0**-52 * covariances.diagonal(axis1=-2, axis2=-1)


def from_whiteners(
    xp: Any, weights: Array, means: Array, whiteners: Array, masks: Array | None = None
) -> Gaussians:
    active = weights > 0
    diagonals = whiteners if whiteners.ndim == 3 else whiteners.diagonal(axis1=-2, axis2=-1)
    log_norms = xp.log(weights + ~active) + xp.einsum("pkd->pk", xp.log(diagonals))
    log_norms -= 0.5 * means.shape[-1] * math.log(2 * math.pi)
    return Gaussians(log_norms, means, whiteners, active, masks)


def maximise(xp: Any, centres: Centres, moments: Moments, rule: Smoothing) -> Mixtures:
    total = moments.counts.sum(axis=1, keepdims=True)
    weights = xp.maximum(moments.counts / xp.maximum(total, TINY), LEAST_WEIGHT)
    shifts = mean_shifts(xp, moments)
    covariances = _covariances(xp, moments, shifts, rule)
    return Mixtures(weights * centres.active, centres.points + shifts, covariances, centres.masks)


def improve(
    xp: Any, before: Progress, sums: GaussianSums, rule: Smoothing, stopping: Stopping
) -> Progress:
    assert sums.moments is not None
    old, weight = before.mixtures, xp.maximum(sums.weight, TINY)
    mixtures = maximise(xp, Centres(old.means, old.active), sums.moments, rule)
    after = Progress(mixtures, sums.log_likelihood / weight, sums.entropy / weight)
    status, converged = _started(xp, before.status, len(old)), False
    if before.status is not None:
        running = status[:, PHASE] == RUNNING
        # Transposed, every array has the model as its last axis, as `running` does.
        after = after.map(lambda new, kept: xp.where(running, new.T, kept.T).T, before)
        converged = abs(after.log_likelihood - before.log_likelihood) < stopping.tol
    _count_step(xp, status, converged, stopping)
    return replace(after, mixtures=replace(after.mixtures, masks=old.masks), status=status)


def _started(xp: Any, status: Array | None, n_models: int) -> Array:
    return xp.zeros((n_models, 2), np.int32) if status is None else status.copy()


def _count_step(xp: Any, status: Array, converged: Array | bool, stopping: Stopping) -> None:
    running = status[:, PHASE] == RUNNING
    status[:, STEPS] += running
    spent = SPENT * (status[:, STEPS] >= stopping.max_iter)
    status[:, PHASE] += running * xp.where(running & converged, CONVERGED, spent)


def _rounding_moves(xp: Any, points: Array, spreads: Array, rule: Moving) -> Array:
    """Bound the squared moves that rounding alone causes, given mean squared distances."""
    magnitudes = _squared_lengths(xp, points - rule.offset) + spreads
    return (2 * rule.eps) ** 2 * magnitudes + 2.0**-104 * _squared_lengths(xp, points)


def _squared_lengths(xp: Any, vectors: Array) -> Array:
    return xp.einsum("pkd,pkd->pk", vectors, vectors)


def _covariances(xp: Any, moments: Moments, shifts: Array, rule: Smoothing) -> Array:
    """Return covariances about the means, which lie `shifts` away from the moments' centres."""
    assert moments.second is not None
    full = moments.second.ndim == 4
    counts = moments.counts.reshape(moments.counts.shape + (1,) * (1 + full))
    scatter = xp.empty(moments.second.shape)
    variances = _diagonal(scatter)
    # Symmetric to the last bit, which first * shift' would not be.
    roots = shifts * xp.sqrt(moments.counts)[..., None]
    left, right = (roots[..., None], roots[..., None, :]) if full else (roots, roots)
    xp.subtract(moments.second, xp.multiply(left, right, out=scatter), out=scatter)
    # The subtraction leaves rounding errors in proportion to the moments. As much again on
    # the diagonal keeps them from deciding the density along directions that have no spread.
    variances[...] = xp.maximum(variances + rule.rounding * (variances + roots**2), 0)
    if rule.shared:
        scatter[...] = _pooled(xp, scatter, counts)
    else:
        if rule.shrinkage:
            taming = _taming(xp, variances, moments.counts, rule.floor).reshape(counts.shape)
            scatter += rule.shrinkage * _pooled(xp, scatter * taming, counts)
        scatter /= xp.maximum(counts + rule.shrinkage, TINY)
    variances += rule.floor
    if rule.isotropic:
        variances[...] = variances.mean(axis=-1, keepdims=True)
    return scatter


def _taming(xp: Any, variances: Array, counts: Array, floor: Array) -> Array:
    """Return factors that cut each component's spread to `OUTLYING_SPREAD` times the typical one.

    Otherwise a component of outliers would set the pooled covariance, and blur the rest.
    """
    least = floor.min()
    spreads = variances @ (least / floor / len(floor))
    logs = xp.log(least + spreads / xp.maximum(counts, TINY))
    excess = logs - _pooled(xp, counts * logs, counts) - math.log(OUTLYING_SPREAD)
    return xp.exp(-xp.maximum(excess, 0))


def _pooled(xp: Any, sums: Array, counts: Array) -> Array:
    """Return the mean per row over each model's components."""
    return sums.sum(axis=1, keepdims=True) / xp.maximum(counts.sum(axis=1, keepdims=True), TINY)


def _diagonal(entries: Array) -> Array:
    """Return a writable view of the variances in contiguous covariances."""
    if entries.ndim == 3:
        return entries
    return entries.reshape(*entries.shape[:2], -1)[..., :: entries.shape[-1] + 1]
