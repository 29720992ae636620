import numpy as np
import pytest
from scipy.stats import power_divergence

from gpucluster.autocluster.merge_tree import count_groups, merge_tree
from gpucluster.autocluster.valleys import excess, survey
from gpucluster.backend.updates import from_whiteners
from gpucluster.data import opened


def tree_of(x, weights, means, deviations, sample_weight=None):
    """Join given components on a line."""
    means, whiteners = np.array([means], float)[..., None], 1 / np.array([deviations])[..., None]
    mixture = from_whiteners(np, np.array([weights]), means, whiteners)
    with opened(x[:, None], sample_weight, "numpy", None) as rows:
        return merge_tree(survey(rows, mixture, sampled=False))


def test_excess_is_the_signed_root_of_the_g_statistic():
    g = power_divergence([30, 10], [10, 30], lambda_="log-likelihood").statistic
    assert excess(30, 1, 10, 3) == pytest.approx(g**0.5)
    assert excess(10, 3, 30, 1) == pytest.approx(-(g**0.5))


def test_the_rows_decide_and_not_the_mixture():
    rng, halves = np.random.default_rng(0), ([0.5, 0.5], [-1, 1], [0.4, 0.4])
    level = np.linspace(-2, 2, 1000)
    humps = rng.normal(np.sign(level), 0.4)
    assert tree_of(level, *halves)[0, 2] < 1
    assert tree_of(humps, *halves)[0, 2] > 8


def test_the_gaps_between_integers_are_no_valleys():
    assert tree_of(np.arange(4.0).repeat(500), [0.5, 0.5], [0.5, 2.5], [0.7, 0.7])[0, 2] < 1


def test_a_weight_of_two_is_a_repeated_row():
    x, halves = np.random.default_rng(0).normal([-2, 2] * 50), ([0.5, 0.5], [-2, 2], [1, 1])
    weighted = tree_of(x, *halves, np.full(100, 2.0))
    np.testing.assert_allclose(weighted, tree_of(x.repeat(2), *halves))
    assert weighted[0, 2] == pytest.approx(2**0.5 * tree_of(x, *halves)[0, 2], rel=0.05)


def test_background_joins_a_peak_before_the_peaks_join():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.normal([-10, 10] * 300), rng.uniform(-20, 20, 300)])
    tree = tree_of(x, [1 / 3] * 3, [-10, 10, 0], [1, 1, 11.5])
    assert 2 in tree[0, :2]
    assert count_groups(tree) == 2


@pytest.mark.parametrize(
    ("heights", "n_groups"),
    [
        ([], 1),
        ([2.0], 1),
        ([2.5], 2),
        ([2.5] * 20, 21),
        ([*np.linspace(0, 3, 20)], 1),
        ([0.5] * 19 + [3.0], 2),
        (np.linspace(1.4, 2.6, 7), 1),
        ([1, 1, 9, 30], 3),
    ],
)
def test_more_ripples_call_for_more_evidence(heights, n_groups):
    tree = np.zeros((len(heights), 4))
    tree[:, 2] = heights
    assert count_groups(tree) == n_groups


def test_resolution_is_the_step_of_a_grid():
    z = np.random.default_rng(0).normal(size=1000)
    X = np.column_stack([(5 * z).round(), z.round(1), np.full(1000, 3), z])
    with opened(X, None, "numpy", None) as rows:
        steps = rows.steps
    np.testing.assert_allclose(steps[:3], [1, 0.1, 0])
    assert 0 < steps[3] < 0.01
