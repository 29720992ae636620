import numpy as np
import pytest

from gpucluster.backend.states import Mixtures
from gpucluster.search import mixture_operators as operators

UNITS = np.ones(3)


@pytest.fixture(params=["matrices", "diagonals"])
def mixtures(request):
    """Five mixtures of six components, in twelve slots."""
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(5, 6, 3, 8))
    covariances = roots @ roots.swapaxes(2, 3)
    if request.param == "diagonals":
        covariances = operators.variances_of(covariances)
    drawn = Mixtures(rng.random((5, 6)) + 0.1, rng.normal(size=(5, 6, 3)) * 9, covariances)
    return operators.packed(drawn, 12)


def moments(mixtures):
    """Return each whole mixture's weight, mean and second moment."""
    weights, means, second = mixtures.weights, mixtures.means, mixtures.covariances
    second = second + (means**2 if second.ndim == 3 else means[..., None] * means[..., None, :])
    sums = [np.einsum("pk,pk...->p...", weights, array) for array in (weights**0, means, second)]
    return np.hstack([array.reshape(len(weights), -1) for array in sums])


def test_merging_keeps_the_moments(mixtures):
    before, counts = moments(mixtures), np.array([0, 1, 2, 4, 5])
    operators.merge(mixtures, counts, np.random.default_rng(0))
    np.testing.assert_array_equal(operators.sizes_of(mixtures), 6 - counts)
    np.testing.assert_allclose(moments(mixtures), before)


def test_twins_are_merged_first(mixtures):
    mixtures.means[:, 4], mixtures.covariances[:, 4] = (
        mixtures.means[:, 1],
        mixtures.covariances[:, 1],
    )
    operators.merge(mixtures, np.ones(5, int), np.random.default_rng(0))
    assert not mixtures.active[:, 4].any()


def test_splitting_side_by_side_keeps_the_moments(mixtures, monkeypatch):
    monkeypatch.setattr(operators, "CONCENTRIC_SHARE", 0)
    before, counts = moments(mixtures), np.array([0, 1, 2, 4, 6])
    operators.split(mixtures, counts, UNITS, np.random.default_rng(0))
    np.testing.assert_array_equal(operators.sizes_of(mixtures), 6 + counts)
    np.testing.assert_allclose(moments(mixtures), before)
    assert np.linalg.eigvalsh(operators.as_matrices(mixtures.covariances)).min() > 0


def test_crossing_a_mixture_with_itself_changes_nothing(mixtures):
    children = operators.cross(mixtures, mixtures, UNITS, np.random.default_rng(0))
    assert children.active[:, 12:].any()
    np.testing.assert_array_equal(operators.sizes_of(children), 6)
    np.testing.assert_allclose(moments(children), moments(mixtures))
