"""LabelGA's encoding: a chromosome has one label for each row."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from gpucluster.backend.records import Array, AssignSums, Centres, Population
from gpucluster.backend.updates import mean_shifts
from gpucluster.data import ResidentRows
from gpucluster.search.evolution import Encoding, Scored
from gpucluster.search.strings import Breeding, mating_pairs, one_point_crossover, with_elite
from gpucluster.solvers.labelled import labelled_sums


@dataclass(frozen=True, eq=False)
class Labellings(Population):
    labels: np.ndarray  # (P, n) int16


def aligned(labels: np.ndarray, references: np.ndarray, n_clusters: int) -> np.ndarray:
    """Rename the clusters of each ``(P, n)`` string to agree with its reference on most rows."""
    strings = np.arange(len(labels))[:, None]
    cells = (strings * n_clusters + labels) * n_clusters + references
    overlaps = np.bincount(cells.ravel(), minlength=len(labels) * n_clusters**2)
    tables = overlaps.reshape(-1, n_clusters, n_clusters)
    names = [linear_sum_assignment(table, maximize=True)[1] for table in tables]
    return np.array(names, labels.dtype)[strings, labels]


class LabelStrings(Encoding[Labellings]):
    """The cost is the sum of squared distances from the rows to their clusters' means."""

    def __init__(self, rows: ResidentRows, n_clusters: int, breeding: Breeding) -> None:
        self.rows, self.n_clusters, self.breeding = rows, n_clusters, breeding
        self.origin = rows.backend.upload(rows.summary.mean)

    def initial(self, rng: np.random.Generator) -> Labellings:
        deck = (np.arange(self.rows.n_rows) % self.n_clusters).astype(np.int16)
        return Labellings(rng.permuted(np.tile(deck, (self.breeding.population_size, 1)), axis=1))

    def evaluate(self, genomes: Labellings) -> Scored[Labellings]:
        sums, shifts = self._sums(genomes)
        # About its own mean, a cluster's squares are less by count * |mean - origin|^2.
        squares = sums.squares - (shifts * sums.moments.first).sum(axis=2)
        return Scored(np.maximum(self.rows.backend.download(squares.sum(axis=1)), 0), genomes)

    def breed(self, population: Scored[Labellings], rng: np.random.Generator) -> Labellings:
        mothers, fathers = population.genomes.labels[mating_pairs(population.costs, rng)]
        genes = np.concatenate([mothers, aligned(fathers, mothers, self.n_clusters)])
        pairs, length = np.arange(len(genes)).reshape(2, -1), genes.shape[1]
        parents = one_point_crossover(pairs, length, self.breeding.crossover_rate, rng)
        children = genes[parents, np.arange(length)]
        n_mutations = rng.binomial(children.size, self.breeding.mutation_chance(length))
        mutated = rng.choice(children.size, n_mutations, replace=False)
        steps = rng.integers(1, max(2, self.n_clusters), n_mutations)
        children.flat[mutated] = (children.flat[mutated] + steps) % self.n_clusters
        return Labellings(children)

    def survive(
        self, population: Scored[Labellings], children: Scored[Labellings]
    ) -> Scored[Labellings]:
        return with_elite(population, children)

    def means(self, genomes: Labellings) -> Centres:
        """Return each string's cluster means, on the backend."""
        shifts = self._sums(genomes)[1]
        return Centres(self.origin + shifts, self.rows.xp.ones(shifts.shape[:2], bool))

    def _sums(self, genomes: Labellings) -> tuple[AssignSums, Array]:
        """Return the clusters' sums about the origin, and the steps from there to their means."""
        labels = self.rows.backend.upload(genomes.labels)
        sums = labelled_sums(self.rows.chunk, labels, self.n_clusters, self.origin)
        return sums, mean_shifts(self.rows.xp, sums.moments)
