import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from gpucluster.autocluster.metric import RIDGE, is_round, pooled_covariance, whitener_of
from gpucluster.backend import select_backend


def table(n=3000):
    rng, groups = np.random.default_rng(0), np.arange(n) % 3
    return (1e4 * np.eye(4)[groups] + rng.normal(size=(n, 4))) @ rng.normal(size=(4, 4)), groups


def test_the_covariance_is_that_of_discriminant_analysis(backend_name):
    backend, (X, groups) = select_backend(backend_name), table()
    expected = LinearDiscriminantAnalysis(store_covariance=True).fit(X, groups).covariance_
    expected = 4 * expected / expected.trace() + RIDGE * np.eye(4)
    with backend.activate():
        found = pooled_covariance(
            backend, backend.upload(X.astype(np.float32)), groups[None], np.zeros(4)
        )
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_a_wild_row_does_not_shape_it():
    backend, (X, groups) = select_backend("numpy"), table()
    clean = pooled_covariance(backend, X, groups[None], np.zeros(4))
    X[0, 1] += 1e8
    np.testing.assert_allclose(
        pooled_covariance(backend, X, groups[None], np.zeros(4)), clean, atol=0.02
    )


def test_a_whitener_makes_it_round_and_lengthens_no_row():
    X, groups = table()
    covariance = pooled_covariance(select_backend("numpy"), X, groups[None], np.zeros(4))
    W = whitener_of(covariance)
    least = np.linalg.eigvalsh(covariance)[0]
    np.testing.assert_allclose(W.T @ covariance @ W, least * np.eye(4), atol=1e-12)
    assert is_round(covariance, W, len(X))
    assert not is_round(covariance, None, len(X))


@pytest.mark.parametrize(("n", "d"), [(40, 30), (100, 64), (20, 64)])
def test_few_rows_of_a_round_cloud_are_round(n, d):
    X = np.random.default_rng(n).normal(size=(n, d))
    covariance = pooled_covariance(select_backend("numpy"), X, np.zeros((1, n), int), np.zeros(d))
    assert is_round(covariance, None, n)
