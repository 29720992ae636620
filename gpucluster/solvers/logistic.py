"""L2-penalised logistic regression of each row's nearest centre, by Newton's method.

A class scores ``coefficients @ [x - rows.offset, 1]``. The objective is scikit-learn's with
C = 1: the weighted log loss, plus half the squared slopes.
"""

import operator
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from gpucluster.backend.records import Array, Centres, Population, Sums
from gpucluster.data import Chunk, Rows
from gpucluster.solvers.iteration import Run, Schedule, iterate

LEAST_EXPONENT = -100.0  # products of smaller probabilities would be slow subnormal numbers
DAMPING = 1e-12
SUFFICIENT_FALL = 1e-4
BACKTRACK = 0.25
LONGEST_STEP = 64.0  # in times the objective that a step may promise to gain
WORKING_COPIES = 6


@dataclass(frozen=True, eq=False)
class Derivatives(Sums):
    loss: Array  # (P,)
    gradient: Array  # (P, K, d + 1)
    curvature: Array  # what `Link.curvature` returns


class Link(ABC):
    """How ``(P, K, n)`` scores become probabilities, and what is penalised."""

    coupled: bool
    """Whether the classes are one problem, or one problem each."""

    @abstractmethod
    def log_probabilities(self, xp: Any, scores: Array) -> Array: ...

    @abstractmethod
    def losses(self, xp: Any, scores: Array, log_p: Array, truth: Array) -> Array:
        """Return each row's loss as ``(P, n)``, given the one-hot `truth`."""

    @abstractmethod
    def penalty(self, offset: np.ndarray, n_classes: int) -> np.ndarray:
        """Return the matrix R for which a class adds |R coefficients|^2 / 2 to the objective."""

    @abstractmethod
    def curvature(self, xp: Any, p: Array, weights: Array, design: Array) -> Array:
        """Return the sums over rows that the Hessian is made of."""

    @abstractmethod
    def hessians(self, xp: Any, curvature: Array, ridge: Array) -> Array:
        """Return the Hessian of each problem, given the penalty's for one class."""


class Multinomial(Link):
    """Softmax, with free intercepts."""

    coupled = True

    def log_probabilities(self, xp: Any, scores: Array) -> Array:
        relative = scores - scores.max(axis=1, keepdims=True)
        return relative - xp.log(_exp(xp, relative).sum(axis=1, keepdims=True))

    def losses(self, xp: Any, scores: Array, log_p: Array, truth: Array) -> Array:
        return -(truth * log_p).sum(axis=1)

    def penalty(self, offset: np.ndarray, n_classes: int) -> np.ndarray:
        # Two classes are a binary regression, whose one slope they split between them.
        return np.eye(len(offset), len(offset) + 1) * (2**0.5 if n_classes == 2 else 1)

    def curvature(self, xp: Any, p: Array, weights: Array, design: Array) -> Array:
        weighted = (xp.sqrt(weights) * p)[:, :, None] * design
        flat = weighted.reshape(len(p), -1, len(weights))
        return (flat @ flat.swapaxes(1, 2)).reshape(weighted.shape[:3] + weighted.shape[1:3])

    def hessians(self, xp: Any, curvature: Array, ridge: Array) -> Array:
        # Block (j, k) is -sum p_j p_k x x'. Block (k, k) has 1 - p_k, the sum of the other p_j.
        n_models, n_classes, width = curvature.shape[:3]
        same_class = xp.eye(n_classes, dtype=bool)[:, None, :, None]
        between = curvature * ~same_class
        within = between.sum(axis=3, keepdims=True) + ridge[:, None]
        return xp.where(same_class, within, -between).reshape(n_models, n_classes * width, -1)


class OneVersusRest(Link):
    """A binary regression for each class. As in liblinear, the intercept at x = 0 is penalised."""

    coupled = False

    def log_probabilities(self, xp: Any, scores: Array) -> Array:
        return xp.minimum(scores, 0) - xp.log1p(_exp(xp, -abs(scores)))

    def losses(self, xp: Any, scores: Array, log_p: Array, truth: Array) -> Array:
        return (~truth * scores - log_p).sum(axis=1)

    def penalty(self, offset: np.ndarray, n_classes: int) -> np.ndarray:
        root = np.eye(len(offset) + 1)
        root[-1, :-1] = -offset
        return root

    def curvature(self, xp: Any, p: Array, weights: Array, design: Array) -> Array:
        spread = (weights * p * (1 - p))[:, :, None] * design
        return (spread.reshape(-1, len(weights)) @ design.T).reshape(*spread.shape[:3], -1)

    def hessians(self, xp: Any, curvature: Array, ridge: Array) -> Array:
        return curvature + ridge


LINKS = {"multinomial": Multinomial(), "ovr": OneVersusRest()}


@dataclass(frozen=True, eq=False)
class Descent(Population):
    centres: Centres  # they define the classes, and have no unused slot
    coefficients: Array  # (P, K, d + 1), the best so far
    objective: Array  # (P,), there
    step: Array  # (P, K, d + 1), to try next
    promise: Array  # (P,): the fall that the gradient predicts for that step


def require_memory(rows: Rows, link: Link, n_models: int, n_classes: int, remedy: str) -> None:
    """Refuse a population whose Hessians do not fit in memory."""
    n_values = n_models * n_classes ** (1 + link.coupled) * (rows.n_features + 1) ** 2
    purpose = f"Logistic regression of {n_classes} classes on {rows.n_features} columns"
    rows.backend.require(WORKING_COPIES * 8 * n_values, purpose, remedy)


def log_probabilities(tile: Chunk, link: Link, coefficients: Array) -> Array:
    """Return each row's log probability of each class, as ``(P, K, n)``."""
    scores = tile.backend.upload(coefficients) @ _design(tile)
    return link.log_probabilities(tile.backend.xp, scores)


def logistic_regression(
    rows: Rows, centres: Centres, link: Link, start: Array, schedule: Schedule
) -> Run[Descent]:
    """Descend from the coefficients `start`, with one pass for each step tried.

    A model is done when a step promises at most the share ``schedule.tol`` of its objective.
    """
    xp, row_weight = rows.xp, rows.summary.row_weight
    root = link.penalty(rows.offset.astype(np.float64), start.shape[1])
    root = rows.backend.upload(root * row_weight**0.5)
    ridge = root.T @ root

    def step(before: Descent) -> tuple[Descent, Array | None]:
        trial = before.coefficients + before.step
        sums = rows.reduce(partial(_derivatives, link, before.centres, trial))
        penalised = trial @ root.T
        objective = sums.loss + 0.5 * (penalised * penalised).sum(axis=(1, 2))
        gradient = sums.gradient + penalised @ root
        newton = -_solve(xp, link.hessians(xp, sums.curvature, ridge), gradient, row_weight)
        promise = -(gradient * newton).sum(axis=(1, 2))
        # Where rows are confidently wrong there is no curvature, and Newton's step is huge.
        length = 1 / xp.maximum(promise / (LONGEST_STEP * (objective + row_weight)), 1)
        taken = objective <= before.objective - SUFFICIENT_FALL * before.promise
        after = Descent(
            before.centres,
            xp.where(taken[:, None, None], trial, before.coefficients),
            xp.where(taken, objective, before.objective),
            xp.where(taken[:, None, None], length[:, None, None] * newton, BACKTRACK * before.step),
            xp.where(taken, length * promise, BACKTRACK * before.promise),
        )
        if schedule.tol is None:
            return after, None
        return after, after.promise <= schedule.tol * (after.objective + row_weight)

    zeros = np.zeros(len(centres))
    first = Descent(centres, start, zeros + np.inf, np.zeros(start.shape), zeros)
    return iterate(rows.backend, first.map(rows.backend.upload), step, schedule)


def _exp(xp: Any, exponents: Array) -> Array:
    return xp.exp(xp.maximum(exponents, LEAST_EXPONENT))


def _design(tile: Chunk) -> Array:
    """Return the centred rows and a constant, as float64 ``(d + 1, n)``."""
    design = tile.backend.xp.ones((tile.block.X.shape[1] + 1, len(tile)))
    design[:-1] = tile.block.X.T
    return design


def _derivatives(link: Link, centres: Centres, coefficients: Array, chunk: Chunk) -> Derivatives:
    xp, coefficients = chunk.backend.xp, chunk.backend.upload(coefficients)
    classes = xp.arange(coefficients.shape[1], dtype=np.int32)[:, None]

    def of_tile(tile: Chunk) -> Derivatives:
        design, weights = _design(tile), tile.weights.astype(np.float64)
        truth = tile.assign_rows(centres).labels[:, None] == classes
        scores = coefficients @ design
        log_p = link.log_probabilities(xp, scores)
        p = _exp(xp, log_p)
        return Derivatives(
            (link.losses(xp, scores, log_p, truth) * weights).sum(axis=1),
            (weights * (p - truth)) @ design.T,
            link.curvature(xp, p, weights, design),
        )

    return reduce(operator.add, map(of_tile, chunk.tiles(2 * coefficients.size)))


def _solve(xp: Any, hessian: Array, gradient: Array, row_weight: float) -> Array:
    """Multiply the gradient by the inverse Hessian.

    Damping deals with the flat directions: a shift of all softmax intercepts, or an empty class.
    """
    scales = xp.sqrt(hessian.diagonal(axis1=-2, axis2=-1) + DAMPING * row_weight)
    scaled = hessian / (scales[..., :, None] * scales[..., None, :])
    scaled = xp.where(xp.eye(scales.shape[-1], dtype=bool), 1 + DAMPING, scaled)
    solution = xp.linalg.solve(scaled, (gradient.reshape(scales.shape) / scales)[..., None])
    return (solution[..., 0] / scales).reshape(gradient.shape)
