"""Estimators whose result is a mixture of densities, of any family."""

from abc import abstractmethod
from typing import Any

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from gpucluster.backend.formulas import posteriors
from gpucluster.backend.records import Array
from gpucluster.data import Rows
from gpucluster.data.rows import PerRow
from gpucluster.estimators.bases.estimator import Estimator
from gpucluster.solvers import criteria


class DensityModel(Estimator):
    """A row belongs to its likeliest component."""

    weights_: np.ndarray

    @abstractmethod
    def _log_joint(self) -> PerRow:
        """Return the function that gives a tile's ``(K, n)`` log(weight * density)."""

    @abstractmethod
    def _scores(self, rows: Rows) -> tuple[float, float]:
        """Return the rows' mean log density, and the mean entropy of their responsibilities."""

    @abstractmethod
    def _n_parameters(self) -> int: ...

    def predict_proba(self, X: Any) -> Array:
        """Return each row's probability of each component, with shape (n_samples, n_clusters)."""
        return self._posteriors(X, 0)

    def score_samples(self, X: Any) -> Array:
        """Return the log density at each row."""
        return self._posteriors(X, 1)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the mean log density of the rows."""
        return self._evidence(X, sample_weight).log_likelihood

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Return Akaike's information criterion on X. Lower is better."""
        return criteria.aic(self._evidence(X, sample_weight))

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """Return the Bayesian information criterion on X. Lower is better."""
        return criteria.bic(self._evidence(X, sample_weight))

    def icl(self, X: Any, sample_weight: Any = None) -> float:
        """Return BIC plus twice the entropy of the assignment of X. Lower is better."""
        return criteria.icl(self._evidence(X, sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "density_estimator"
        return tags

    def _posteriors(self, X: Any, part: int) -> Array:
        with self._open(X) as rows:
            log_joint = self._log_joint()
            return rows.collect(
                lambda tile: posteriors(tile.backend.xp, log_joint(tile)[None])[part][0].T,
                len(self.weights_),
            )

    def _drawn_labels(self, n_samples: int) -> tuple[np.ndarray, np.random.Generator]:
        """Return the ascending components of rows to draw, and the generator to go on with."""
        check_is_fitted(self)
        if n_samples < 1 or n_samples % 1:
            raise ValueError(f"n_samples is {n_samples}. Ask for at least one row, and whole rows.")
        self._log_joint()  # which refuses results that were set badly by hand
        rng, weights = self._generator(), np.asarray(self.weights_, np.float64)
        counts = rng.multinomial(int(n_samples), weights / weights.sum())
        return np.repeat(np.arange(len(weights)), counts), rng

    def _evidence(self, X: Any, sample_weight: Any) -> criteria.Evidence:
        with self._open(X, sample_weight) as rows:
            n = rows.n_rows if sample_weight is None else rows.summary.n_observations
            return criteria.Evidence(*self._scores(rows), self._n_parameters(), n)
