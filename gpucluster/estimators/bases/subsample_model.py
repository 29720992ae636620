"""Mixtures whose EM starts from what many small samples agree on."""

import numpy as np

from gpucluster.backend.records import Array
from gpucluster.data import Chunk, Rows
from gpucluster.estimators.bases.estimator import Clusterer, require_rows, warn_if_empty
from gpucluster.estimators.bases.mixture_model import MixtureModel
from gpucluster.estimators.bases.parameters import at_least, integer, one_of
from gpucluster.solvers.covariance import COVARIANCE_TYPES, CovarianceRule
from gpucluster.solvers.starts.subsamples import Sampling


class SubsampleModel(Clusterer, MixtureModel):
    _parameter_constraints = {
        **MixtureModel._parameter_constraints,
        "n_components": [integer(1)],
        "n_subsamples": [integer(1)],
        "subsample_size": [integer(1), None],
        "covariance_type": [one_of(*COVARIANCE_TYPES)],
        "reg_covar": [at_least(0), None],
        "max_iter": [integer(1)],
        "tol": [at_least(0)],
    }
    n_components: int
    n_subsamples: int
    subsample_size: int | None
    covariance_type: str
    reg_covar: float | None

    def _plan(self, rows: Rows) -> tuple[Sampling, CovarianceRule]:
        require_rows(rows, "n_components", self.n_components)
        if self.subsample_size is not None and self.subsample_size < self.n_components:
            raise ValueError(
                f"A sample has fewer rows than clusters: subsample_size={self.subsample_size}, "
                f"n_components={self.n_components}. Raise subsample_size, or leave it as None."
            )
        rule = CovarianceRule.for_rows(rows, COVARIANCE_TYPES[self.covariance_type], self.reg_covar)
        return Sampling(self.n_subsamples, self.subsample_size), rule

    def _warn_if_unused(self, rows: Rows) -> None:
        """Warn of a component that wins no row. It may still have weight, if it has a twin."""
        labeller, n_clusters = self._labeller(), self.n_clusters_

        def counts(tile: Chunk) -> Array:
            return tile.backend.xp.bincount(labeller(tile), minlength=n_clusters)

        totals = rows.reduce(lambda chunk: sum(map(counts, chunk.tiles(1))))
        warn_if_empty(np.asarray(rows.backend.download(totals)))
