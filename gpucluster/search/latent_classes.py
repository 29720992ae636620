"""Evolve latent class models. A genome is the totals of its classes, used slots first."""

from dataclasses import dataclass, field, replace

import numpy as np

from gpucluster.backend.formulas import inverse_cdf, posteriors
from gpucluster.backend.latent import LatentSums, Prior
from gpucluster.backend.records import Array
from gpucluster.data import Rows, importance_sample
from gpucluster.data.mixed.schema import Schema
from gpucluster.search.evolution import Encoding, Scored
from gpucluster.search.selection import tournament
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.criteria import CRITERIA
from gpucluster.solvers.iteration import Schedule, concatenate
from gpucluster.solvers.latent import (
    evidence,
    latent_em,
    n_parameters,
    packed,
    sizes_of,
)
from gpucluster.solvers.starts.classes import starting_totals

SEEDING_ROWS, ROWS_PER_CLASS = 4096, 64
N_EM_STEPS = 12
SETTLED = 1e-4  # the change in log-likelihood a row at which a child needs no more steps
N_WITNESSES = 512
"""The rows by which a generation's classes are judged for removal, and split."""
SPLIT_PULL = 0.25


@dataclass(eq=False)
class ClassEncoding(Encoding[LatentSums]):
    """Children lose classes that others could stand in for, split some, and take a few EM steps.

    `best_by_size` holds the lowest cost yet seen for each number of classes.
    """

    rows: Rows
    schema: Schema
    prior: Prior
    n_levels: np.ndarray  # of each category, as far as they are parameters
    least: int  # classes
    most: int
    population_size: int
    criterion: str
    clock: Clock
    best_by_size: dict[int, float] = field(default_factory=dict)

    def initial(self, rng: np.random.Generator) -> LatentSums:
        sizes = np.geomspace(self.least, self.most, self.population_size).round().astype(int)
        self.seeds = importance_sample(
            self.rows, max(SEEDING_ROWS, ROWS_PER_CLASS * self.most), rng, self.most
        )
        totals = starting_totals(self.seeds, self.schema, sizes, rng, self.clock)
        return LatentSums(np.zeros(len(totals)), np.zeros(len(totals)), totals)

    def evaluate(self, genomes: LatentSums) -> Scored[LatentSums]:
        schedule = Schedule(N_EM_STEPS, SETTLED, self.clock)
        return self.scored(latent_em(self.rows, genomes.totals, self.prior, schedule).state)

    def scored(self, sums: LatentSums) -> Scored[LatentSums]:
        sums = sums.map(self.rows.backend.download)
        sizes, n = sizes_of(sums.totals), self.rows.summary.n_effective
        n_free = n_parameters(self.prior.layout, sizes, self.n_levels)
        # Equal models must tie exactly, or rounding would rank them.
        costs = CRITERIA[self.criterion](evidence(sums, n_free, n)).round(3)
        for size, cost in zip(sizes.tolist(), costs.tolist(), strict=True):
            self.best_by_size[size] = min(cost, self.best_by_size.get(size, np.inf))
        return Scored(costs, sums)

    def breed(self, population: Scored[LatentSums], rng: np.random.Generator) -> LatentSums:
        n, least, most = self.population_size, self.least, self.most
        semifinalists = tournament(population.costs, 4 * n, rng)
        parents = population.genomes[
            semifinalists[tournament(population.costs[semifinalists], n, rng)]
        ]
        sizes = sizes_of(parents.totals)
        counts = rng.geometric(1 / (1 + sizes / 16))
        targets = np.clip(sizes + rng.integers(-1, 2, n) * counts, least, most)
        n_kept = np.maximum(np.minimum(sizes, targets) - counts * (targets == sizes), 1)

        totals = packed(parents.totals, max(sizes.max(), targets.max()))
        statistics, joint = self._witnesses(totals, rng)
        remove(totals, joint, sizes - n_kept, rng)
        split(totals, joint, statistics, targets - n_kept, rng)
        return replace(parents, totals=packed(totals, targets.max()))

    def survive(
        self, population: Scored[LatentSums], children: Scored[LatentSums]
    ) -> Scored[LatentSums]:
        """Keep the best, but no two alike, nor three of a size while other sizes wait."""
        n_slots = max(sizes_of(part.genomes.totals).max() for part in (population, children))
        parts = [
            Scored(part.costs, replace(part.genomes, totals=packed(part.genomes.totals, n_slots)))
            for part in (population, children)
        ]
        ranked = concatenate(np, parts).best(len(population) + len(children))
        sizes, costs = sizes_of(ranked.genomes.totals), ranked.costs
        better = np.tril(sizes[:, None] == sizes, -1)
        alike = (better & (costs[:, None] - costs < 1)).any(axis=1)
        tiers = np.maximum(better.sum(axis=1), 1) + len(ranked) * alike
        return ranked[np.argsort(tiers, kind="stable")[: self.population_size]]

    def _witnesses(self, totals: np.ndarray, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw rows by weight. Return their ``(n, F)`` statistics and ``(P, K, n)`` log joint."""
        backend, chunk, layout = self.rows.backend, self.seeds.chunk, self.prior.layout
        levels = backend.upload(rng.random((1, N_WITNESSES)))
        drawn = chunk.subset(inverse_cdf(backend.xp, chunk.weights[None], levels)[0])
        block, alone = replace(drawn.block, weights=None), backend.xp.arange(N_WITNESSES)[None]
        statistics = backend.latent_totals(block, drawn.offset, layout, alone, N_WITNESSES)[0]
        classes = backend.latent_maximise(backend.upload(totals), self.prior)
        joint = backend.latent_joint(block, drawn.offset, layout, classes)
        return backend.download(statistics), backend.download(joint)


def remove(
    totals: np.ndarray, joint: np.ndarray, counts: np.ndarray, rng: np.random.Generator
) -> None:
    """Empty ``counts[p]`` classes of model p, in place: by choice, those whose rows lose least."""
    for done in range(counts.max()):
        (p,) = np.nonzero(counts > done)
        responsibilities = posteriors(np, joint[p])[0]
        losses = -np.log(np.maximum(1 - responsibilities, 1e-12)).sum(axis=2) + 1e-9
        losses *= rng.lognormal(sigma=0.7, size=losses.shape)
        slots = np.where(totals[p, :, 0] > 0, losses, np.inf).argmin(axis=1)
        totals[p, slots], joint[p, slots] = 0, -np.inf


def split(
    totals: np.ndarray,
    joint: np.ndarray,
    statistics: np.ndarray,
    counts: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Halve ``counts[p]`` classes of model p, in place. Each half moves towards one of its rows."""
    responsibilities = posteriors(np, joint)[0]
    for done in range(counts.max()):
        (p,) = np.nonzero(counts > done)
        weights = totals[p, :, 0]
        needs = (weights / weights.max(axis=1, keepdims=True)) ** rng.choice([0.25, 2], (len(p), 1))
        whole, free = inverse_cdf(np, needs, rng.random((len(p), 1)))[:, 0], weights.argmin(axis=1)
        rows = inverse_cdf(np, responsibilities[p, whole], rng.random((len(p), 2)))
        half = totals[p, whole][:, None] / 2
        halves = (1 - SPLIT_PULL) * half + SPLIT_PULL * half[..., :1] * statistics[rows]
        totals[p, whole], totals[p, free] = halves[:, 0], halves[:, 1]
        responsibilities[p, free] = responsibilities[p, whole]
