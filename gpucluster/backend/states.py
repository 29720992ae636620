"""What a solver carries from step to step, and the rules by which a backend updates it.

An update judges each model where its arrays are, and leaves a finished one as it is. So the host
may take further steps before it looks at the status, and the result is the same.
"""

from dataclasses import dataclass

from gpucluster.backend.records import Array, Centres, Population

STEPS, PHASE = 0, 1
"""The columns of a ``(P, 2)`` int32 status. None in its place means that no step was taken."""
RUNNING, CONVERGED, SPENT = range(3)
"""The phases. A model is spent after its last allowed step."""
NEVER = -1.0
"""The tolerance that no step meets."""

LEAST_REMAINDER = 1e-6  # of its weight: more than rounding leaves of a cluster that loses all
LEAST_WEIGHT = 1e-30  # a component that has lost all its rows still holds its slot
OUTLYING_SPREAD = 100  # in variance, over the geometric mean of all components
FIRST_RIDGE, RIDGE_GROWTH = 2.0**-48, 16  # parts of each variance, for an indefinite covariance


@dataclass(frozen=True, eq=False)
class Descent(Population):
    """Centres on their way to a minimum."""

    centres: Centres  # a model that is not running has no active slot, so passes may skip it
    status: Array | None = None
    scales: Array | None = None  # (P,): a factor on each model's tolerance, for a Lloyd step

    @property
    def converged(self) -> Array:
        assert self.status is not None
        return self.status[:, PHASE] == CONVERGED


@dataclass(frozen=True, eq=False)
class Mixtures(Population):
    weights: Array  # (P, K); 0 marks an unused slot
    means: Array  # (P, K, d)
    covariances: Array  # (P, K, d, d) or (P, K, d); positive definite in unused slots too
    masks: Array | None = None  # (P, N) bool, the rows each model sees

    @property
    def active(self) -> Array:
        return self.weights > 0


@dataclass(frozen=True, eq=False)
class Progress(Population):
    """Mixtures after an EM step, with that step's scores: those of the mixtures before it."""

    mixtures: Mixtures
    log_likelihood: Array = None  # (P,) mean per row; None before the first step
    entropy: Array = None  # (P,) mean per row
    status: Array | None = None


@dataclass(frozen=True)
class Stopping:
    max_iter: int
    tol: float = NEVER


@dataclass(frozen=True, eq=False)
class Moving:
    """How centres move to the means of their rows.

    A Lloyd step converges when its squared moves add up to at most the tolerance, or none is
    more than rounding. A fuzzy step converges when its moves lower the objective by at most
    that share of it.
    """

    stopping: Stopping
    offset: Array  # (d,) float64: the rows are rounded about it
    eps: float  # of the rows' dtype
    unit: bool = False  # each mean is scaled to length 1; at the origin, its centre stays


@dataclass(frozen=True, eq=False)
class Smoothing:
    """How the M-step turns moments into covariances."""

    floor: Array  # (d,) float64, added to every variance
    rounding: float  # the relative error of the moments
    shrinkage: float = 0.0  # the weight of imaginary rows that have the pooled covariance
    shared: bool = False  # one covariance for all components
    isotropic: bool = False  # one variance for all features
