"""Look at rows through their neighbour graph, in as many ways as it takes to see their groups."""

from dataclasses import dataclass

import numpy as np

from gpucluster.autocluster.dips import has_valley
from gpucluster.autocluster.graph import FAR, Graph
from gpucluster.autocluster.metric import (
    central_rows,
    is_round,
    pooled_covariance,
    whitener_of,
)
from gpucluster.autocluster.stability import LIKELY, MANY_GROUPS, MARGIN, MOST_ERROR, SURE, Halves
from gpucluster.autocluster.surrogates import Surrogate, blended, shuffled
from gpucluster.backend import Backend
from gpucluster.backend.records import Array
from gpucluster.backend.threads import one_blas_thread
from gpucluster.data.chunk import product
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.sphere import directions

HUBS = 1 / 3  # the hubness past which distances mislead
MOST_RESHAPINGS = 3
N_SHAPING_HALVES = 4


@dataclass(frozen=True, eq=False)
class Looks:
    backend: Backend
    X: Array  # the rows, in the scales of their columns and centred on their median
    steps: np.ndarray | None  # of the columns' grids, in those scales; None if no metric is fitted
    clock: Clock
    rng: np.random.Generator
    verbose: bool

    def first(self) -> Halves:
        """Partition the graph of the rows, and take a second look if the evidence is weak."""
        clock = self.clock.part(0.5)
        halves = Halves.draw(Graph.of(self.backend, self.X), self.rng, clock, self.verbose)
        best = self._without_hubs(halves, clock)
        if best.may_be_underrated and not self.clock.expired:
            return halves.beside(self._by_chance(blended)) or best
        return best

    def reshaped(self, halves: Halves, *, believed: bool) -> Halves | None:
        """Return the halves in the metric of their own groups, if they are firmer in it.

        Slices of long groups already show which way is long, and better groups a better metric.
        Groups that are not yet `believed` must then show a valley too.
        """
        best, latest, merit = None, halves, halves.merit if believed else 0
        for _ in range(MOST_RESHAPINGS):
            other = self.in_metric_of(latest.labels[latest.best, :N_SHAPING_HALVES], latest)
            if other is None:
                break
            firmest = self.improves(other, merit) and (best is None or other.merit > best.merit)
            if firmest and (believed or self.has_valley(other)):
                best = other
            latest = other
        return best

    def in_metric_of(self, partitions: np.ndarray, halves: Halves) -> Halves | None:
        """Return halves in which these groups are round, unless they are so in the given ones."""
        if self.steps is None or self.clock.expired:
            return None
        with one_blas_thread():
            covariance = pooled_covariance(self.backend, self.X, partitions, self.steps)
            if is_round(covariance, halves.graph.whitener, len(self.X)):
                return None
            whitener = whitener_of(covariance)
        graph = Graph.of(self.backend, self.X, whitener)
        return Halves.draw(graph, self.rng, self.clock.part(0.3), self.verbose)

    def improves(self, other: Halves, merit: float) -> bool:
        """A metric fitted to n rows of d columns flatters them, by about d / n."""
        n, d = self.X.shape
        return other.clear and other.merit > merit + 2 * MOST_ERROR + d / n

    def has_valley(self, halves: Halves) -> bool:
        whitener = halves.graph.whitener
        X = self.X if whitener is None else product(self.backend, self.X, whitener)
        with one_blas_thread():
            return has_valley(self.backend, X, halves)

    def differs_from_shuffle(self, halves: Halves) -> bool:
        """Tell whether the groups are firmer than, or not as many as, with each column shuffled.

        Independent columns with long tails put a ray of rows along each axis, and rays recur.
        """
        other = self._by_chance(shuffled)
        as_many = abs(np.log(halves.n_groups / other.n_groups)) < np.log(2)
        return not as_many or halves.agreement > other.agreement + MARGIN

    def beats_blend(self, halves: Halves, blend: Surrogate = blended) -> bool:
        """Tell whether the groups are firmer than any about as many in a cloud of the same shape.

        Noise about a line or a sheet raises the rows' dimension, but tiles agree as without it.
        """
        other = self._by_chance(blend)
        as_many = abs(other.entropies - halves.entropies[halves.best]) < np.log(2)
        return halves.agreement > other.agreements[as_many].max(initial=-1) + MARGIN

    def _without_hubs(self, halves: Halves, clock: Clock) -> Halves:
        """Return the halves or, if hubs spoil their graph, those of the rows' directions.

        In many dimensions the rows nearest the centre are everyone's neighbours, and a broad group
        links to a tight one. Directions from the mean have no such hubs (Suzuki et al.), but long
        tails look like groups in them. So they need likely groups to improve on, or to be sure.
        And one strong factor gives them two poles, so a few groups need a valley, or to beat that.
        """
        if halves.graph.hubness < HUBS or clock.expired:
            return halves
        graph = Graph.of(self.backend, _directions_from_mean(self.backend, self.X))
        other = Halves.draw(graph, self.rng, clock, self.verbose)
        credible = halves.agreement >= LIKELY or other.agreement >= SURE
        if not (credible and other.clear and other.merit > halves.merit):
            return halves
        real = (
            other.n_groups >= MANY_GROUPS
            or self.has_valley(other)
            or self.beats_blend(other, _blended_directions)
        )
        return other if real else halves

    def _by_chance(self, surrogate: Surrogate) -> Halves:
        graph = Graph.of(self.backend, surrogate(self.backend, self.X, self.rng))
        return Halves.draw(graph, self.rng, self.clock.part(0.3), self.verbose, n_rounds=1)


def _blended_directions(backend: Backend, X: Array, rng: np.random.Generator) -> Array:
    return _directions_from_mean(backend, blended(backend, X, rng))


def _directions_from_mean(backend: Backend, X: Array) -> Array:
    """X is centred on its median. Rows that are `FAR` from that are left out of the mean."""
    X = X - X[backend.upload(central_rows(backend, X, FAR))].mean(axis=0)
    return directions(backend.xp, X, X)
