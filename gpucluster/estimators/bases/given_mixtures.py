"""Check the parts of a mixture that a user gives, as a start or as its results."""

from typing import Any

import numpy as np
from scipy.linalg import rq

from gpucluster.estimators.bases.parameters import finite_array
from gpucluster.solvers.covariance import CovarianceType


def entries_of(name: str, value: Any, kind: CovarianceType, shape: tuple[int, ...]) -> np.ndarray:
    """Give each of the ``(k, d)`` means a matrix or diagonal, from scikit-learn's compact form."""
    compact = kind.compact(np.broadcast_to(0.0, kind.shape(*shape))).shape
    return kind.expand(finite_array(name, value, compact), *shape)


def inverse(name: str, entries: np.ndarray) -> np.ndarray:
    """Turn precisions into covariances, or the reverse."""
    if entries.ndim == 2:
        if entries.min() <= 0:
            raise ValueError(f"{name} must be positive.")
        return 1 / entries
    # Judged as correlations, so that the columns' units do not matter.
    scales = np.sqrt(abs(entries.diagonal(axis1=1, axis2=2))) + np.finfo(float).tiny ** 0.25
    scaled = entries / (scales[:, :, None] * scales[:, None, :])
    symmetric = np.allclose(scaled, scaled.swapaxes(1, 2), atol=1e-5)
    if not symmetric or np.linalg.eigvalsh(scaled).min() <= 0:
        raise ValueError(f"{name} must be symmetric and positive definite.")
    return np.linalg.inv(entries)


def whiteners_of(name: str, value: Any, kind: CovarianceType, shape: tuple[int, ...]) -> np.ndarray:
    """Return upper triangular W with W W' the precision, from covariances or any such factor."""
    entries = entries_of(name, value, kind, shape)
    if name == "covariances_":
        entries = inverse(name, entries)
        entries = np.sqrt(entries) if entries.ndim == 2 else np.linalg.cholesky(entries)
    # The passes read only the upper triangle, and `numpy.linalg.cholesky` fills the lower.
    if entries.ndim == 3 and np.tril(entries, -1).any():
        entries = np.stack([rq(factor, mode="r") for factor in entries])
        entries *= np.sign(entries.diagonal(axis1=1, axis2=2))[:, None]
    if (entries if entries.ndim == 2 else entries.diagonal(axis1=1, axis2=2)).min() <= 0:
        raise ValueError(f"{name} must be positive on its diagonal.")
    return entries
