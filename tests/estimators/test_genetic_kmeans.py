import itertools
import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

from gpucluster import GeneticKMeans, KMeans
from gpucluster.search.centroids import CentroidEncoding


def test_finds_the_optimum_that_enumeration_does():
    X = np.random.default_rng(0).normal(size=(9, 2))
    members = np.eye(3)[np.array(list(itertools.product(range(3), repeat=len(X))))]
    sums = np.einsum("lnk,nd->lkd", members, X)
    explained = ((sums**2).sum(axis=2) / np.maximum(members.sum(axis=1), 1)).sum(axis=1)
    model = GeneticKMeans(3, random_state=0).fit(X)
    assert model.inertia_ == pytest.approx((X**2).sum() - explained.max())
    assert model.history_[-1] == pytest.approx(model.inertia_)


@pytest.mark.slow
def test_comes_near_the_best_known_on_u1060(dataset):
    X, _ = dataset("tsplib_u1060.csv")
    inertias = [GeneticKMeans(50, random_state=seed).fit(X).inertia_ for seed in range(3)]
    assert np.median(inertias) < 1.001 * 2.55696e8


def test_finds_every_cluster_of_a_grid_from_a_sample():
    grid = 5.0 * np.array(list(itertools.product(range(7), repeat=2)))
    X = np.tile(grid, (200, 1)) + np.random.default_rng(0).normal(size=(200 * len(grid), 2))
    model = GeneticKMeans(len(grid), search_size=2000, patience=5, random_state=0).fit(X)
    assert cdist(grid, model.cluster_centers_).min(axis=1).max() < 0.4
    settled = KMeans(len(grid), init=model.cluster_centers_, tol=0).fit(X)
    assert_allclose(settled.cluster_centers_, model.cluster_centers_)


def test_returns_its_first_population_when_time_is_up():
    X = np.random.default_rng(0).random((500, 2))
    model = GeneticKMeans(20, max_time=1e-9, random_state=0).fit(X)
    assert len(model.history_) == 1
    assert model.inertia_ == pytest.approx(-model.score(X))


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    breed = CentroidEncoding.breed

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return breed(*arguments)

    monkeypatch.setattr(CentroidEncoding, "breed", interrupted)
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        model = GeneticKMeans(20, random_state=0).fit(np.random.default_rng(0).random((500, 2)))
    assert len(model.history_) == 2
    assert model.inertia_ <= model.history_[0]


@pytest.mark.parametrize(("apart", "scale"), [(0, 1), (1e9, 1), (0, 1e-30), (0, 1e30)])
def test_the_search_is_in_float32_only_where_that_sees_the_clusters(monkeypatch, apart, scale):
    dtypes, initial = [], CentroidEncoding.initial

    def spy(encoding, rng):
        dtypes.append(encoding.rows.dtype.name)
        return initial(encoding, rng)

    monkeypatch.setattr(CentroidEncoding, "initial", spy)
    groups = np.arange(240) % 6
    X = 20 * groups[:, None] + np.random.default_rng(0).normal(size=(240, 2))
    X = scale * (X + apart * (groups[:, None] % 2))
    model = GeneticKMeans(6, population_size=8, random_state=0).fit(X)
    assert dtypes == ["float64", "float32" if (apart, scale) == (0, 1) else "float64"]
    expected = sum(40 * X[groups == group].var(axis=0).sum() for group in range(6))
    assert model.inertia_ == pytest.approx(expected, rel=1e-6, abs=0)
