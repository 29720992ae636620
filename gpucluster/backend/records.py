"""What goes into a pass and what comes out of it.

Shapes use P for models, K for the cluster slots of a model, n for rows and d for features.
Parameters and sums are float64 whatever the dtype of the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeAlias

Array: TypeAlias = Any
"""A NumPy or a CuPy array."""

Scatter: TypeAlias = Literal["diagonal", "full"]
"""Which second moments to sum: ``(P, K, d)`` squares or ``(P, K, d, d)`` outer products."""

PassName: TypeAlias = Literal["assign", "gaussian", "fuzzy"]


@dataclass(frozen=True, eq=False)
class Record:
    """A bundle of arrays. A field may also be another record, or None."""

    def map(self, function: Callable[..., Array], *others: Self) -> Self:
        """Apply `function` to each array, beside the matching arrays of `others`."""
        fields = []
        for name, value in vars(self).items():
            if value is not None:
                beside = [getattr(other, name) for other in others] if others else ()
                nested = isinstance(value, Record)
                value = value.map(function, *beside) if nested else function(value, *beside)
            fields.append(value)
        return type(self)(*fields)


@dataclass(frozen=True, eq=False)
class Population(Record):
    """A record whose arrays all have the model as their first axis."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, models: slice | Array) -> Self:
        return self.map(lambda array: array[models])


@dataclass(frozen=True, eq=False)
class Sums(Population):
    """The result of a pass. The sums over two sets of rows add up to those over both."""

    def __add__(self, other: Self) -> Self:
        return self.map(lambda mine, theirs: mine + theirs, other)


@dataclass(frozen=True, eq=False)
class Block(Record):
    """Centred rows in the backend's memory: at least one, and finite but for missing values."""

    X: Array  # (n, d) float32 or float64, C-contiguous
    weights: Array | None = None  # (n,) as X, contiguous, not negative; None weighs each row 1


@dataclass(frozen=True, eq=False)
class Centres(Population):
    """Models that are sets of centres. Each has at least one active slot, at any position."""

    points: Array  # (P, K, d); finite in unused slots too
    active: Array  # (P, K) bool
    masks: Array | None = None  # (P, n) bool, the rows each model sums over; any strides
    anchors: Array | None = None  # (P, K, d), assign pass: see `AssignSums.distances`
    cutoffs: Array | None = None  # (P,), fuzzy pass: only rows that cost less are summed
    ranges: Array | None = None
    """``(P, 2)`` int64: the first row of the block that each model sees, and the one after its
    last. They serve the assign pass over dense, complete rows, in place of masks."""

    def at(self, points: Array, active: Array) -> "Centres":
        return Centres(points, active, self.masks, self.anchors, self.cutoffs, self.ranges)


@dataclass(frozen=True, eq=False)
class Gaussians(Population):
    """Mixtures as a pass reads them: log(weight * density) = log_norm - |(x - mean) W|^2 / 2."""

    log_norms: Array  # (P, K); finite in unused slots too, as are means and whiteners
    means: Array  # (P, K, d)
    whiteners: Array  # W: (P, K, d, d) upper triangular, or (P, K, d) for its diagonal alone
    active: Array  # (P, K) bool
    masks: Array | None = None  # (P, n) bool, the rows each model sums over; any strides

    @property
    def scatter(self) -> Scatter:
        return "full" if self.whiteners.ndim == 4 else "diagonal"


@dataclass(frozen=True, eq=False)
class Moments(Sums):
    """Moments of z = x - centre, where r is a row's weight times its membership of the cluster.

    They are taken about the current centre, so they do not cancel when clusters lie far from
    the origin. An unused slot holds zeros.
    """

    counts: Array  # (P, K): sum r
    first: Array  # (P, K, d): sum r z
    second: Array | None = None  # (P, K, d): sum r z^2, or (P, K, d, d): sum r z z'


@dataclass(frozen=True, eq=False)
class AssignSums(Sums):
    """Each row belongs wholly to its nearest active centre; a tie goes to the first."""

    moments: Moments
    squares: Array  # (P, K): sum r |z|^2
    distances: Array | None = None  # (P, K): sum r |x - anchor|, if there are anchors


@dataclass(frozen=True, eq=False)
class ReseedingSums(AssignSums):
    """With what each cluster gains or loses as the empty ones take far rows from the others."""

    gains: Moments | None = None


@dataclass(frozen=True, eq=False)
class GaussianSums(Sums):
    """Each row counts by its responsibilities p."""

    log_likelihood: Array  # (P,): sum w log density
    entropy: Array  # (P,): -sum w p log p
    weight: Array  # (P,): sum w over the rows the model sees
    moments: Moments | None = None


@dataclass(frozen=True, eq=False)
class FuzzySums(Sums):
    """Each row counts by u^m, with memberships u proportional to |z|^(-2 / (m - 1)).

    A row on one or more centres belongs to them alone, in equal parts.
    """

    objective: Array  # (P,): sum w cost, where a row's cost is sum_k u^m |z|^2
    weight: Array  # (P,): sum w over the rows that pass the mask and the cutoff
    moments: Moments


@dataclass(frozen=True, eq=False)
class RowScores(Population):
    """How each model sees each row. Weights, masks and cutoffs play no part.

    With ranges, a model's line has its own rows, and then zeros up to the longest range.
    """

    labels: Array  # (P, n) int32: the best slot
    costs: Array  # (P, n) as X: squared distance, minus log density, or fuzzy cost
