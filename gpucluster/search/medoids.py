"""GAKREM's encoding: a chromosome is a set of rows, the medoids that start a mixture."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpucluster.backend.records import Array, Centres, Population
from gpucluster.backend.states import Mixtures
from gpucluster.data import Rows
from gpucluster.search.evolution import Encoding, Scored
from gpucluster.search.selection import roulette, shifted_fitness
from gpucluster.solvers.covariance import CovarianceRule
from gpucluster.solvers.criteria import CRITERIA, Evidence
from gpucluster.solvers.em import em, em_step
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.starts.mixtures import UnitFreeRows

VACANT = np.iinfo(np.int64).max  # sorts after every row
N_EM_STEPS = 5
HORIZON = 100  # the step at which the log-likelihood is predicted
N_FINALISTS = 4
PLAY_OFF = Schedule(20, tol=1e-4)


@dataclass(frozen=True, eq=False)
class Medoids(Population):
    rows: np.ndarray  # (P, max_clusters) ascending positions, then VACANT

    @property
    def sizes(self) -> np.ndarray:
        return (self.rows != VACANT).sum(axis=1)


def extrapolate(log_likelihoods: Sequence[Array]) -> Array:
    """Predict the converged log-likelihood from those of steps 1, 2, ... by equation 16.

    As printed, it fits a line against t and evaluates it at log t. A true fit against log t
    would reward bad starts for their steep climb.
    """
    steps = np.arange(1, len(log_likelihoods) + 1)
    slope = (steps - steps.mean()) / (len(steps) * steps.var())
    weights = 1 / len(steps) + slope * (np.log(HORIZON) - steps.mean())
    return sum(w * value for w, value in zip(weights.tolist(), log_likelihoods, strict=True))


class MedoidEncoding(Encoding[Medoids]):
    def __init__(
        self,
        rows: Rows,
        rule: CovarianceRule,
        *,
        criterion: str,
        max_clusters: int,
        population_size: int,
        n_offspring: int,
        mutation_rate: float,
    ) -> None:
        self.rows, self.unit_free, self.rule = rows, UnitFreeRows(rows), rule
        self.criterion = criterion
        self.max_clusters = max_clusters
        self.population_size = population_size
        self.n_unborn = n_offspring
        self.mutation_rate = mutation_rate
        self.seen: set[bytes] = set()
        self.champions = Scored(np.empty(0), Medoids(np.empty((0, max_clusters), np.int64)))

    def initial(self, rng: np.random.Generator) -> Medoids:
        sizes = rng.integers(2, self.max_clusters + 1, self.population_size)
        sizes[0] = 2  # the likeliest to be fit, where rows are few for their width
        drawn = np.full((self.population_size, self.max_clusters), VACANT)
        for medoids, size in zip(drawn, sizes, strict=True):
            medoids[:size] = rng.choice(self.rows.n_rows, size, replace=False)
        return self._admit(drawn)

    def start(self, genomes: Medoids) -> Mixtures:
        """Phase I: fit a component to the rows nearest each medoid."""
        positions = genomes.rows[:, : genomes.sizes.max()]
        active = positions != VACANT
        points = self.unit_free.rows.take(np.where(active, positions, 0)).X
        return self.unit_free.mixtures(Centres(points, self.rows.backend.upload(active)), self.rule)

    def evaluate(self, genomes: Medoids) -> Scored[Medoids]:
        """Phase II: run a few EM steps, and weigh the log-likelihood against k."""
        start = mixtures = self.start(genomes)
        trace = []
        for _ in range(N_EM_STEPS):
            progress = em_step(self.rows, mixtures, self.rule)
            mixtures = progress.mixtures
            trace.append(progress.log_likelihood)
        wanted = start.weights, mixtures.weights, progress.entropy, *trace
        before, after, entropy, *trace = _downloaded(self.rows, wanted)
        log_likelihood = extrapolate(trace) if self.criterion == "log_k" else trace[-1]
        costs = self._costs(self.rows, after, log_likelihood, entropy)
        scored = Scored(np.where(_supported(self.rows, before), costs, np.inf), genomes)
        self.champions = _best_of_each_size(self.champions.joined(scored))
        return scored

    def winner(self, rows: Rows) -> Mixtures | None:
        """Run EM on `rows` from the best chromosomes of a few sizes, and return the best result.

        Between sizes that are nearly tied, the extrapolation's error would otherwise decide.
        None means that no chromosome was fit.
        """
        finalists = self.champions.best(N_FINALISTS)
        finalists = finalists[np.isfinite(finalists.costs)]
        if not len(finalists):
            return None
        progress = em(rows, self.start(finalists.genomes), self.rule, PLAY_OFF).state
        wanted = progress.mixtures.weights, progress.log_likelihood, progress.entropy
        best = int(self._costs(rows, *_downloaded(rows, wanted)).argmin())
        return progress.mixtures[best : best + 1]

    def _costs(
        self, rows: Rows, weights: np.ndarray, log_likelihood: Array, entropy: Array
    ) -> np.ndarray:
        sizes = (weights > 0).sum(axis=1)
        if self.criterion == "log_k":
            costs = np.log(sizes) - log_likelihood
        else:
            n_parameters = self.rule.kind.n_parameters(sizes, rows.n_features)
            fit = Evidence(log_likelihood, entropy, n_parameters, rows.summary.n_effective)
            costs = CRITERIA[self.criterion](fit)
        return np.where(_supported(rows, weights), costs, np.inf)

    def breed(self, population: Scored[Medoids], rng: np.random.Generator) -> Medoids:
        n_children = min(self.population_size, self.n_unborn)
        self.n_unborn -= n_children
        parents = roulette(shifted_fitness(population.costs), 2 * n_children, rng)
        pairs = population.genomes.rows[parents].reshape(n_children, -1)
        return self._admit(self._mutate(_uniform_crossover(pairs, rng), rng))

    def survive(self, population: Scored[Medoids], children: Scored[Medoids]) -> Scored[Medoids]:
        return population.joined(children).best(self.population_size)

    def _mutate(self, children: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Add a medoid or remove one, with equal odds."""
        n_children = len(children)
        chance = rng.random(n_children)
        removed = (rng.random(n_children) * Medoids(children).sizes).astype(int)
        (losers,) = np.nonzero(chance < self.mutation_rate / 2)
        children[losers, removed[losers]] = VACANT
        added = rng.integers(self.rows.n_rows, size=n_children)
        gains = (chance >= 1 - self.mutation_rate / 2) & (children != added[:, None]).all(axis=1)
        return np.column_stack([children, np.where(gains, added, VACANT)])

    def _admit(self, candidates: np.ndarray) -> Medoids:
        """Keep the chromosomes that have an allowed size and have never been seen."""
        sizes = Medoids(candidates).sizes
        allowed = candidates[(sizes >= 2) & (sizes <= self.max_clusters)]
        ordered = np.sort(allowed, axis=1)[:, : self.max_clusters]
        keys = {medoids.tobytes(): position for position, medoids in enumerate(ordered)}
        fresh = [position for key, position in keys.items() if key not in self.seen]
        self.seen.update(keys)
        return Medoids(ordered[fresh])


def _downloaded(rows: Rows, arrays: Sequence[Array]) -> list[np.ndarray]:
    """Bring float64 arrays to the host with one wait."""
    joined = rows.backend.download(rows.xp.concatenate([array.ravel() for array in arrays]))
    parts = np.split(joined, np.cumsum([array.size for array in arrays[:-1]]))
    return [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]


def _supported(rows: Rows, weights: np.ndarray) -> np.ndarray:
    """Say which mixtures have d + 1 rows in every component, give or take a soft half."""
    counts = weights * rows.summary.n_observations
    return ((counts > rows.n_features + 0.5) | (weights == 0)).all(axis=1)


def _best_of_each_size(scored: Scored[Medoids]) -> Scored[Medoids]:
    ranked = scored.best(len(scored))
    return ranked[np.unique(ranked.genomes.sizes, return_index=True)[1]]


def _uniform_crossover(pairs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Inherit every medoid that both parents have, and each of the others with even odds."""
    pooled = np.sort(pairs, axis=1)
    repeated = pooled[:, 1:] == pooled[:, :-1]
    inherited = rng.random(pooled.shape) < 0.5
    inherited[:, :-1] |= repeated
    inherited[:, 1:] &= ~repeated
    return np.sort(np.where(inherited, pooled, VACANT), axis=1)
