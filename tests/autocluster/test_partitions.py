"""Arithmetic on populations of partitions, against scikit-learn, SciPy and naive formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from sklearn.metrics import adjusted_rand_score

from gpucluster.autocluster import tree as trees
from gpucluster.autocluster.agreement import Pairs
from gpucluster.autocluster.labels import group_means, in_one_sequence, majority, refinement


def nested_partitions(n, sizes, noise):
    rng = np.random.default_rng(0)
    places = rng.random(n)
    return np.array(
        [((places + noise * rng.normal(size=n) / k) * k).astype(int) % k for k in sizes]
    )


@pytest.mark.parametrize(("n", "tolerance"), [(150, 1e-3), (4000, 0.04)])
def test_agreement_is_the_adjusted_rand_index(n, tolerance):
    population = nested_partitions(n, [300, 60, 50, 8, 3, 2, 1], 0.2)
    found = Pairs.draw(population, np.random.default_rng(0)).adjusted_rand(population, population)
    expected = [[adjusted_rand_score(a, b) for b in population[:-1]] for a in population]
    assert_allclose(found[:, :-1], expected, atol=tolerance)


def test_means_and_majorities_of_a_population():
    population, X = nested_partitions(90, [7, 3], 0.3), np.random.default_rng(0).random((90, 2))
    expected = [X[each == g].mean(axis=0) for each in population for g in np.unique(each)]
    assert_allclose(group_means(in_one_sequence(population)[0], X), expected)
    commonest = [np.bincount(population[1, population[0] == g]).argmax() for g in range(7)]
    assert_array_equal(majority(*population), commonest)


def test_pieces_keep_the_first_partition_exactly_and_the_others_nearly():
    micro, *population = nested_partitions(900, [30, 4, 7, 2], 0.05)
    pieces, groups = refinement(np.array(population), micro, np.zeros(900, bool))
    kept = pieces >= 0
    assert kept.mean() > 0.98
    assert_array_equal(groups[0, pieces[kept]], population[0][kept])
    assert (groups[:, pieces[kept]] == np.array(population)[:, kept]).mean() > 0.98


@pytest.mark.parametrize("k", [1, 2, 7, 40])
def test_a_cut_is_scipys(k):
    tree = hierarchy.linkage(np.random.default_rng(0).random((40, 2)), "single")
    assert adjusted_rand_score(hierarchy.cut_tree(tree, k).ravel(), trees.cut_tree(tree, k)) == 1


@pytest.mark.parametrize("most_linked", [2048, 16])
def test_a_tree_completes_each_group_first(monkeypatch, most_linked):
    monkeypatch.setattr(trees, "MOST_LINKED", most_linked)
    rng = np.random.default_rng(0)
    points, groups = rng.random((100, 3)), np.r_[np.arange(30), rng.integers(30, size=70)]
    tree = trees.tree_over(points, groups)
    assert hierarchy.is_valid_linkage(tree)
    assert hierarchy.is_monotonic(tree)
    assert adjusted_rand_score(groups, trees.cut_tree(tree, 30)) == 1
    assert_array_equal(trees.node_sums(tree, np.ones((100, 1)))[100:, 0], tree[:, 3])
