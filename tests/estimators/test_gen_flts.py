from itertools import combinations

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from benchmarks.experiments.gen_flts import (
    OUTLYING_COUNTRIES,
    PAPER_CENTRES,
    noisy_clusters,
    trimmed_shares,
)
from gpucluster import FuzzyCMeans, GenFLTS
from tests.catalogue import blobs, make

NOISY = noisy_clusters(PAPER_CENTRES, 35, 30, 0)


@pytest.mark.parametrize("n_clusters", [2, 4])
def test_birth_and_death_rates(data_file, n_clusters):
    rates = pd.read_csv(data_file("birth_death_rates_1966.csv"), index_col="country")
    model = GenFLTS(n_clusters, m=1.2, trim=3, random_state=0).fit(rates)
    assert set(rates.index[model.outlier_mask_]) == OUTLYING_COUNTRIES


def test_breast_cancer(dataset):
    X, classes = dataset("breast_cancer_wisconsin_original.csv")
    trimmed = GenFLTS(5, penalty=10, random_state=0).fit(X).outlier_mask_
    assert trimmed[classes == "malignant"].sum() >= 233
    assert trimmed[classes == "benign"].sum() <= 20


def test_the_mean_penalty_keeps_the_papers_two_clusters():
    model = GenFLTS(2, penalty="mean", random_state=0).fit(NOISY)
    mean_cost = FuzzyCMeans(2, n_init=8, random_state=0).fit(NOISY).objective_ / len(NOISY)
    assert model.penalty_ == pytest.approx(mean_cost, rel=1e-3)
    assert not model.outlier_mask_[:70].any()


GRID = 11.0 * np.indices((3, 3)).reshape(2, -1).T


@pytest.mark.slow_but("30-2", "0-2")
@pytest.mark.parametrize("centres", [PAPER_CENTRES, GRID, 15 * np.eye(4, 8)], ids=len)
@pytest.mark.parametrize("noise_per_70", [0, 30])
def test_auto_spares_clusters_and_trims_far_noise(centres, noise_per_70):
    clean, far = trimmed_shares(centres, 70, noise_per_70 * len(centres), seed=0)
    assert clean <= 0.03
    assert far >= 0.9 or not noise_per_70


@pytest.mark.slow
@pytest.mark.parametrize(("n_features", "n_small"), [(8, 50), (2, 20)])
def test_auto_does_not_trade_a_small_cluster_for_a_split_large_one(n_features, n_small):
    groups = np.arange(600) < n_small
    X = blobs(600, n_features, 1)[0] + 20 * groups[:, None]
    model = GenFLTS(2, random_state=0).fit(X)
    assert model.outlier_mask_.mean() <= 0.03
    assert adjusted_rand_score(groups, model.labels_) > 0.9


@pytest.mark.parametrize("parameters", [{"penalty": 12}, {"trim": 25}, {}], ids=str)
def test_the_result_is_a_feasible_solution(backend_name, parameters):
    model = make("GenFLTS", 2, backend=backend_name, **parameters).fit(NOISY)
    closeness = 1 / cdist(NOISY, model.cluster_centers_, "sqeuclidean")
    costs = 1 / closeness.sum(axis=1)
    kept = costs < model.penalty_
    memberships = ((closeness * costs[:, None]) ** 2)[kept]
    means = memberships.T @ NOISY[kept] / memberships.sum(axis=0)[:, None]
    assert_array_equal(model.outlier_mask_, ~kept)
    assert_array_equal(model.labels_, np.where(kept, closeness.argmax(axis=1), -1))
    assert_allclose(model.cluster_centers_, means, atol=1e-3)
    assert model.objective_ == pytest.approx(costs[kept].sum())
    assert model.score(NOISY) == pytest.approx(-np.minimum(costs, model.penalty_).sum())
    assert (np.diff(model.history_) <= 0).all()


@pytest.mark.parametrize("local_search", [True, False])
@pytest.mark.parametrize("parameters", [{"penalty": 3}, {"trim": 4}], ids=str)
def test_finds_the_best_of_all_masks(local_search, parameters):
    X = np.random.default_rng(1).standard_t(2, size=(12, 2))
    sizes = [8] if "trim" in parameters else range(1, 13)
    subsets = (X[list(rows)] for size in sizes for rows in combinations(range(12), size))
    price = parameters.get("penalty", 0)
    least = min(len(kept) * (kept.var(axis=0).sum() - price) for kept in subsets)
    model = GenFLTS(1, n_generations=40, local_search=local_search, random_state=0, **parameters)
    assert model.fit(X).history_[-1] == pytest.approx(least, abs=0.02)
    assert model.objective_ - price * (~model.outlier_mask_).sum() == pytest.approx(least)


@pytest.mark.slow_for("cupy")
@pytest.mark.parametrize("search_size", ["auto", 200])
def test_outliers_are_trimmed_exactly(backend_name, search_size):
    X, groups = blobs(990, 2, 3)
    X = np.vstack([X, np.random.default_rng(1).normal(size=(10, 2)) * 1e4])
    model = make("GenFLTS", trim=0.01, search_size=search_size, backend=backend_name).fit(X)
    assert_array_equal(np.flatnonzero(model.outlier_mask_), np.arange(990, 1000))
    assert adjusted_rand_score(groups, model.labels_[:990]) == 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("trim", "count"), [(0, 0), (1, 1), (0.123, 369), (1500, 1500)])
def test_the_count_is_exact_on_all_rows_after_a_search_on_a_sample(dtype, trim, count):
    X = blobs(3000, 2, 3)[0].astype(dtype)
    model = make("GenFLTS", trim=trim, search_size=300).fit(X)
    assert model.outlier_mask_.sum() == count
    assert_array_equal(model.predict(X), model.labels_)


def test_dask_rows_are_trimmed_exactly_but_need_a_sample():
    X = da.from_array(blobs(600, 2, 3)[0], chunks=((0, 1, 299, 300), 2))
    assert make("GenFLTS", trim=37, search_size=200).fit(X).outlier_mask_.sum().compute() == 37
    with pytest.raises(ValueError, match="search_size=None needs X in memory"):
        make("GenFLTS", search_size=None).fit(X)


def test_a_weight_counts_as_that_many_trimmed_rows():
    X = np.vstack([blobs(60, 2, 1)[0], [[50, 50], [90, 90]]])
    model = make("GenFLTS", 1, trim=5).fit(X, sample_weight=[1] * 60 + [2, 3])
    assert_array_equal(np.flatnonzero(model.outlier_mask_), [60, 61])


def test_equal_rows_are_kept_together_with_a_warning():
    X = np.vstack([blobs(60, 2, 1)[0], [[9, 9]] * 3, [[90, 90]]])
    with pytest.warns(ConvergenceWarning, match="Only 1 rows were trimmed"):
        model = make("GenFLTS", 1, trim=3).fit(X)
    assert_array_equal(np.flatnonzero(model.outlier_mask_), [63])


def test_too_much_trimming_is_refused_or_reported():
    with pytest.raises(ValueError, match="Lower trim"):
        GenFLTS(2, trim=99).fit(NOISY)
    with pytest.warns(ConvergenceWarning, match="Raise penalty"):
        make("GenFLTS", 2, penalty=1e-9).fit(NOISY)
