import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from gpucluster.autocluster.likeness import adjusted_rand, likeness


def test_the_rand_index_is_scikit_learns():
    rng = np.random.default_rng(0)
    a = rng.integers(5, size=300)
    b = np.where(rng.random(300) < 0.6, a, rng.integers(7, size=300))
    assert adjusted_rand(a, b) == pytest.approx(adjusted_rand_score(a, b))


def test_one_whole_group_does_not_make_random_slices_alike():
    rng, whole = np.random.default_rng(0), np.arange(1000) < 100
    a, b = np.where(whole, 0, rng.integers(1, 200, (2, 1000)))
    assert adjusted_rand_score(a, b) > 0.7
    assert likeness(a, b) == pytest.approx(whole.mean() + 0.1, abs=0.02)
    assert likeness(a, a) == 1


def test_a_stack_of_pairs_is_measured_as_each_pair_alone():
    rng = np.random.default_rng(0)
    a = rng.integers(np.array([[2], [200], [7]]), size=(3, 900)).astype(np.int16)
    b = np.where(rng.random(a.shape) < 0.7, a, rng.integers(250, size=a.shape)).astype(np.int16)
    np.testing.assert_allclose(adjusted_rand(a, b), list(map(adjusted_rand_score, a, b)))
    np.testing.assert_allclose(adjusted_rand(a[1], b), [adjusted_rand_score(a[1], y) for y in b])
    np.testing.assert_allclose(likeness(a, b), list(map(likeness, a, b)))
