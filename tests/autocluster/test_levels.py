import numpy as np

from gpucluster.autocluster.levels import _vote


def test_a_row_takes_the_label_of_most_weight():
    rng = np.random.default_rng(0)
    levels, voters = rng.integers(4, size=(3, 20)), rng.integers(20, size=(200, 8))
    weights = (np.arange(8) < rng.integers(1, 9, size=(200, 1))) / np.arange(1, 9)
    for level, winners in zip(levels, _vote(levels, voters, weights), strict=True):
        support = np.array([(weights * (level[voters] == g)).sum(axis=1) for g in range(4)])
        np.testing.assert_allclose(support[winners, np.arange(200)], support.max(axis=0))
