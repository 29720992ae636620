"""Estimators whose result is a Gaussian mixture."""

from typing import Any

import numpy as np

from gpucluster.backend.records import Array, Gaussians
from gpucluster.backend.states import LEAST_WEIGHT, Mixtures
from gpucluster.backend.updates import from_whiteners
from gpucluster.data import Rows
from gpucluster.data.reading import working_dtype
from gpucluster.data.rows import PerRow
from gpucluster.estimators.bases.density_model import DensityModel
from gpucluster.estimators.bases.estimator import warn_unconverged
from gpucluster.estimators.bases.given_mixtures import whiteners_of
from gpucluster.estimators.bases.parameters import finite_array
from gpucluster.solvers.covariance import COVARIANCE_TYPES, CovarianceRule, CovarianceType
from gpucluster.solvers.em import em, score
from gpucluster.solvers.trace import Trace


class MixtureModel(DensityModel):
    """A row belongs to its likeliest component."""

    def score_samples(self, X: Any) -> Array:
        """Return the log density at each row."""
        with self._open(X) as rows:
            mixture = self._gaussians()
            return rows.collect(lambda tile: -tile.gaussian_rows(mixture).costs[0])

    def impute(self, X: Any) -> Array:
        """Return a copy of X with each missing value at its mean, given the rest of its row.

        A row with no value gets the mixture's mean. This works whatever `missing` says.
        """
        with self._open(X, filling=True) as rows:
            mixture = self._gaussians()
            return rows.collect(lambda tile: tile.filled(mixture).block.X, rows.n_features)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows from the mixture, and return them with their components."""
        labels, rng = self._drawn_labels(n_samples)
        mixture, means = self._gaussians(), self._locations()
        ends = np.bincount(labels, minlength=len(means)).cumsum()
        white = np.split(rng.standard_normal((len(labels), means.shape[1])), ends)
        spread = [
            z @ np.linalg.inv(whitener) if mixture.scatter == "full" else z / whitener
            for z, whitener in zip(white[:-1], mixture.whiteners[0], strict=True)
        ]
        return (means[labels] + np.concatenate(spread)).astype(working_dtype(means.dtype)), labels

    def __sklearn_is_fitted__(self) -> bool:
        spread = hasattr(self, "precisions_cholesky_") or hasattr(self, "covariances_")
        return hasattr(self, "weights_") and hasattr(self, "means_") and spread

    def _finish(
        self,
        rows: Rows,
        starts: Mixtures,
        rule: CovarianceRule,
        max_iter: int,
        tol: float,
        trace: Trace | None = None,
    ) -> None:
        """Run EM from every start, and store the likeliest mixture as the result."""
        trace = trace or Trace()
        with self._schedule(max_iter, tol) as schedule:
            run = em(rows, starts, rule, schedule, trace)
        log_likelihoods = rows.backend.download(run.state.log_likelihood)
        best = _likeliest(rows, run.state.mixtures, log_likelihoods)
        self._keep(rows, run.state.mixtures[best : best + 1], rule.kind)
        self.lower_bound_ = float(log_likelihoods[best])
        self.lower_bounds_ = trace.of(best, run.n_iter, rows.backend)
        self.n_iter_, self.converged_ = int(run.n_iter[best]), bool(run.converged[best])
        if max_iter and not self.converged_:
            warn_unconverged("EM", max_iter)

    def _keep(self, rows: Rows, mixtures: Mixtures, kind: CovarianceType) -> None:
        """Store the first mixture as the result, in scikit-learn's shapes."""
        backend = rows.backend
        first = Mixtures(mixtures.weights, mixtures.means, mixtures.covariances)[:1]
        whiteners = backend.download(backend.factor(first.map(backend.upload)).whiteners)
        first = first.map(backend.download)
        active = first.active
        whiteners, covariances = whiteners[active], first.covariances[active]
        full = kind.scatter == "full"
        precisions = whiteners @ whiteners.swapaxes(-1, -2) if full else whiteners**2
        if full:  # the first pivot shows the ridge that the factors took, if they took any
            growth = whiteners[:, :1, :1] ** -2 / covariances[:, :1, :1]
            covariances *= np.where(np.eye(rows.n_features, dtype=bool), growth, 1)

        self.covariance_type_ = kind.name
        self.weights_ = first.weights[active].astype(rows.dtype)
        self.means_ = self.cluster_centers_ = first.means[active].astype(rows.dtype)
        self.covariances_ = kind.compact(covariances).astype(rows.dtype)
        self.precisions_ = kind.compact(precisions).astype(rows.dtype)
        self.precisions_cholesky_ = kind.compact(whiteners).astype(rows.dtype)
        self.n_clusters_ = len(self.weights_)

    def _gaussians(self) -> Gaussians:
        """Return the result as a population of one, on the host."""
        kind, means = self._kind(), finite_array("means_", self.means_, np.shape(self.means_))
        weights = finite_array("weights_", self.weights_, means.shape[:1])
        if weights.min() < 0 or not weights.any():
            raise ValueError("weights_ must not be negative, nor all zero. Set them to shares.")
        name = "precisions_cholesky_" if hasattr(self, "precisions_cholesky_") else "covariances_"
        whiteners = whiteners_of(name, getattr(self, name), kind, means.shape)
        # A component of no weight would be an unused slot, which `log_joint` does not allow.
        weights = np.where(weights > 0, weights, LEAST_WEIGHT)
        return from_whiteners(np, weights[None], means[None], whiteners[None])

    def _locations(self) -> np.ndarray:
        return np.asarray(self.means_)

    def _kind(self) -> CovarianceType:
        """Return the fitted covariance type, or for results set by hand the one asked for."""
        state = vars(self)
        return COVARIANCE_TYPES[state.get("covariance_type_") or state["covariance_type"]]

    def _labeller(self) -> PerRow:
        mixture = self._gaussians()
        return lambda tile: tile.gaussian_rows(mixture).labels[0]

    def _n_parameters(self) -> int:
        return self._kind().n_parameters(*self._locations().shape)

    def _log_joint(self) -> PerRow:
        mixture = self._gaussians()
        return lambda tile: tile.log_joint(mixture)

    def _scores(self, rows: Rows) -> tuple[float, float]:
        sums = rows.gaussian(self._gaussians(), moments=False).map(rows.backend.download)
        weight = sums.weight[0]
        return float(sums.log_likelihood[0] / weight), float(sums.entropy[0] / weight)


def _likeliest(rows: Rows, mixtures: Mixtures, bounds: np.ndarray) -> int:
    """Pick a start. A later one must gain in `score` and lose nothing in `lower_bound_`.

    The two are a step apart, and so may disagree. This way more starts lower neither.
    """
    best = 0
    if len(mixtures) > 1:
        scores = rows.backend.download(score(rows, mixtures).log_likelihood)
        for start in range(1, len(mixtures)):
            if scores[start] > scores[best] and bounds[start] >= bounds[best]:
                best = start
    return best
