"""Add a search of your own: ``python examples/new_method.py``.

An `Encoding` says how candidates are made, scored and bred. The estimator around it inherits the
checks of its input, every backend, weights and streaming.
"""

import numpy as np

from gpucluster.backend.records import Centres
from gpucluster.estimators.bases.centre_model import CentreModel
from gpucluster.estimators.bases.estimator import require_rows
from gpucluster.estimators.bases.parameters import integer
from gpucluster.search.evolution import Budget, Encoding, Scored, evolve
from gpucluster.search.selection import tournament
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import lloyd
from gpucluster.solvers.starts.seeding import kmeans_plus_plus


class Shaking(Encoding[Centres]):
    def __init__(self, rows, k):
        self.rows, self.k = rows, k

    def initial(self, rng):
        return kmeans_plus_plus(self.rows, np.full(16, self.k), rng)

    def evaluate(self, genomes):
        centres = lloyd(self.rows, genomes, Schedule(max_iter=5)).state
        costs = self.rows.assign(centres).squares.sum(axis=1)
        return Scored(costs, centres).map(self.rows.backend.download)

    def breed(self, population, rng):
        parents = population.genomes[tournament(population.costs, 16, rng)]
        noise = 0.2 * self.rows.units * rng.standard_normal(parents.points.shape)
        return Centres(parents.points + noise, parents.active)


class ShakenKMeans(CentreModel):
    """K-means, restarted from its best solutions with noise added."""

    _parameter_constraints = {**CentreModel._parameter_constraints, "n_clusters": [integer(1)]}

    def __init__(self, n_clusters=8, *, backend="auto", random_state=None, verbose=False):
        self.n_clusters = n_clusters
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, rows, rng):
        require_rows(rows, "n_clusters", self.n_clusters)
        evolution = evolve(Shaking(rows, self.n_clusters), Budget(patience=5), rng, self.verbose)
        self.history_ = evolution.history
        self._keep(rows, evolution.population.genomes)


model = ShakenKMeans(12, random_state=0).fit(np.random.default_rng(0).random((1000, 2)))
first, last = model.history_[[0, -1]]
assert last < first
print(f"The sum of squares fell from {first:.2f} to {last:.2f}.")
