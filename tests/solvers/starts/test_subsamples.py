import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpucluster.backend import select_backend
from gpucluster.backend.states import Mixtures
from gpucluster.data import open_rows
from gpucluster.solvers.covariance import FULL, CovarianceRule
from gpucluster.solvers.starts.cross_entropy import parameter_change
from gpucluster.solvers.starts.subsamples import Sampling, Subsamples
from tests.catalogue import blobs


def opened(X, weights=None):
    return open_rows(X, weights, select_backend("numpy", X))


def samples_of_numbers(weights, size):
    """Return six samples of the rows 0, 1, 2, ..., and the numbers in each."""
    rows = opened(np.arange(float(len(weights)))[:, None], weights)
    rule, rng = CovarianceRule.for_rows(rows, FULL), np.random.default_rng(0)
    samples = Subsamples(rows, np.array([1]), rule, Sampling(6, size), rng)
    return samples, samples.rows.take(np.arange(6 * size)).X.reshape(6, size).astype(int)


def test_samples_repeat_no_row_and_their_union_is_a_set():
    samples, numbers = samples_of_numbers(np.ones(50), 20)
    assert [len(set(sample)) for sample in numbers] == [20] * 6
    chosen = np.array([[4, 0, 2], [1, 5, 3]])
    for mask, elite in zip(samples.unions(chosen), chosen, strict=True):
        assert_array_equal(np.sort(numbers.ravel()[mask]), np.unique(numbers[elite]))


def test_rows_are_drawn_by_weight_and_keep_it_in_a_union():
    samples, numbers = samples_of_numbers(np.array([0, 10, 30, 0, 60]), 10)
    union = numbers.ravel()[samples.unions(np.array([[0, 1, 2]]))[0]]
    for drawn in [*numbers, union]:
        assert_array_equal(np.bincount(drawn), [0, 1, 3, 0, 6])


def test_each_model_is_fitted_to_its_own_sample():
    samples, numbers = samples_of_numbers(np.ones(50), 20)
    starts = samples.first_guesses("random", np.random.default_rng(0))
    assert_allclose(samples.fit(starts, samples.masks).mixtures.means.ravel(), numbers.mean(axis=1))


def test_a_change_of_parameters_ignores_the_order_of_components():
    X = blobs(90, 2, 3)[0]
    means = np.array([[[0.0, 0], [20, 20], [40, 40]]])
    before = Mixtures(np.full((1, 3), 1 / 3), means, np.tile(np.eye(2), (1, 3, 1, 1)))
    after = Mixtures(before.weights, means[:, [2, 0, 1]] + [1, 0], before.covariances)
    assert parameter_change(opened(X), before, after)[0] == pytest.approx(3 / X[:, 0].var())
