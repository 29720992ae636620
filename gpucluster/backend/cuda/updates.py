"""The solvers' updates on a device, with no transfer and no wait."""

from typing import Any

import numpy as np

from gpucluster.backend import states, updates
from gpucluster.backend.cuda.programs import (
    LONGEST_GRID_SIDE,
    NULL,
    WARP,
    Program,
    ceil_div,
    dense,
    floor_power_of_two,
)
from gpucluster.backend.formulas import whiten_by_halves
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
from gpucluster.backend.states import Descent, Mixtures, Moving, Progress, Smoothing, Stopping

MOST_THREADS = 256
VALUES_PER_THREAD = 4
VALUES_PER_BLOCK = 1 << 13  # of a model's centres: with more, several blocks move them
SCALES_BYTES, MOVES_BYTES = 24, 24
LARGEST_WHITENED = 128  # by one block; a larger matrix is halved until its parts are this small

_SHARED = "RUNNING", "CONVERGED", "SPENT", "LEAST_REMAINDER", "LEAST_WEIGHT", "OUTLYING_SPREAD"
_RIDGES = "FIRST_RIDGE", "RIDGE_GROWTH"
UPDATES = Program.of(
    "updates.cu",
    np.float64,
    MOST_THREADS=MOST_THREADS,
    SCALES_BYTES=SCALES_BYTES,
    MOVES_BYTES=MOVES_BYTES,
    **{name: getattr(states, name) for name in _SHARED + _RIDGES},
)
_NO_JUDGING = (*[NULL] * 8, np.int64(0), np.float64(0), *[NULL] * 3)


def _launch(xp: Any, name: str, grid: tuple[int, ...], n_values: int, *arguments: Any) -> None:
    """Launch with a block that suits the `n_values` that it has to work through."""
    threads = min(MOST_THREADS, WARP * ceil_div(n_values, WARP * VALUES_PER_THREAD))
    UPDATES.kernel(xp, name)(grid, (threads,), arguments)


def _doubles(xp: Any, *arrays: Array | None) -> list[Array]:
    return [dense(xp, array, np.float64) for array in arrays]


def whiten(xp: Any, covariances: Array, least_pivots: Array) -> Array:
    d = covariances.shape[-1]
    if d > LARGEST_WHITENED:
        return whiten_by_halves(xp, lambda *part: whiten(xp, *part), covariances, least_pivots)
    whiteners = xp.empty(covariances.shape, np.float64)
    if count := whiteners.size // d**2:
        given = _doubles(xp, covariances, xp.broadcast_to(least_pivots, covariances.shape[:-1]))
        _launch(xp, "whiten", (count,), d * d, *given, np.int32(d), whiteners)
    return whiteners


def move(xp: Any, before: Descent, sums: AssignSums | FuzzySums, rule: Moving) -> Descent:
    centres, moments = before.centres, sums.moments
    P, K, d = centres.points.shape
    errors = (None, sums.objective) if isinstance(sums, FuzzySums) else (sums.squares, None)
    gains = sums.gains if isinstance(sums, ReseedingSums) else None
    gained = (None, None) if gains is None else (gains.counts, gains.first)
    out = xp.empty((P, K, d), np.float64), xp.empty((P, K), np.bool_), xp.empty((P, 2), np.int32)
    lanes = min(WARP, floor_power_of_two(d))
    n_blocks = min(
        ceil_div(K * d, VALUES_PER_BLOCK), ceil_div(K * lanes, MOST_THREADS), LONGEST_GRID_SIDE
    )
    parts = xp.empty((P, n_blocks, MOVES_BYTES), np.uint8) if n_blocks > 1 else NULL
    state = dense(xp, centres.active, np.bool_), dense(xp, before.status, np.int32)
    squares, objective = _doubles(xp, *errors)
    scales = dense(xp, before.scales, np.float64)
    stopping = np.int64(rule.stopping.max_iter), np.float64(rule.stopping.tol), scales
    _launch(
        xp,
        "move",
        (P, n_blocks),
        K * d,
        dense(xp, centres.points, np.float64),
        *state,
        *_doubles(xp, moments.counts, moments.first, *gained),
        *(squares, objective),
        *map(np.int32, (K, d, lanes)),
        *stopping,
        dense(xp, rule.offset, np.float64),
        *(np.float64(rule.eps), np.bool_(rule.unit)),
        parts,
        *out,
    )
    if n_blocks > 1:
        given = parts, np.int32(n_blocks), *state, objective, np.int32(K), *stopping
        _launch(xp, "finish_move", (P,), K, *given, *out[1:])
    return Descent(centres.at(*out[:2]), out[2], before.scales)


def factor(xp: Any, mixtures: Mixtures, status: Array | None) -> Gaussians:
    (P, K, d), covariances = mixtures.means.shape, mixtures.covariances
    full = covariances.ndim == 4
    if full and d > LARGEST_WHITENED:
        return updates.factor(xp, mixtures, status, lambda *whole: whiten(xp, *whole))
    log_norms, whiteners = xp.empty((P, K), np.float64), xp.empty(covariances.shape, np.float64)
    active = xp.empty((P, K), np.bool_)
    given = *_doubles(xp, mixtures.weights, covariances), dense(xp, status, np.int32)
    shape = np.int32(K), np.int32(d), np.bool_(full)
    _launch(xp, "factor", (P * K,), d ** (1 + full), *given, *shape, log_norms, whiteners, active)
    return Gaussians(log_norms, mixtures.means, whiteners, active, mixtures.masks)


def maximise(
    xp: Any, centres: Centres, moments: Moments, rule: Smoothing, judging: tuple = _NO_JUDGING
) -> Mixtures:
    assert moments.second is not None
    P, K, d = centres.points.shape
    size = d ** (moments.second.ndim - 2)
    n_blocks = 1 if rule.isotropic else min(ceil_div(size, MOST_THREADS), LONGEST_GRID_SIDE)
    out = [xp.empty(shape, np.float64) for shape in ((P, K), (P, K, d), moments.second.shape)]
    _launch(
        xp,
        "maximise",
        (P, n_blocks),
        K * size // n_blocks,
        dense(xp, centres.points, np.float64),
        dense(xp, centres.active, np.bool_),
        *_doubles(xp, moments.counts, moments.first, moments.second),
        *map(np.int32, (K, d, size)),
        dense(xp, rule.floor, np.float64),
        *map(np.float64, (rule.rounding, rule.shrinkage)),
        *map(np.bool_, (rule.shared, rule.isotropic)),
        xp.empty((P, n_blocks, K, SCALES_BYTES), np.uint8),
        xp.empty((P, size), np.float64),
        *out,
        *judging,
    )
    return Mixtures(out[0], out[1], out[2], centres.masks)


def improve(
    xp: Any, before: Progress, sums: GaussianSums, rule: Smoothing, stopping: Stopping
) -> Progress:
    assert sums.moments is not None
    old, P = before.mixtures, len(before)
    out = xp.empty(P, np.float64), xp.empty(P, np.float64), xp.empty((P, 2), np.int32)
    judging = (
        *_doubles(xp, old.weights, old.covariances, before.log_likelihood, before.entropy),
        dense(xp, before.status, np.int32),
        *_doubles(xp, sums.log_likelihood, sums.entropy, sums.weight),
        np.int64(stopping.max_iter),
        np.float64(stopping.tol),
        *out,
    )
    return Progress(
        maximise(xp, Centres(old.means, None, old.masks), sums.moments, rule, judging), *out
    )
