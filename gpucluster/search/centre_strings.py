"""The encodings of KGA and GCUK: a chromosome is a string of centres.

A scored string is a `Centres` whose `points` partition the rows, and whose `anchors` are the
means of that partition. Children inherit the means.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpucluster.backend.records import Array, Block, Centres
from gpucluster.backend.updates import mean_shifts
from gpucluster.data import Chunk, Rows
from gpucluster.search.evolution import Encoding, Scored
from gpucluster.search.strings import Breeding, mating_pairs, one_point_crossover, with_elite
from gpucluster.solvers.starts.seeding import random_rows

N_FINALISTS = 4
CLONE_DISTANCE = 1e-5  # in the columns' units


class CentreStrings(Encoding[Centres]):
    def __init__(self, rows: Rows, n_slots: int, breeding: Breeding) -> None:
        self.rows, self.n_slots, self.breeding = rows, n_slots, breeding
        self.least, self.most = rows.bounds()

    @abstractmethod
    def score(self, rows: Rows, strings: Centres) -> Scored[Centres]:
        """Partition `rows` by each string, and judge the partition."""

    def evaluate(self, genomes: Centres) -> Scored[Centres]:
        # A settled population is mostly clones but for rounding, and one of each is enough.
        steps = np.round((genomes.points - self.rows.offset) / (CLONE_DISTANCE * self.rows.units))
        genes = np.where(genomes.active[..., None], steps, np.inf)
        seen: dict[bytes, int] = {}
        twins = [seen.setdefault(string.tobytes(), i) for i, string in enumerate(genes)]
        distinct, copies = np.unique(twins, return_inverse=True)
        return self.score(self.rows, genomes[distinct])[copies]

    def survive(self, population: Scored[Centres], children: Scored[Centres]) -> Scored[Centres]:
        return with_elite(population, children)

    def finish(self, rows: Rows, population: Scored[Centres]) -> Scored[Centres]:
        """Return the best string on all `rows`: its own means, if they partition them as well."""
        finalists = self.score(rows, population.best(N_FINALISTS).genomes)
        settled = self.score(rows, Centres(_means(finalists), finalists.genomes.active))
        finalists, settled = finalists.best(1), settled.best(1)
        rounding = 100 * float(np.finfo(rows.dtype).eps)
        return settled if settled.costs[0] <= finalists.costs[0] * (1 + rounding) else finalists

    def _mutated(self, points: np.ndarray, reach: Array, rng: np.random.Generator) -> np.ndarray:
        """Move a few coordinates up to a share `reach` of the way to either end of their column."""
        steps = reach * rng.uniform(-1, 1, points.shape)
        steps *= rng.random(points.shape) < self.breeding.mutation_chance(points[0].size)
        return points + steps * np.where(steps >= 0, self.most - points, points - self.least)


class FixedStrings(CentreStrings):
    """KGA: every slot holds a centre, and the cost is the total unsquared distance."""

    def initial(self, rng: np.random.Generator) -> Centres:
        sizes = np.full(self.breeding.population_size, self.n_slots)
        return random_rows(self.rows, sizes, rng).map(self.rows.backend.download)

    def score(self, rows: Rows, strings: Centres) -> Scored[Centres]:
        clusters = _clusters(rows, strings)
        return Scored(clusters.distances.sum(axis=1), replace(strings, anchors=clusters.means))

    def breed(self, population: Scored[Centres], rng: np.random.Generator) -> Centres:
        costs, genes = population.costs, _means(population).reshape(len(population), -1)
        pairs, length = mating_pairs(costs, rng), genes.shape[1]
        parents = one_point_crossover(pairs, length, self.breeding.crossover_rate, rng)
        points = genes[parents, np.arange(length)].reshape(pairs.size, self.n_slots, -1)
        # The worse a string is among its peers, the farther it may jump.
        spread = np.ptp(costs)
        alike = spread <= 100 * np.finfo(self.rows.dtype).eps * costs.max()
        reach = np.ones(len(costs)) if alike else (costs - costs.min()) / spread
        points = self._mutated(points, reach[pairs.ravel(), None, None], rng)
        return Centres(points, np.ones(points.shape[:2], bool))


class VariableStrings(CentreStrings):
    """GCUK: a slot holds a centre or is empty, and the cost is the Davies-Bouldin index."""

    @cached_property
    def weighted(self) -> bool:
        return bool(self.rows.reduce(lambda chunk: int(chunk.block.weights is not None)))

    def initial(self, rng: np.random.Generator) -> Centres:
        n_strings = self.breeding.population_size
        sizes = rng.integers(2, self.n_slots + 1, (n_strings, 1))
        sizes[0] = 2  # the likeliest to be fit, where rows are few
        drawn = random_rows(self.rows, np.full(n_strings, self.n_slots), rng)
        active = rng.permuted(np.arange(self.n_slots) < sizes, axis=1)
        return Centres(self.rows.backend.download(drawn.points), active)

    def score(self, rows: Rows, strings: Centres) -> Scored[Centres]:
        clusters = _clusters(rows, strings, count_rows=self.weighted)
        filled = clusters.weights > 0
        fit = (filled.sum(axis=1) >= 2) & (clusters.n_rows != 1).all(axis=1)
        costs = np.where(fit, _davies_bouldin(clusters), np.inf)
        return Scored(costs, Centres(strings.points, filled, anchors=clusters.means))

    def breed(self, population: Scored[Centres], rng: np.random.Generator) -> Centres:
        means, filled = _means(population), population.genomes.active
        slots = np.arange(self.n_slots)
        pairs = mating_pairs(population.costs, rng)
        parents = one_point_crossover(pairs, self.n_slots, self.breeding.crossover_rate, rng)
        points, active = means[parents, slots], filled[parents, slots]
        # Crossover alone cannot change k once all strings fill the same slots.
        flipped = rng.random(active.shape) < self.breeding.mutation_chance(self.n_slots)
        if (opened := flipped & ~active).any():
            drawn = self.rows.take(rng.integers(self.rows.n_rows, size=opened.sum())).X
            points[opened] = self.rows.backend.download(drawn)
        active ^= flipped
        active[:, 0] |= ~active.any(axis=1)  # a pass needs one centre
        return Centres(self._mutated(points, 1, rng), active)


@dataclass(frozen=True, eq=False)
class Clusters:
    """The clusters of each string, on the host. An empty one has its centre as its mean."""

    means: np.ndarray  # (P, K, d)
    weights: np.ndarray  # (P, K)
    n_rows: np.ndarray  # (P, K), whatever they weigh; `weights` again if not counted
    distances: np.ndarray  # (P, K): sum w |x - mean|


def _clusters(rows: Rows, strings: Centres, count_rows: bool = False) -> Clusters:
    xp, centres = rows.xp, Centres(strings.points, strings.active).map(rows.backend.upload)
    moments = rows.assign(centres).moments
    means = centres.points + mean_shifts(xp, moments)
    distances = rows.assign(replace(centres, anchors=means)).distances
    n_rows = moments.counts
    if count_rows:
        n_rows = rows.reduce(lambda chunk: _count_rows(chunk, centres))
    totals = xp.stack([moments.counts, n_rows, distances], axis=2)
    table = rows.backend.download(xp.concatenate([totals, means], axis=2))
    return Clusters(table[..., 3:], table[..., 0], table[..., 1], table[..., 2])


def _means(strings: Scored[Centres]) -> np.ndarray:
    assert strings.genomes.anchors is not None
    return strings.genomes.anchors


def _count_rows(chunk: Chunk, centres: Centres) -> Array:
    present = Block(chunk.block.X, (chunk.weights > 0).astype(chunk.block.X.dtype))
    return replace(chunk, block=present).assign(centres).moments.counts


def _davies_bouldin(clusters: Clusters) -> np.ndarray:
    """Average over clusters i the largest (scatter i + scatter j) / |mean i - mean j|."""
    filled = clusters.weights > 0
    scatters = clusters.distances / np.where(filled, clusters.weights, 1)
    offsets = clusters.means[:, :, None] - clusters.means[:, None]
    gaps = np.sqrt(np.einsum("pijd,pijd->pij", offsets, offsets))
    rivals = filled[:, :, None] & filled[:, None] & (gaps > 0)
    ratios = (scatters[:, :, None] + scatters[:, None]) / np.where(rivals, gaps, np.inf)
    return ratios.max(axis=2).sum(axis=1) / filled.sum(axis=1)
