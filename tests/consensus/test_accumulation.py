"""The consensus against the dense formula and SciPy's single linkage."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster.hierarchy import cophenet, fcluster, is_monotonic, is_valid_linkage, linkage
from scipy.spatial.distance import squareform
from sklearn.metrics import adjusted_rand_score

from gpucluster.consensus.accumulation import Ensemble, accumulate


def random_partitions(rng):
    """Cut 40 points on a line at random places, in 2 to 6 ways."""
    points = rng.normal(size=40) + 4 * rng.integers(3, size=40)
    cuts = [np.sort(rng.choice(points, rng.integers(2, 9))) for _ in range(rng.integers(2, 7))]
    return np.array([np.searchsorted(places, points) for places in cuts])


def dense_linkage(partitions, n_features):
    together = partitions[:, :, None] == partitions[:, None]
    gains = 1 / (1 + together.sum(axis=2, keepdims=True) ** (1 / n_features))
    return linkage(squareform(1 - (together * gains).mean(axis=0), checks=False), "single")


def dense_big_jump(tree):
    """Return the labels at the widest gap, of the cuts with at most half single rows."""
    heights, best = tree[:, 2], (1e-9, np.ones(len(tree) + 1, int))
    for low, gap in zip(heights, np.diff(heights), strict=False):
        labels = fcluster(tree, low + gap / 2, "distance")
        if gap > best[0] and (np.bincount(labels) == 1).sum() <= labels.max() / 2:
            best = gap, labels
    return best[1]


def consensus_of(partitions, n_features, n_groups=None, weights=None):
    codes = partitions + 10 * np.arange(len(partitions))[:, None]
    ensemble = Ensemble(codes, np.ones(codes.shape[1]) if weights is None else weights, n_features)
    consensus = accumulate(ensemble, n_groups, 100, np.random.default_rng(0))
    return consensus, consensus.lookup.label(np, codes, consensus.n_groups)


@pytest.mark.parametrize("seed", range(20))
def test_the_tree_and_its_cuts_match_the_dense_formula(seed):
    partitions, n_features = random_partitions(np.random.default_rng(seed)), 1 + seed % 3
    expected = dense_linkage(partitions, n_features)
    consensus, labels = consensus_of(partitions, n_features)
    assert is_valid_linkage(consensus.linkage)
    assert is_monotonic(consensus.linkage)
    assert_allclose(cophenet(consensus.linkage), cophenet(expected))

    # Rows that share every cluster stay together, even below the height at which they merge.
    _, firsts, nodes = np.unique(partitions, axis=1, return_index=True, return_inverse=True)
    assert adjusted_rand_score(dense_big_jump(expected)[firsts[nodes]], labels) == 1

    told = fcluster(expected, 3, "maxclust")[firsts[nodes]]
    assert adjusted_rand_score(told, consensus_of(partitions, n_features, len(set(told)))[1]) == 1


@pytest.mark.parametrize("seed", range(10))
def test_a_weight_is_a_repeated_row(seed):
    rng = np.random.default_rng(seed)
    partitions, repeats = random_partitions(rng), rng.integers(4, size=40)
    weighted = consensus_of(partitions, 2, weights=repeats.astype(float))[1]
    repeated = consensus_of(partitions.repeat(repeats, axis=1), 2)[1]
    assert_array_equal(weighted.repeat(repeats), repeated)


def test_a_new_code_joins_the_group_that_its_small_clusters_favour():
    partitions = np.repeat([[0, 1]] * 3, [27, 2], axis=1)
    lookup = consensus_of(partitions, 1, 2)[0].lookup
    # One cluster of 2 gains 1/3, and two of 27 gain 2/28. No row has cluster 5 or 15.
    codes = np.array([[0, 10, 21], [0, 15, 20], [5, 15, 15]]).T
    assert lookup.label(np, codes, 2).tolist() == [1, 0, -1]
