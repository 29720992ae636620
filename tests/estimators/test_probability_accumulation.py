import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster.hierarchy import fcluster, is_valid_linkage
from sklearn.datasets import make_moons
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from gpucluster import ProbabilityAccumulation, aggregate
from gpucluster.estimators import probability_accumulation
from tests.catalogue import blobs

EXAMPLE = np.array([[0, 0, 1, 1, 2, 2, 2], [0, 1, 0, 1, 1, 2, 2]])


@pytest.mark.parametrize(
    "partitions",
    [EXAMPLE, 7 - 8.0 * EXAMPLE, pd.DataFrame(EXAMPLE), [list("aabbccc"), EXAMPLE[1].tolist()]],
)
def test_the_worked_example(partitions):
    assert aggregate(partitions, 1).tolist() == [0, 0, 0, 0, 1, 2, 2]


@pytest.mark.parametrize(
    ("partitions", "expected"),
    [([[4]], [0]), ([[1, 1, 1]], [0, 0, 0]), ([[5, 5, 2, 2, 2]] * 3, [0, 0, 1, 1, 1])],
)
def test_partitions_that_agree_are_their_own_consensus(partitions, expected):
    assert aggregate(partitions, 2).tolist() == expected


def test_aggregate_gives_the_clusters_asked_for_or_warns():
    assert aggregate(EXAMPLE, 1, 6).tolist() == [0, 1, 2, 3, 4, 5, 5]
    with pytest.warns(ConvergenceWarning, match="Only 6 of the 7"):
        aggregate(EXAMPLE, 1, 7)


@pytest.mark.parametrize("scale", [1, 1e-3])
def test_a_sample_without_weight_bridges_nothing(scale):
    partitions = [[0, 0, 0, 0, 1, 1, 1, 2], [0, 0, 0, 1, 1, 1, 1, 2]]
    labels = aggregate(partitions, 1, sample_weight=scale * np.array([1, 1, 1, 0, 1, 1, 1, 0]))
    assert np.delete(labels, 3).tolist() == [0, 0, 0, 1, 1, 1, -1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([], 2), "shape"),
        ((None, 2), "shape"),
        (([0, 0, 1], 2), "shape"),
        (([[0, 0, 1], [0, 1]], 2), "shape"),
        (([[0, 1], [0, np.nan]], 2), "Partition 1 has missing"),
        (([["a", None]], 2), "Partition 0 has missing"),
        ((EXAMPLE, 0), "'n_features' parameter"),
        ((EXAMPLE, 1, 8), "fewer rows than clusters"),
    ],
)
def test_aggregate_refuses_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        aggregate(*arguments)


def test_aggregate_refuses_to_guess_for_samples_that_it_cannot_attach():
    with pytest.raises(ValueError, match=r"200 samples share no cluster.*Raise max_nodes"):
        aggregate([np.arange(400) // 2], 2, max_nodes=100)


@pytest.mark.parametrize("name", ["fcps_atom", "fcps_lsun", "sipu_jain"])
def test_shapes_that_are_not_blobs(dataset, name):
    X, classes = dataset(f"battery/{name}.csv.gz")
    assert adjusted_rand_score(classes, ProbabilityAccumulation(random_state=0).fit_predict(X)) == 1


def test_two_moons_in_any_units_with_their_tree_and_new_rows():
    X, moons = make_moons((400, 100), noise=0.05, random_state=0)
    new, new_moons = make_moons(300, noise=0.05, random_state=1)
    model = ProbabilityAccumulation(random_state=0).fit(X * [1, 1e4])
    assert adjusted_rand_score(moons, model.labels_) == 1
    assert adjusted_rand_score(moons, fcluster(model.linkage_, 2, "maxclust")) == 1
    labels = np.r_[model.labels_, model.predict(new * [1, 1e4])]
    assert adjusted_rand_score(np.r_[moons, new_moons], labels) == 1


def test_centres_are_the_weighted_means_of_the_groups(backend_name):
    X, weights = blobs(90, 2, 3)[0], np.random.default_rng(0).integers(3, size=90)
    model = ProbabilityAccumulation(3, n_partitions=4, backend=backend_name, random_state=0)
    labels = model.fit_predict(X, sample_weight=weights)
    means = [np.average(X[labels == j], 0, weights[labels == j]) for j in range(3)]
    assert_allclose(model.cluster_centers_, means)
    assert model.n_linked_rows_ == np.count_nonzero(weights)


@pytest.mark.parametrize("most_rows", [1000, 10_000])
def test_links_a_sample_and_attaches_the_rest_without_losing_a_tiny_group(monkeypatch, most_rows):
    monkeypatch.setattr(probability_accumulation, "MOST_ROWS", most_rows)
    X, groups = blobs(6000, 4, 2)
    X[:6], groups[:6] = X[:6] / 10 - 40, 2
    model = ProbabilityAccumulation(3, n_partitions=10, max_nodes=500, random_state=0).fit(X)
    assert 500 <= model.n_linked_rows_ < min(most_rows, 3000)
    assert is_valid_linkage(model.linkage_)
    assert adjusted_rand_score(groups, model.labels_) == 1
    assert_array_equal(model.predict(X[::-1]), model.labels_[::-1])


@pytest.mark.slow
def test_two_hundred_thousand_rows_need_no_table_of_pairs():
    rng = np.random.default_rng(0)
    groups = np.arange(200_000) % 4
    partitions = 5 * groups + rng.integers(5, size=(8, len(groups)))
    tracemalloc.start()
    try:
        labels = aggregate(partitions, 2, max_nodes=2000)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert adjusted_rand_score(groups, labels) == 1
    assert peak < 15 * partitions.nbytes


def test_more_clusters_than_the_usual_partitions_have():
    X, groups = blobs(400, 2, 40)
    labels = ProbabilityAccumulation(40, n_partitions=10, random_state=0).fit_predict(X)
    assert adjusted_rand_score(groups, labels) == 1


@pytest.mark.parametrize("k_range", [(5,), (5, 3), (0, 3), (2.5, 4), ("2", "4"), (2, 31)])
def test_a_bad_k_range_is_refused(k_range):
    with pytest.raises(ValueError, match="k_range"):
        ProbabilityAccumulation(k_range=k_range).fit(blobs(30, 2, 3)[0])
