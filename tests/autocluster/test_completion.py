import numpy as np

from gpucluster.autocluster.completion import completed
from gpucluster.backend import select_backend
from gpucluster.backend.updates import from_whiteners
from gpucluster.data import open_rows
from gpucluster.data.reading import Reading


def test_holes_are_drawn_from_their_conditional_distribution():
    covariance = np.array([[1, 1.2], [1.2, 4]])
    whitener = np.linalg.inv(np.linalg.cholesky(covariance)).T
    mixture = from_whiteners(np, np.ones((1, 1)), np.array([[[0.0, 10]]]), whitener[None, None])
    X = np.tile([[2, np.nan], [0.5, 7]], (4000, 1))
    rows = open_rows(X, None, select_backend("numpy"), reading=Reading(missing="use"))
    filled = completed(rows, mixture, np.random.default_rng(0)).take(np.arange(len(X))).X
    np.testing.assert_array_equal(filled[~np.isnan(X)], X[~np.isnan(X)])
    drawn = filled[::2, 1]
    np.testing.assert_allclose([drawn.mean(), drawn.var()], [10 + 1.2 * 2, 4 - 1.2**2], atol=0.12)
