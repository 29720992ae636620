"""GeneticKMeans' encoding: a genome is k centres, and every child is improved by k-means.

The crossover and the culling of clones are after HG-means (Gribel and Vidal 2019). The mutation
moves a centre from where it is least useful to where the error is high, as breathing k-means
does (Fritzke 2020).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from gpucluster.backend.memory import spans
from gpucluster.backend.records import Centres, Population
from gpucluster.backend.threads import one_blas_thread
from gpucluster.backend.updates import TINY
from gpucluster.data import Rows
from gpucluster.search.evolution import Encoding, Scored
from gpucluster.search.selection import tournament
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import lloyd
from gpucluster.solvers.starts.seeding import kmeans_plus_plus

MUTATION_RATE = 0.35
BATCH_VALUES = 1 << 16


@dataclass(frozen=True, eq=False)
class Centroids(Population):
    """Centres, with the size and error that each cluster had when it was last evaluated."""

    points: np.ndarray  # (P, k, d)
    counts: np.ndarray  # (P, k)
    squares: np.ndarray  # (P, k)


class CentroidEncoding(Encoding[Centroids]):
    def __init__(self, rows: Rows, n_clusters: int, size: int, schedule: Schedule) -> None:
        self.rows, self.n_clusters, self.size, self.schedule = rows, n_clusters, size, schedule

    def initial(self, rng: np.random.Generator) -> Centroids:
        sizes = np.full(self.size, self.n_clusters)
        seeds = kmeans_plus_plus(self.rows, sizes, rng, clock=self.schedule.clock)
        unknown = np.zeros((self.size, self.n_clusters))
        return Centroids(self.rows.backend.download(seeds.points), unknown, unknown)

    def evaluate(self, genomes: Centroids) -> Scored[Centroids]:
        centres = Centres(genomes.points, np.ones(genomes.counts.shape, bool))
        # An empty cluster is the least useful, so mutation moves it.
        centres = lloyd(self.rows, centres, self.schedule, reseed=False).state
        sums = self.rows.assign(centres)
        improved = Centroids(centres.points, sums.moments.counts, sums.squares)
        improved = improved.map(self.rows.backend.download)
        return Scored(improved.squares.sum(axis=1), improved)

    def breed(self, population: Scored[Centroids], rng: np.random.Generator) -> Centroids:
        mothers, fathers = tournament(population.costs, (self.size + 1) // 2 * 2, rng).reshape(
            2, -1
        )
        with one_blas_thread():
            children = _crossover(population.genomes[mothers], population.genomes[fathers], rng)
            mutants = (rng.random(len(children)) < MUTATION_RATE) | np.tile(mothers == fathers, 2)
            if mutants.any():
                children.points[mutants] = _relocate(children[mutants], rng)
        return children

    def survive(
        self, population: Scored[Centroids], children: Scored[Centroids]
    ) -> Scored[Centroids]:
        ranked = population.joined(children).best(2 * self.size)
        rounding = 8 * np.finfo(self.rows.dtype).eps * ranked.costs
        distinct = np.diff(ranked.costs, prepend=-np.inf) > rounding
        return ranked[np.flatnonzero(distinct)[: self.size]]


def _crossover(mothers: Centroids, fathers: Centroids, rng: np.random.Generator) -> Centroids:
    """Pair the parents' centres, and give one of each pair to either of two children."""
    partners = _partners(mothers.points, fathers.points)
    n_couples, k = partners.shape
    maternal = np.arange(partners.size).reshape(n_couples, k)
    paternal = partners.size + maternal[:, :1] + partners
    swapped = rng.random(partners.shape) < 0.5
    picks = np.where([swapped, ~swapped], paternal, maternal).reshape(-1, k)

    def inherit(*both: np.ndarray) -> np.ndarray:
        return np.concatenate(both).reshape(-1, *both[0].shape[2:]).take(picks, axis=0)

    return mothers.map(inherit, fathers)


def _partners(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Pair centres that are each other's nearest, and the rest at the least total distance."""
    left, right = _distance_factors(ours, theirs)
    partners = np.concatenate([table.argmin(axis=2) for _, table in _tables(left, right)])
    suitors = np.concatenate([table.argmin(axis=2) for _, table in _tables(right, left)])
    each, slots = np.arange(len(ours))[:, None], np.arange(ours.shape[1])
    ours_single, theirs_single = suitors[each, partners] != slots, partners[each, suitors] != slots
    for couple in np.flatnonzero(ours_single.sum(axis=1)):
        single, free = ours_single[couple].nonzero()[0], theirs_single[couple].nonzero()[0]
        distances = np.sqrt(abs(left[couple, single] @ right[couple, free].T))
        partners[couple, single] = free[linear_sum_assignment(distances)[1]]
    return partners


def _relocate(genomes: Centroids, rng: np.random.Generator) -> np.ndarray:
    """Return the centres, with one that is cheap to lose moved into a cluster of high error."""
    n_genomes, _, n_features = genomes.points.shape
    each = np.arange(n_genomes)
    losses = _merge_costs(genomes.points, genomes.counts)
    lost, split = _near_the_least(losses, rng), _near_the_least(-genomes.squares, rng)
    counts = genomes.counts[each, split]
    spreads = np.sqrt(genomes.squares[each, split] / np.where(counts > 0, counts, 1) / n_features)
    points = genomes.points.copy()
    jitter = 0.5 * spreads[:, None] * rng.standard_normal((n_genomes, n_features))
    points[each, lost] = points[each, split] + jitter
    return points


def _merge_costs(points: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return by how much the error grows if a cluster joins its best partner (Ward's cost)."""
    reciprocals, slots = 1 / np.maximum(counts, TINY), np.arange(counts.shape[1])
    least = np.empty(counts.shape)
    for some, costs in _tables(*_distance_factors(points, points)):
        costs /= reciprocals[some, None] + reciprocals[some, :, None]
        costs[:, slots, slots] = np.inf
        least[some] = costs.min(axis=1)
    return least


def _distance_factors(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two ``(P, k, d + 2)`` arrays, whose rows' products are the squared distances.

    Their rounding may mislead a child, but no result.
    """
    middles = np.einsum("pkd->pd", ours)[:, None] / ours.shape[1]
    a, b = ours - middles, theirs - middles
    a_norms, b_norms = (np.einsum("pkd,pkd->pk", x, x)[..., None] for x in (a, b))
    ones = np.ones_like(a_norms)
    return np.dstack([-2 * a, a_norms, ones]), np.dstack([b, ones, b_norms])


def _tables(left: np.ndarray, right: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield a few genomes at a time, with their ``(k, k)`` products, which stay in the cache."""
    columns = np.ascontiguousarray(right.swapaxes(1, 2))
    for some in spans(len(left), left.shape[1] ** 2, BATCH_VALUES):
        yield some, left[some] @ columns[some]


def _near_the_least(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a position in each row, with odds that fall as one over its value's rank."""
    ranks = ((values.shape[1] + 1) ** rng.random(len(values))).astype(int) - 1
    return np.argsort(values, axis=1, kind="stable")[np.arange(len(values)), ranks]
