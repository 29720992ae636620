import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_digits, load_iris, load_wine

from gpucluster.data import opened
from gpucluster.data.scales import distance_scales

RNG = np.random.default_rng(0)
Z = RNG.normal(size=(500, 300))


def scales_of(X):
    with opened(X, None, "numpy", None) as rows:
        return distance_scales(rows)


@pytest.mark.parametrize(
    "X",
    [
        load_digits().data,
        load_iris().data,
        Z * np.r_[1e-7, 0, np.ones(298)],
        Z / np.arange(1, 301) ** 0.5,
        RNG.poisson(5 / np.arange(1, 301), Z.shape) * 1.0,
    ],
    ids=["pixels", "lengths", "dead dimensions", "principal components", "word counts"],
)
def test_columns_that_share_a_unit_are_left(X):
    assert len(set(scales_of(X))) == 1


@pytest.mark.parametrize(
    "X",
    [load_wine().data, load_breast_cancer().data, Z * 10 ** RNG.uniform(-3, 3, 300)],
    ids=["wine", "cancer", "wide"],
)
def test_others_are_standardised(X):
    np.testing.assert_allclose(scales_of(X), X.std(axis=0))


def test_an_outlier_does_not_flatten_its_column():
    X = Z[:, :2] * [1, 100]
    X[0, 0] = 1e9
    assert scales_of(X)[0] < 4


def test_a_rare_flag_has_the_scale_of_a_common_one():
    X = np.column_stack([100 * Z[:, 0], Z[:, 1] > 0, Z[:, 2] > 2])
    np.testing.assert_allclose(scales_of(X)[1:], 0.5)
