"""One solver step of a population, beside one step of one model in the fastest peer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpucluster.backend import Backend
from gpucluster.backend.records import Centres
from gpucluster.data import open_rows
from gpucluster.solvers.covariance import FULL, CovarianceRule
from gpucluster.solvers.em import em, from_partition
from gpucluster.solvers.fuzzy import fuzzy_cmeans
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import lloyd
from gpucluster.solvers.starts.seeding import kmeans_plus_plus

from . import WIDTHS, Cell, peers, seconds

ONE_STEP = Schedule(max_iter=1, tol=0.0)
FIXED_COSTS_MATTER = 5e-3
"""A shorter step is timed without the start of its run, as the peers' steps are."""
AGREEMENT = 0.02
"""How far a peer's step may end from ours, as a share of its length. Near ties move a few rows."""


@dataclass(frozen=True)
class Measured:
    step: float  # seconds for each model
    pass_alone: float | None  # of which in the pass
    flops: float | None  # of the pass


class Method(ABC):
    """A population, ready to step."""

    title: str
    large_rows = {2: 100_000, 8: 100_000, 16: 50_000, 32: 25_000, 128: 10_000}
    """By width: as many as keep the slowest cells to seconds."""

    def __init__(self, backend: Backend, cell: Cell, X: np.ndarray, n_models: int) -> None:
        self.backend, self.cell, self.X, self.n_models = backend, cell, X, n_models
        self.rows = open_rows(X, None, backend)
        self.points = cell.starts(X, n_models)
        active = np.ones((n_models, cell.k), bool)
        self.centres = Centres(self.points.astype(np.float64), active).map(backend.upload)

    @abstractmethod
    def step(self) -> tuple[Any, ...]:
        """Return the parameters after one step."""

    @abstractmethod
    def time_peers(self, budget: float) -> Iterator[peers.Timed]:
        """Time the first model's step in other libraries."""

    def before(self) -> tuple[Any, ...]:
        return (self.centres.points,)

    def bare_pass(self, n_models: int) -> tuple[Callable[[], Any], float] | None:
        """Return the first models' pass alone, and its multiply-adds for each row and cluster."""
        return None

    def several_steps(self) -> tuple[Callable[[], Any], int] | None:
        """Return a run in which no model finishes early, and its number of steps."""
        return None

    def measure(self, budget: float) -> Measured:
        def finished(function: Callable[[], Any]) -> float:
            if self.backend.on_device:  # it is done when a later result arrives
                flag = self.centres.active[:1, :1]
                return seconds(lambda: (function(), self.backend.download(flag)), budget)
            return seconds(function, budget)

        step = finished(self.step)
        if step < FIXED_COSTS_MATTER and (longer := self.several_steps()):
            step = (finished(longer[0]) - step) / (longer[1] - 1)
        step /= self.n_models
        # A few models are enough to show the rate of a pass that takes seconds.
        n_models = self.n_models if step * self.n_models < 1 else min(self.n_models, 16)
        bare = self.bare_pass(n_models)
        if bare is None:
            return Measured(step, None, None)
        alone = min(step, finished(bare[0]) / n_models)
        return Measured(step, alone, 2 * bare[1] * self.cell.n * self.cell.k / alone)

    def checked_peers(self, budget: float) -> list[peers.Timed]:
        """Return the peers' times, once their results are seen to be ours."""
        ours = [self.backend.download(each[0]) for each in self.step()]
        starts = [self.backend.download(each[0]) for each in self.before()]
        timed = list(self.time_peers(budget))
        for peer in timed:
            for theirs, mine, start in zip(peer.result, ours, starts, strict=False):
                rounding = 100 * np.finfo(self.X.dtype).eps * np.linalg.norm(mine)
                allowed = AGREEMENT * np.linalg.norm(mine - start) + rounding
                if not np.linalg.norm(theirs - mine) <= allowed:
                    raise AssertionError(
                        f"{peer.name} takes another {self.title} step: {self.cell}"
                    )
        return timed


class KMeans(Method):
    title = "k-means"
    large_rows = dict.fromkeys(WIDTHS, 100_000)

    def step(self) -> tuple[Any, ...]:
        return (lloyd(self.rows, self.centres, ONE_STEP).state.points,)

    def several_steps(self) -> tuple[Callable[[], Any], int] | None:
        # scikit-learn's step is the first, in which no cluster is empty, so none is reseeded here.
        run = partial(lloyd, self.rows, self.centres, reseed=False)
        n_steps = int(run(Schedule(10, tol=0.0)).n_iter.min())
        return (partial(run, Schedule(n_steps, tol=0.0)), n_steps) if n_steps > 2 else None

    def bare_pass(self, n_models: int) -> tuple[Callable[[], Any], float]:
        centres = self.centres[:n_models]
        return lambda: self.rows.assign(centres), self.cell.d

    def time_peers(self, budget: float) -> Iterator[peers.Timed]:
        return peers.kmeans(self.X, self.points[0], budget, self.backend.on_device)


class FullEM(Method):
    """Starts from the partition by the nearest of k random rows."""

    title = "full-covariance EM"
    REG_COVAR = 0.1  # in the small cells, clusters have fewer rows than columns

    def __init__(self, backend: Backend, cell: Cell, X: np.ndarray, n_models: int) -> None:
        super().__init__(backend, cell, X, n_models)
        self.rule = CovarianceRule.for_rows(self.rows, FULL, self.REG_COVAR)
        self.mixtures = from_partition(self.rows, self.centres, self.rule)

    def before(self) -> tuple[Any, ...]:
        return self.mixtures.means, self.mixtures.covariances

    def step(self) -> tuple[Any, ...]:
        after = em(self.rows, self.mixtures, self.rule, ONE_STEP).state.mixtures
        return after.means, after.covariances

    def bare_pass(self, n_models: int) -> tuple[Callable[[], Any], float]:
        gaussians, d = self.backend.factor(self.mixtures[:n_models]), self.cell.d
        return lambda: self.rows.gaussian(gaussians), d * (d + 3) / 2

    def time_peers(self, budget: float) -> Iterator[peers.Timed]:
        first = self.mixtures[:1].map(self.backend.download)
        start = [first.weights[0], first.means[0], first.covariances[0]]
        return peers.em(self.X, start, self.REG_COVAR, budget)


class Fuzzy(Method):
    title = "fuzzy c-means"
    M = 2.0

    def step(self) -> tuple[Any, ...]:
        return (fuzzy_cmeans(self.rows, self.centres, self.M, ONE_STEP).state.points,)

    def bare_pass(self, n_models: int) -> tuple[Callable[[], Any], float]:
        centres = self.centres[:n_models]
        return lambda: self.rows.fuzzy(centres, self.M), 2 * self.cell.d

    def time_peers(self, budget: float) -> Iterator[peers.Timed]:
        return peers.fuzzy(self.X, self.points[0], self.M, budget)


class Seeding(Method):
    """The whole of greedy k-means++. Its draws are random, so no result is compared."""

    title = "k-means++ seeding"
    large_rows = dict.fromkeys(WIDTHS, 25_000)  # from 32,768 on, ours would draw from a sample

    def step(self) -> tuple[Any, ...]:
        sizes = np.full(self.n_models, self.cell.k)
        return (kmeans_plus_plus(self.rows, sizes, np.random.default_rng(0)).points,)

    def time_peers(self, budget: float) -> Iterator[peers.Timed]:
        return peers.seeding(self.X, self.cell.k, budget)


METHODS: dict[str, type[Method]] = {
    "kmeans": KMeans,
    "em": FullEM,
    "fuzzy": Fuzzy,
    "seeding": Seeding,
}
