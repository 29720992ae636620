"""Compare a backend's passes and updates with the float64 reference, on made-up rows and models."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from gpucluster.backend.interface import Backend
from gpucluster.backend.records import (
    Array,
    Block,
    Centres,
    FuzzySums,
    Gaussians,
    GaussianSums,
    Moments,
    Record,
    ReseedingSums,
)
from gpucluster.backend.states import Descent, Mixtures, Moving, Progress, Smoothing, Stopping
from gpucluster.backend.tensor import TensorBackend

TOLERANCES = {"float32": 2e-4, "float64": 1e-10}
FUZZIFIER = 1.7


@dataclass(frozen=True)
class Shape:
    n_rows: int
    n_features: int
    n_models: int
    n_slots: int
    separation: float = 0.0
    """Between the two groups of rows, in every feature. Each has a spread of 1."""


@dataclass(frozen=True, eq=False)
class Whitened(Record):
    whiteners: Array


@dataclass(frozen=True, eq=False)
class MadeSums(Record):
    """What an update is given: moments that no pass has rounded, and a step already taken."""

    moments: Moments  # with full second moments
    variances: Array  # their diagonals
    gains: Moments  # by reseeding
    squares: Array  # (P, K)
    weights: Array  # (P, K)
    totals: Array  # (P,)
    floor: Array  # (d,)
    status: Array

    @classmethod
    def draw(cls, covariances: np.ndarray, active: np.ndarray, rng: np.random.Generator) -> Self:
        P, K, d, _ = covariances.shape
        counts = rng.uniform(1, 50, (P, K)) * active
        counts[-1, -1] = 0  # an empty cluster
        # The first model hardly moves, and each has a component so wide that it must be tamed.
        shifts = rng.normal(size=(P, K, d)) * np.where(np.arange(P), 1, 1e-3)[:, None, None]
        spreads = covariances * np.where(np.arange(K) == K - 2, 1e9, 1)[:, None, None]
        second = counts[..., None, None] * (spreads + shifts[..., None] * shifts[..., None, :])
        variances = second.diagonal(axis1=-2, axis2=-1).copy()
        status = np.array([[model % 3, 0] for model in range(P)], np.int32)
        gained = np.zeros((P, K))
        gained[-1, -2:] = -counts[-1, -2], counts[-1, -2]  # which takes the only row of another
        return cls(
            Moments(counts, counts[..., None] * shifts, second),
            variances,
            Moments(gained, gained[..., None] * shifts[:, ::-1]),
            variances.sum(axis=2) / 1e9,
            active / active.sum(axis=1, keepdims=True),
            1.0 + np.arange(P),
            rng.uniform(0.01, 0.1, d),
            status,
        )


@dataclass(frozen=True, eq=False)
class Problem(Record):
    """Weighted rows and masked models of mixed sizes: the inputs of every pass and update."""

    block: Block
    centres: Centres
    full: Gaussians
    diagonal: Gaussians
    covariances: Array
    least_pivots: Array
    made: MadeSums

    @classmethod
    def draw(cls, shape: Shape, dtype: DTypeLike) -> Self:
        rng = np.random.default_rng(0)
        n, d, P, K = shape.n_rows, shape.n_features, shape.n_models, shape.n_slots

        def near_groups(spread: float, *size: int) -> np.ndarray:
            # On a grid, short distances are exact in float32, so rounding decides no label.
            sides = np.arange(size[-1])[:, None] % 2 - 0.5
            return (
                np.round(32 * spread * rng.normal(size=(*size, d))) / 32 + shape.separation * sides
            )

        block = Block(near_groups(1, n).astype(dtype), (rng.integers(0, 8, n) / 3).astype(dtype))
        # Slots differ less as d grows, so that they go on sharing rows.
        unlike = d**-0.5
        points, masks = near_groups(2 * unlike, P, K), rng.random((P, n)) < 0.8
        active = rng.random((P, K)) < np.linspace(1, 0.2, P)[:, None]
        active[:, -2:] = True  # a slot for each group
        anchors = points + 0.5
        centres = Centres(points, active, masks, anchors, _cutoffs(block, Centres(points, active)))

        scales = np.exp(0.3 * unlike * rng.normal(size=(P, K, d)))
        upper = np.triu(0.3 / d * rng.normal(size=(P, K, d, d)), 1) + scales[..., None] * np.eye(d)
        full = Gaussians(rng.normal(size=(P, K)), points, upper, active, masks)
        covariances = upper.swapaxes(-1, -2) @ upper
        least_pivots = np.full((P, K, d), 1e-9)
        diagonal, made = replace(full, whiteners=scales), MadeSums.draw(covariances, active, rng)
        return cls(block, centres, full, diagonal, covariances, least_pivots, made)


def _cutoffs(block: Block, centres: Centres) -> np.ndarray:
    """Return fuzzy cutoffs in the widest gap among each model's middle costs, clear of rounding."""
    costs = TensorBackend().fuzzy_rows(block, centres, FUZZIFIER).costs.astype(np.float64)
    levels = np.quantile(costs, np.linspace(0.5, 0.9, 9), axis=1, method="lower")
    above = np.where(costs > levels[..., None], costs, 2 * levels[..., None] + 1).min(axis=-1)
    widest = (above - levels).argmax(axis=0), np.arange(len(costs))
    return (levels + above)[widest] / 2


def _move(on: Backend, p: Problem, fuzzy: bool = False, unit: bool = False) -> Record:
    made, centres = p.made, Centres(p.centres.points, p.centres.active)
    rule = Moving(Stopping(3, tol=0.5), made.floor, 1e-7, unit)
    sums: Any = ReseedingSums(made.moments, made.squares, gains=None if unit else made.gains)
    if fuzzy:
        sums = FuzzySums(made.totals, made.totals, made.moments)
    return on.move(Descent(centres, made.status, made.totals), sums, rule)


def _mixtures(p: Problem, full: bool) -> Mixtures:
    covariances = p.covariances if full else p.diagonal.whiteners
    return Mixtures(p.made.weights, p.centres.points, covariances)


def _improve(on: Backend, p: Problem, full: bool, **options: Any) -> Record:
    made = p.made
    moments = made.moments if full else replace(made.moments, second=made.variances)
    # Each mean log-likelihood is 1, which is the first model's earlier one alone.
    sums = GaussianSums(made.totals, made.totals, made.totals, moments)
    before = Progress(_mixtures(p, full), made.totals, made.totals, made.status)
    return on.improve(before, sums, Smoothing(made.floor, 1e-3, **options), Stopping(3, tol=0.5))


PASSES: dict[str, Callable[[Backend, Problem], Any]] = {
    "assign": lambda on, p: on.assign(p.block, p.centres),
    "assign, diagonal scatter": lambda on, p: on.assign(p.block, p.centres, "diagonal"),
    "assign, full scatter": lambda on, p: on.assign(p.block, p.centres, "full"),
    "assign, rows": lambda on, p: on.assign_rows(p.block, p.centres),
    "gaussian, diagonal": lambda on, p: on.gaussian(p.block, p.diagonal),
    "gaussian, diagonal, rows": lambda on, p: on.gaussian_rows(p.block, p.diagonal),
    "gaussian, full": lambda on, p: on.gaussian(p.block, p.full),
    "gaussian, full, rows": lambda on, p: on.gaussian_rows(p.block, p.full),
    "gaussian, full, score only": lambda on, p: on.gaussian(p.block, p.full, moments=False),
    "fuzzy": lambda on, p: on.fuzzy(p.block, p.centres, FUZZIFIER),
    "fuzzy, rows": lambda on, p: on.fuzzy_rows(p.block, p.centres, FUZZIFIER),
    "whiten": lambda on, p: Whitened(on.whiten(p.covariances, p.least_pivots)),
    "move, Lloyd": lambda on, p: _move(on, p),
    "move, unit length": lambda on, p: _move(on, p, unit=True),
    "move, fuzzy": lambda on, p: _move(on, p, fuzzy=True),
    "factor, full": lambda on, p: on.factor(_mixtures(p, True)),
    "factor, diagonal": lambda on, p: on.factor(_mixtures(p, False)),
    "M-step, full": lambda on, p: _improve(on, p, True, shrinkage=3.0),
    "M-step, tied": lambda on, p: _improve(on, p, True, shared=True),
    "M-step, diagonal": lambda on, p: _improve(on, p, False),
    "M-step, spherical": lambda on, p: _improve(on, p, False, shrinkage=3.0, isotropic=True),
}


def run_pass(backend: Backend, name: str, problem: Problem) -> Record:
    """Run one of `PASSES` on a problem on the host, and bring its result back."""
    with backend.activate():
        return PASSES[name](backend, problem.map(backend.upload)).map(backend.download)


def pass_error(backend: Backend, name: str, problem: Problem) -> float:
    """Return the largest relative error in one of `PASSES`; infinity if it gives a NaN."""
    exact = replace(problem, block=problem.block.map(lambda array: array.astype(np.float64)))
    expected = run_pass(TensorBackend(), name, exact)
    errors = []

    def compare(wanted: np.ndarray, found: np.ndarray | None) -> None:
        if found is None or found.shape != wanted.shape:
            errors.append(np.inf)
        elif wanted.dtype.kind in "bi":
            errors.append(np.mean(found != wanted))
        else:  # against the size of one slot's entries, or of one row's cost
            size = np.abs(wanted).max(axis=tuple(range(2, wanted.ndim)), keepdims=True)
            errors.append(np.max(np.abs(found - wanted) / (1 + size)))

    expected.map(compare, run_pass(backend, name, problem))
    return float(np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf))
