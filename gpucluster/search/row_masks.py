"""GEN-FLTS' encodings: a chromosome has one bit for each row, kept or trimmed."""

from dataclasses import dataclass, replace

import numpy as np

from gpucluster.backend.formulas import inverse_cdf
from gpucluster.backend.records import Array, Centres, Population
from gpucluster.data import ResidentRows
from gpucluster.search.evolution import Encoding, G, Scored
from gpucluster.search.selection import tournament
from gpucluster.search.strings import Breeding, with_elite
from gpucluster.solvers.fuzzy import fuzzy_cmeans
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.robust.trimming import Quota, Split, Trimming

N_ROUNDS, N_STEPS = 3, 3  # a child is warm-started, and its own children go on from where it stops
RESTART_RATE = 0.5


@dataclass(frozen=True, eq=False)
class Masks(Population):
    points: np.ndarray  # (P, k, d): where its fuzzy c-means starts
    kept: np.ndarray  # (P, n) bool


@dataclass(frozen=True, eq=False)
class FeasibleMasks(Population):
    """Masks of the rows that cost less than a cutoff. Their bits never leave the backend."""

    points: np.ndarray  # (P, k, d)
    cutoffs: np.ndarray  # (P,)


class _MaskOperators(Encoding[G]):
    def __init__(
        self, rows: ResidentRows, starts: Centres, m: float, trimming: Trimming, breeding: Breeding
    ) -> None:
        self.rows, self.m, self.trimming, self.breeding = rows, m, trimming, breeding
        self.starts = rows.backend.download(starts.points)

    def survive(self, population: Scored[G], children: Scored[G]) -> Scored[G]:
        return with_elite(population, children)

    def _recombine(
        self, kept: Array, costs: np.ndarray, rng: np.random.Generator
    ) -> tuple[Array, np.ndarray]:
        """Select, cross at one point and mutate. Return the children, and who gave their heads."""
        upload, (size, length) = self.rows.backend.upload, kept.shape
        mothers, fathers = tournament(costs, 2 * size, rng).reshape(2, -1)
        cuts = rng.integers(1, max(2, length), size)
        cuts[rng.random(size) >= self.breeding.crossover_rate] = length
        heads = self.rows.xp.arange(length) < upload(cuts)[:, None]
        children = (kept[upload(mothers)] & heads) | (kept[upload(fathers)] & ~heads)
        n_flips = rng.binomial(size * length, self.breeding.mutation_chance(length))
        flips = upload(rng.choice(size * length, n_flips, replace=False))
        children[flips // length, flips % length] ^= True
        return children, mothers

    def _fit(self, centres: Centres, n_steps: int) -> Centres:
        return fuzzy_cmeans(self.rows, centres, self.m, Schedule(n_steps)).state

    def _split(self, costs: Array) -> Split:
        return self.trimming.split(self.rows.xp, costs, self.rows.chunk.weights)


class MaskEncoding(_MaskOperators[Masks]):
    """The plain algorithm. A mask's cost is J_m on its rows, plus the price of the others."""

    def initial(self, rng: np.random.Generator) -> Masks:
        kept = self.rows.backend.upload(rng.random((len(self.starts), self.rows.n_rows)) < 0.5)
        return Masks(self.starts, self._within_quota(kept, rng))

    def evaluate(self, genomes: Masks) -> Scored[Masks]:
        centres = self._fit(_centres(genomes.points, genomes.kept), N_ROUNDS * N_STEPS)
        sums, download = self.rows.fuzzy(centres, self.m), self.rows.backend.download
        trimmed = self.rows.chunk.weights.sum(dtype=np.float64) - sums.weight
        costs = download(sums.objective + self.trimming.price * trimmed)
        return Scored(costs, replace(genomes, points=download(centres.points)))

    def breed(self, population: Scored[Masks], rng: np.random.Generator) -> Masks:
        kept = self.rows.backend.upload(population.genomes.kept)
        children, mothers = self._recombine(kept, population.costs, rng)
        return Masks(population.genomes.points[mothers], self._within_quota(children, rng))

    def _within_quota(self, kept: Array, rng: np.random.Generator) -> np.ndarray:
        """Download the masks, after flipping random bits until each trims what a quota says."""
        if isinstance(self.trimming, Quota):
            ranks = self.rows.backend.upload(rng.random(kept.shape)) + ~kept
            kept = ranks < self._split(ranks).cutoffs[:, None]
        return self.rows.backend.download(kept)


class FeasibleEncoding(_MaskOperators[FeasibleMasks]):
    """Every child descends towards a feasible solution: one that no swap of rows improves."""

    def initial(self, rng: np.random.Generator) -> FeasibleMasks:
        return FeasibleMasks(self.starts, np.zeros(len(self.starts)))

    def evaluate(self, genomes: FeasibleMasks) -> Scored[FeasibleMasks]:
        centres = _centres(genomes.points)
        for _ in range(N_ROUNDS):
            cutoffs = self._split(self._costs(centres)).cutoffs
            centres = self._fit(replace(centres, cutoffs=cutoffs), N_STEPS)
        split = self._split(self._costs(centres))
        scored = Scored(split.losses, FeasibleMasks(centres.points, split.cutoffs))
        return scored.map(self.rows.backend.download)

    def breed(self, population: Scored[FeasibleMasks], rng: np.random.Generator) -> FeasibleMasks:
        """A child's mask moves its mother's centres. The descent then gives it a new one."""
        parents, backend = population.genomes, self.rows.backend
        kept = self._costs(_centres(parents.points)) < backend.upload(parents.cutoffs)[:, None]
        children, mothers = self._recombine(kept, population.costs, rng)
        points = self._fit(_centres(parents.points[mothers], children), 1).points
        self._restart(points, children, rng)
        return FeasibleMasks(backend.download(points), parents.cutoffs[mothers])

    def _restart(self, points: Array, kept: Array, rng: np.random.Generator) -> None:
        """Move one centre of some children to a random row, as warm starts alone never would.

        Half of them go to a trimmed row, in case a whole cluster has been trimmed.
        """
        chunk, upload = self.rows.chunk, self.rows.backend.upload
        count = int(RESTART_RATE * len(kept))  # the children are in random order
        anywhere = upload(rng.random((count, 1)) < 0.5) | kept[:count].all(axis=1, keepdims=True)
        mass = chunk.weights * (anywhere | ~kept[:count])
        targets = inverse_cdf(self.rows.xp, mass, upload(rng.random((count, 1))))[:, 0]
        slots = upload(rng.integers(points.shape[1], size=count))
        points[self.rows.xp.arange(count), slots] = chunk.take(targets)

    def _costs(self, centres: Centres) -> Array:
        return self.rows.chunk.fuzzy_rows(centres, self.m).costs


def _centres(points: np.ndarray, masks: Array | None = None) -> Centres:
    return Centres(points, np.ones(points.shape[:2], bool), masks)
