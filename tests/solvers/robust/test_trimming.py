import numpy as np
import pytest
from scipy.stats import chi2

from gpucluster.backend import select_backend
from gpucluster.data import open_rows
from gpucluster.solvers.robust.penalties import robust_limits
from gpucluster.solvers.robust.trimming import Quota


@pytest.mark.parametrize("seed", range(12))
def test_both_ways_to_fill_a_quota_match_a_scan(seed):
    rng = np.random.default_rng(seed)
    pools = [rng.random(20), 10.0 ** rng.uniform(-90, 90, 20), 1 + 2.0**-52 * np.arange(20)]
    costs = rng.choice([0, *pools[seed % 3]], 60)
    weights = rng.integers(4, size=60).astype(float)
    quota = Quota(float(rng.integers(weights.sum())))
    expected = np.array([weights[costs >= cost].sum() <= quota.weight for cost in costs])

    split = quota.split(np, costs[None], weights)
    rows = open_rows(np.zeros((60, 1)), weights, select_backend("numpy", costs))
    assert quota.cutoff(rows, lambda tile: costs[tile.span]) == split.cutoffs[0]
    assert np.array_equal(costs >= split.cutoffs[0], expected)
    kept = np.sort(costs.repeat(weights.astype(int)))[: int(weights.sum() - quota.weight)]
    assert split.losses[0] == pytest.approx(kept.sum())


@pytest.mark.parametrize("n_features", [1, 2, 8, 100])
@pytest.mark.parametrize("n_outliers", [0, 800])
def test_the_robust_limit_lies_in_the_gaussian_tail(n_features, n_outliers):
    rng = np.random.default_rng(0)
    costs = np.concatenate([rng.chisquare(n_features, 2000), 1e6 * (1 + rng.random(n_outliers))])
    cutoff = robust_limits(np, costs[None], np.ones(len(costs)), n_features)[0]
    assert 1e-4 < chi2.sf(cutoff, n_features) < 0.01
