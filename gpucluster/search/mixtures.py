"""The encoding in which a genome is a whole Gaussian mixture, with its covariance type."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpucluster.backend.formulas import inverse_cdf
from gpucluster.backend.records import Array, Block, Population
from gpucluster.backend.states import Mixtures
from gpucluster.data import ResidentRows, Rows
from gpucluster.search import mixture_operators as operators
from gpucluster.search.evolution import Encoding, Scored
from gpucluster.search.mixture_operators import as_matrices, packed, sizes_of, variances_of
from gpucluster.search.selection import tournament
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.covariance import COVARIANCE_TYPES, CovarianceRule
from gpucluster.solvers.criteria import CRITERIA, Evidence
from gpucluster.solvers.em import em
from gpucluster.solvers.iteration import Schedule, concatenate
from gpucluster.solvers.lloyd import lloyd
from gpucluster.solvers.starts.mixtures import UnitFreeRows, bisected
from gpucluster.solvers.starts.seeding import kmeans_plus_plus, seeding_sample

N_LLOYD_STEPS = 8
N_EM_STEPS = 10
MOST_COLUMNS_FOR_MATRICES = 64
CROSSOVER_RATE = 0.3
RETYPING_RATE = 0.15
PLANTING_RATE = 0.2  # of the children that gain components


@dataclass(frozen=True, eq=False)
class Candidates(Population):
    mixtures: Mixtures  # covariances are matrices if any of the space's types needs them
    types: np.ndarray  # (P,) positions in `MixtureSpace.rules`

    @property
    def sizes(self) -> np.ndarray:
        return sizes_of(self.mixtures)


@dataclass(frozen=True)
class MixtureSpace:
    """Which mixtures compete, and on what."""

    rules: Sequence[CovarianceRule]  # one for each covariance type
    least: int  # components
    most: int
    criterion: str
    thorough: bool  # give every type its chance, rather than follow the leader at less cost

    @property
    def widest(self) -> CovarianceRule:
        """A rule whose covariances have room for those of every type."""
        return min(self.rules, key=lambda rule: rule.kind.scatter != "full")

    def of_type(self, candidates: Candidates, position: int) -> Mixtures:
        """Return the candidates of one type, in that type's own layout."""
        mixtures = candidates.mixtures[candidates.types == position]
        if self.rules[position].kind.scatter != "full":
            mixtures = replace(mixtures, covariances=variances_of(mixtures.covariances))
        return packed(mixtures, sizes_of(mixtures).max())

    def refine(
        self, rows: Rows, candidates: Candidates, schedule: Schedule, *, sampled: bool = False
    ) -> Scored[Candidates]:
        """Run EM on the candidates, a type at a time, and score them. `rows` may be `sampled`."""
        types = np.unique(candidates.types).tolist()

        def refined(index: int, models: slice = slice(None)) -> Scored[Candidates]:
            position = types[index]
            rule, start = self.rules[position], self.of_type(candidates, position)[models]
            fits = em(rows, start, rule, schedule).state.map(rows.backend.download)
            charges = _charges(rows, fits.mixtures) if sampled else fits.mixtures.active
            n_paid = charges.sum(axis=1)
            n_parameters = rule.kind.n_parameters(n_paid, rows.n_features)
            n = rows.summary.n_effective
            costs = CRITERIA[self.criterion](
                Evidence(fits.log_likelihood, fits.entropy, n_parameters, n)
            )
            mixtures = fits.mixtures
            if self.widest.kind.scatter == "full":
                mixtures = replace(mixtures, covariances=as_matrices(mixtures.covariances))
            return Scored(costs, Candidates(mixtures, np.full(len(costs), position)))

        if not isinstance(rows, ResidentRows):
            return _joined([refined(index) for index in range(len(types))])
        pairs, d = rows.n_rows * candidates.sizes, rows.n_features
        values = [d * (d + 1) / 2 if rule.kind.scatter == "full" else d for rule in self.rules]
        works = [pairs[candidates.types == position] * (values[position] + 7) for position in types]
        return _joined(rows.backend.each(refined, works))


def affordable_types(rows: Rows) -> list[str]:
    """Name the covariance types that are worth a search on these rows."""
    d = rows.n_features
    wide = d > MOST_COLUMNS_FOR_MATRICES or rows.summary.n_observations <= 2 * d
    return [name for name, kind in COVARIANCE_TYPES.items() if kind.scatter != "full" or not wide]


class MixtureEncoding(Encoding[Candidates]):
    """Children cross their parents, merge and split components, and take a few EM steps.

    `rows` may be a sample, as `sampled` says. `best_by_size` holds the lowest cost yet seen for
    each number of components.
    """

    def __init__(
        self, rows: Rows, space: MixtureSpace, population_size: int, clock: Clock, *, sampled: bool
    ) -> None:
        self.rows, self.space, self.population_size = rows, space, population_size
        self.clock, self.sampled = clock, sampled
        self.best_by_size = np.full(space.most + 1, np.inf)
        self.reference: float | None = None

    def initial(self, rng: np.random.Generator) -> Candidates:
        """Start from k-means partitions, and from a bisection for each type with matrices."""
        space = self.space
        self.seeds = seeding_sample(self.rows, space.most, rng)
        starts = self._partitions(rng)
        (types,) = np.nonzero([rule.kind.scatter == "full" for rule in space.rules])
        if not (len(types) and space.least <= 2 <= space.most) or self.clock.expired:
            return starts
        pair = packed(bisected(self.seeds, space.widest, rng), starts.mixtures.weights.shape[1])
        return concatenate(np, [starts, Candidates(pair[np.zeros_like(types)], types)])

    def _partitions(self, rng: np.random.Generator) -> Candidates:
        """Return mixtures from k-means, whose sizes are spread geometrically."""
        space = self.space
        sizes = np.geomspace(space.least, space.most, self.population_size).round().astype(int)
        unit_free = UnitFreeRows(self.seeds)
        centres = kmeans_plus_plus(unit_free.rows, sizes, rng, clock=self.clock)
        centres = lloyd(unit_free.rows, centres, Schedule(N_LLOYD_STEPS, clock=self.clock)).state
        mixtures = unit_free.mixtures(centres, space.widest).map(self.rows.backend.download)
        if not space.thorough:  # every type gets the smallest size, and the others in turn
            models = np.r_[np.zeros(len(space.rules) - 1, int), np.arange(len(sizes))]
            return Candidates(mixtures[models], np.arange(len(models))[::-1] % len(space.rules))
        # The smaller half is cheap, and is tried with every type; the larger takes them in turn.
        places, n_types = np.arange(len(sizes))[::-1, None], len(space.rules)
        tried = (places % n_types == np.arange(n_types)) | (places >= len(sizes) // 2)
        models, types = tried.nonzero()
        return Candidates(mixtures[models], types)

    def evaluate(self, genomes: Candidates) -> Scored[Candidates]:
        # A step scores the mixture before it, so the second is the first to score the right type.
        schedule = Schedule(2 if self.clock.expired else N_EM_STEPS)
        scored = self.space.refine(self.rows, genomes, schedule, sampled=self.sampled)
        # Equal mixtures must tie exactly, or rounding would rank them, and so would the units.
        if self.reference is None:
            self.reference = scored.costs.min()
        scored = replace(scored, costs=self.reference + (scored.costs - self.reference).round(3))
        np.minimum.at(self.best_by_size, scored.genomes.sizes, scored.costs)
        return scored

    def breed(self, population: Scored[Candidates], rng: np.random.Generator) -> Candidates:
        space, units, n = self.space, self.rows.units, self.population_size
        semifinalists = tournament(population.costs, 8 * n, rng)
        parents = semifinalists[tournament(population.costs[semifinalists], 2 * n, rng)]
        if space.thorough:  # the best of each type breeds, or an early leader starves the others
            ranking = np.argsort(population.costs, kind="stable")
            champions = ranking[np.unique(population.genomes.types[ranking], return_index=True)[1]]
            parents[: len(champions)] = champions[:n]
        mothers = population.genomes[parents[:n]]
        crossed = rng.random(n) < CROSSOVER_RATE
        retyped = (rng.random(n) < RETYPING_RATE) & (len(space.rules) > 1)
        types = np.where(retyped, rng.integers(len(space.rules), size=n), mothers.types)
        mates = population.genomes[np.where(crossed, parents[n:], parents[:n])]
        children = operators.cross(mothers.mixtures, mates.mixtures, units, rng)

        # The others lose components, gain some, or both: one, or a few if they have many.
        sizes = sizes_of(children)
        counts = rng.geometric(1 / (1 + sizes / 16)) * ~(crossed | retyped)
        change = rng.integers(-1, 2, n)
        targets = np.clip(sizes + change * counts, space.least, space.most)
        n_kept = np.minimum(sizes, targets) - counts * (targets == sizes)
        n_kept = np.maximum(n_kept, 1)
        children = packed(children, max(sizes.max(), targets.max()))
        operators.merge(children, sizes - n_kept, rng)
        planted = (targets > n_kept) & (rng.random(n) < PLANTING_RATE)
        operators.split(children, targets - n_kept - planted, units, rng)
        if planted.any():
            points = self._ill_fitted_rows(population.best(1).genomes, planted.sum(), rng)
            operators.plant(children, np.flatnonzero(planted), points, rng)
        return Candidates(children, types)

    def survive(
        self, population: Scored[Candidates], children: Scored[Candidates]
    ) -> Scored[Candidates]:
        """Keep the best of each type, then the best others, at most two of a size and type."""
        ranked = _joined([population, children]).best(len(population) + len(children))
        types, sizes = ranked.genomes.types, ranked.genomes.sizes
        same_type = np.tril(types[:, None] == types, -1)
        n_better_twins = (same_type & (sizes[:, None] == sizes)).sum(axis=1)
        tiers = same_type.any(axis=1) * np.maximum(n_better_twins, 1)
        return ranked[np.argsort(tiers, kind="stable")[: self.population_size]]

    def _ill_fitted_rows(
        self, best: Candidates, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw rows by the square of how far their log density falls short of the average."""
        backend, chunk = self.rows.backend, self.seeds.chunk
        mixture = self.space.of_type(best, best.types[0]).map(backend.upload)
        costs = backend.download(chunk.gaussian_rows(backend.factor(mixture)).costs)
        costs, weights = costs.astype(np.float64), backend.download(chunk.weights)
        excess = np.maximum(costs - (costs * weights).sum() / weights.sum(), 0)
        drawn = inverse_cdf(np, weights * excess**2, rng.random((1, count)))[0]
        return backend.download(chunk.take(backend.upload(drawn)))


def _charges(sample: Rows, mixtures: Mixtures) -> Array:
    """Return the ``(P, K)`` share of the criterion's price that each component pays.

    A sample holds far more than its share of a small, distant group. The evidence for that
    group is the stronger by the same factor, so its component costs that much less. Up to twice
    its share is what any part of the bulk may get.
    """
    backend = sample.backend
    gaussians = backend.factor(mixtures.map(backend.upload))
    sums = sample.reduce(lambda c: replace(c, block=Block(c.block.X)).gaussian(gaussians))
    assert sums.moments is not None
    drawn = backend.download(sums.moments.counts)
    charges = np.minimum(2 * mixtures.weights * sample.n_rows / np.maximum(drawn, 1), 1)
    return np.where(drawn < 0.5, mixtures.active, charges)


def _joined(parts: Sequence[Scored[Candidates]]) -> Scored[Candidates]:
    """Join populations whose mixtures may differ in their numbers of slots."""
    n_slots = max(part.genomes.sizes.max() for part in parts)
    padded = [
        Scored(part.costs, Candidates(packed(part.genomes.mixtures, n_slots), part.genomes.types))
        for part in parts
    ]
    return concatenate(np, padded)
