"""GenFLTS (Banerjee and Louis 2007): evolve which rows fuzzy c-means keeps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpucluster.backend.records import Centres
from gpucluster.data import ResidentRows, Rows
from gpucluster.data.rows import PerRow
from gpucluster.search.evolution import Budget, Encoding, evolve
from gpucluster.search.row_masks import FeasibleEncoding, MaskEncoding
from gpucluster.search.strings import Breeding
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.robust.penalties import RobustPrice, mean_price
from gpucluster.solvers.robust.trimming import Penalty, Quota, concentrate
from gpucluster.solvers.starts.seeding import kmeans_plus_plus, random_rows

SHARP_M, SLACK = 1.1, 4.0  # how the automatic penalty searches
FINAL_STEPS, FINAL_TOL, FINAL_ROUNDS = 200, 1e-8, 5


@dataclass(frozen=True, eq=False)
class Fittest:
    centres: Centres  # one model, on the host
    trimming: Penalty | Quota
    history: np.ndarray


@dataclass(frozen=True)
class TrimmedSearch:
    n_clusters: int
    m: float
    breeding: Breeding
    budget: Budget
    local_search: bool
    verbose: bool

    def run(
        self, sample: ResidentRows, rule: Quota | float | str, rng: np.random.Generator
    ) -> Fittest:
        """Trim by a quota, or at a penalty: a number, "mean" or "auto"."""
        if isinstance(rule, Quota):
            return self._evolve(sample, rule, rng)
        if rule != "auto" or not self.local_search:
            return self._evolve(sample, Penalty(self._price(sample, rule, rng)), rng)
        # A second centre on a cluster lowers all its fuzzy costs (by half at m = 2), which
        # would pay for trimming a smaller cluster whole. Sharp memberships gain little by it.
        # The slack outbids that gain, and a first estimate that such a centre has lowered.
        sharp = replace(self, m=min(self.m, SHARP_M))
        generous = sharp._evolve(sample, Penalty(SLACK * sharp._price(sample, rule, rng)), rng)
        centres, price = RobustPrice(sample, self.m).tightened(generous.centres)
        return Fittest(centres, Penalty(price), generous.history)

    def _price(self, sample: ResidentRows, penalty: float | str, rng: np.random.Generator) -> float:
        if penalty == "auto":
            return RobustPrice(sample, self.m).guess(self.n_clusters, rng)
        if penalty == "mean":
            return mean_price(sample, self.n_clusters, self.m, rng)
        return min(float(penalty), float(np.finfo(sample.dtype).max) / sample.summary.weight)

    def _evolve(
        self, sample: ResidentRows, trimming: Penalty | Quota, rng: np.random.Generator
    ) -> Fittest:
        sizes = np.full(self.breeding.population_size, self.n_clusters)
        costs = sample.chunk.fuzzy_rows(random_rows(sample, sizes, rng), self.m).costs
        cap = float(trimming.split(sample.xp, costs, sample.chunk.weights).cutoffs.min())
        starts = kmeans_plus_plus(sample, sizes, rng, min(cap, float(np.finfo(sample.dtype).max)))
        kind = FeasibleEncoding if self.local_search else MaskEncoding
        encoding: Encoding[Any] = kind(sample, starts, self.m, trimming, self.breeding)
        evolution = evolve(encoding, self.budget, rng, self.verbose)
        # The search adds a for each trimmed row, where the paper takes it off for each kept one.
        constant = trimming.price * float(sample.chunk.weights.sum(dtype=np.float64))
        best = Centres(evolution.population.genomes.points[:1], np.ones((1, self.n_clusters), bool))
        return Fittest(best, trimming, evolution.history - constant)


def settle(rows: Rows, fittest: Fittest, m: float) -> Centres:
    """Trim and move the centres in turn, on all rows."""

    def cutoffs(centres: Centres) -> np.ndarray:
        return cutoffs_of(rows, centres, m, fittest.trimming)

    schedule = Schedule(FINAL_STEPS, FINAL_TOL)
    return concentrate(rows, fittest.centres, m, cutoffs, schedule, FINAL_ROUNDS)


def cutoffs_of(rows: Rows, centres: Centres, m: float, trimming: Penalty | Quota) -> np.ndarray:
    """Return the cost from which one model trims a row, as an array of one."""
    if isinstance(trimming, Penalty):
        return np.array([trimming.price])
    return np.array([trimming.cutoff(rows, fuzzy_costs(centres, m))])


def fuzzy_costs(centres: Centres, m: float) -> PerRow:
    return lambda tile: tile.fuzzy_rows(centres, m).costs[0]
