"""What KGA and GCUK share: a search over strings of centres, whose result is a partition."""

import numpy as np

from gpucluster.backend.records import Centres
from gpucluster.data import Rows
from gpucluster.data.rows import PerRow
from gpucluster.estimators.bases.centre_model import CentreModel
from gpucluster.estimators.bases.estimator import Search, warn_if_empty
from gpucluster.estimators.bases.parameters import integer, share
from gpucluster.search.centre_strings import CentreStrings
from gpucluster.search.evolution import Budget, Scored, evolve
from gpucluster.search.strings import Breeding


class CentreStringModel(CentreModel, Search):
    """A row belongs to its nearest site, and a cluster's centre is the mean of its rows.

    The two differ where the best partition is one that a k-means step would spoil.
    """

    _parameter_constraints = {
        **Search._parameter_constraints,
        "population_size": [integer(2)],
        "n_generations": [integer(0)],
        "crossover_rate": [share()],
        "mutation_rate": [share()],
    }
    population_size: int
    n_generations: int
    crossover_rate: float
    mutation_rate: float | None

    def _search(
        self, rows: Rows, sample: Rows, kind: type[CentreStrings], k: int, rng: np.random.Generator
    ) -> Scored[Centres]:
        """Evolve strings of `k` slots on the sample, and return the best on all rows."""
        breeding = Breeding(self.population_size, self.crossover_rate, self.mutation_rate)
        encoding = kind(sample, k, breeding)
        evolution = evolve(encoding, Budget(self.n_generations), rng, self.verbose)
        self.history_ = evolution.history
        return encoding.finish(rows, evolution.population)

    def _keep_partition(self, rows: Rows, string: Centres) -> None:
        """Store one scored string as the result."""
        assert string.anchors is not None
        self.sites_ = string.points[string.active]
        self.cluster_centers_ = string.anchors[string.active].astype(rows.dtype)
        self.n_clusters_ = len(self.sites_)
        warn_if_empty(rows.backend.download(rows.assign(self._sites()).moments.counts[0]))

    def _sites(self) -> Centres:
        return Centres(self.sites_[None], np.ones((1, self.n_clusters_), bool))

    def _labeller(self) -> PerRow:
        sites = self._sites()
        return lambda tile: tile.assign_rows(sites).labels[0]
