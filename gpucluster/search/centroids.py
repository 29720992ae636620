"""GeneticKMeans' encoding: a genome is k centres, and every child is improved by k-means.

The crossover and the culling of clones are after HG-means (Gribel and Vidal 2019). The mutation
moves a centre from where it is least useful to where the error is high, as breathing k-means
does (Fritzke 2020).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from gpucluster.backend.records import Centres, Population
from gpucluster.backend.simd.threads import one_blas_thread
from gpucluster.backend.tensor import spans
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
        mothers, fathers = tournament(population.costs, 2 * self.size, rng).reshape(2, -1)
        children = _crossover(population.genomes[mothers], population.genomes[fathers], rng)
        mutants = (rng.random(self.size) < MUTATION_RATE) | (mothers == fathers)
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
    """Pair the parents' centres, and take one of each pair."""
    partners = _in_batches(_partners, mothers.points, fathers.points)
    children, slots = np.nonzero(rng.random(partners.shape) < 0.5)

    def mix(maternal: np.ndarray, paternal: np.ndarray) -> np.ndarray:
        mixed = maternal.copy()
        mixed[children, slots] = paternal[children, partners[children, slots]]
        return mixed

    return mothers.map(mix, fathers)


def _partners(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Pair centres that are each other's nearest, and the rest at the least total distance."""
    squares, each = _squared_distances(ours, theirs), np.arange(len(ours))[:, None]
    partners, suitors, slots = (
        squares.argmin(axis=2),
        squares.argmin(axis=1),
        np.arange(ours.shape[1]),
    )
    ours_paired, theirs_paired = suitors[each, partners] == slots, partners[each, suitors] == slots
    n_single = (~ours_paired).sum(axis=1)
    single, free = (
        np.argsort(paired, axis=1, kind="stable")[:, : n_single.max()]
        for paired in (ours_paired, theirs_paired)
    )
    distances = np.sqrt(abs(squares[each[..., None], single[..., None], free[:, None]]))
    for couple, n in enumerate(n_single.tolist()):
        matches = linear_sum_assignment(distances[couple, :n, :n])[1]
        partners[couple, single[couple, :n]] = free[couple, matches]
    return partners


def _relocate(genomes: Centroids, rng: np.random.Generator) -> np.ndarray:
    """Return the centres, with one that is cheap to lose moved into a cluster of high error."""
    n_genomes, _, n_features = genomes.points.shape
    each = np.arange(n_genomes)
    losses = _in_batches(_merge_costs, genomes.points, genomes.counts)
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
    costs = _squared_distances(points, points)
    costs /= reciprocals[:, None] + reciprocals[..., None]
    costs[:, slots, slots] = np.inf
    return costs.min(axis=1)


def _squared_distances(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Return ``(P, k, k)`` squared distances. Their rounding may mislead a child, but no result."""
    middles = ours.mean(axis=1, keepdims=True)
    a, b = ours - middles, theirs - middles
    a_norms, b_norms = (np.einsum("pkd,pkd->pk", x, x)[..., None] for x in (a, b))
    ones = np.ones_like(a_norms)
    return np.dstack([-2 * a, a_norms, ones]) @ np.dstack([b, ones, b_norms]).swapaxes(1, 2)


def _in_batches(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """Apply `function` to a few genomes at a time, whose tables of distances stay in the cache."""
    n_genomes, k, d = arrays[0].shape
    batches = spans(n_genomes, k * (k + d), BATCH_VALUES)
    with one_blas_thread():
        return np.concatenate([function(*(array[some] for array in arrays)) for some in batches])


def _near_the_least(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a position in each row, with odds that fall as one over its value's rank."""
    ranks = ((values.shape[1] + 1) ** rng.random(len(values))).astype(int) - 1
    return np.argsort(values, axis=1, kind="stable")[np.arange(len(values)), ranks]
