"""The stages of the search, each alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ortho_group, spearmanr
from sklearn.metrics import adjusted_rand_score, calinski_harabasz_score

from gpucluster.autocluster import null
from gpucluster.autocluster.candidates.mixtures import by_valleys
from gpucluster.autocluster.graph import local_dimension
from gpucluster.autocluster.islands import islands
from gpucluster.autocluster.measures import measure
from gpucluster.autocluster.population import propose
from gpucluster.autocluster.score import score, shipped_weights
from gpucluster.autocluster.select import Selection
from gpucluster.autocluster.views import View, views_of
from gpucluster.backend import select_backend
from gpucluster.solvers.clock import Clock
from tests.autocluster.test_sample import sample_of
from tests.catalogue import blobs

HOST = select_backend("cpu")


@pytest.fixture(scope="module")
def population():
    X = np.float32(blobs(300, 4, 3)[0])
    views = views_of(HOST, X - X.mean(axis=0), np.ones(4), False, Clock())
    found = propose(HOST, views, 11, Clock(), np.random.default_rng(0))
    return X, found, found.pairs.adjusted_rand(found.labels, found.labels)


def test_every_family_proposes_the_groups_and_one_has_the_size_asked_for(population):
    _, found, _ = population
    right = [adjusted_rand_score(np.arange(300) % 3, each) == 1 for each in found.labels]
    assert set(found.families[right]) == {"graph", "centres", "valleys"}
    assert 11 in found.labels.max(axis=1) + 1


def test_measures_match_their_formulas_and_the_score_their_sum(population):
    X, found, likeness = population
    measures = measure(found, likeness)
    for at in range(0, len(likeness), 17):
        shares = np.bincount(found.labels[at]) / 300
        ratio = (
            calinski_harabasz_score(X, found.labels[at]) * (len(shares) - 1) / (300 - len(shares))
        )
        expected = -shares @ np.log(shares), 1 - shares @ shares, ratio / (1 + ratio)
        assert_allclose(
            [measures[m][at] for m in ("entropy", "detail", "explained")], expected, 1e-4
        )
    expected = 2 * measures["entropy"] - measures["valley"] * measures["detail"]
    assert_allclose(score(measures, {"entropy": 2, "valley * detail": -1}), expected)
    assert {name for term in shipped_weights() for name in term.split(" * ")} == set(measures)


def test_the_choice_follows_the_belief_and_alternatives_differ(population):
    X, found, likeness = population
    sizes = found.labels.max(axis=1) + 1
    believed = [np.flatnonzero(sizes == k)[0] for k in (2, 3)]
    belief = np.bincount(believed, [0.8, 0.2], len(sizes))
    selection = Selection(HOST, sample_of(X), found, likeness, belief)
    answer = selection.answer(np.random.default_rng(0)).labels
    others = selection.alternatives(answer, 5, 1000)
    for labels, at in zip((answer, others[0].labels), believed, strict=True):
        assert adjusted_rand_score(labels, found.labels[at]) == 1
    assert (
        max(adjusted_rand_score(a.labels, b.labels) for a in others for b in others if a is not b)
        < 0.95
    )
    assert selection.of_size(9).labels.max() == 8


def test_the_pooled_view_makes_long_groups_round():
    rng, groups = np.random.default_rng(0), np.arange(900) % 3
    X = (rng.normal(size=(900, 4)) * [30, 1, 1, 1] + 8 * np.eye(4)[1 + groups]) @ ortho_group.rvs(
        4, 1, 0
    )
    Z = views_of(HOST, np.float32(X), np.ones(4), False, Clock())[1].coordinates
    variances = np.linalg.eigvalsh(np.cov(Z[groups == 0].T))
    assert variances[-1] / variances[0] < 900 / 20


@pytest.mark.parametrize("d", [1, 2, 5])
def test_the_dimension_of_a_flat_in_more_columns(d):
    X = np.random.default_rng(0).random((2000, d)) @ ortho_group.rvs(8, random_state=0)[:d]
    assert local_dimension(HOST.nearest_rows(X, 10).squares) == pytest.approx(d, rel=0.15)


def test_components_join_across_the_shallowest_valley_first():
    x = np.linspace(0, 4, 400, endpoint=False)
    log_density = -5 * np.exp(-((x - 1) ** 2) / 0.02) - np.exp(-((x - 3) ** 2) / 0.02)
    graph = View.of(HOST, "plain", x[:, None]).graph
    found = {
        tuple(np.flatnonzero(np.diff(each)))
        for each in by_valleys(graph, x.astype(int), log_density)
    }
    assert {(), (99,), (99, 299)} <= found


def test_a_null_sample_keeps_values_and_correlations_and_closes_valleys():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(2000, 4)) + rng.normal(size=(2000, 1))
    X = np.float32(np.c_[z[:, 0], np.exp(z[:, 1]), z[:, 2] > 0.5, z[:, 3] + 20 * (z[:, 3] > 0)])
    sample = next(null.null_samples(X, rng))
    assert_array_equal(np.sort(sample[:, 1:3], axis=0), np.sort(X[:, 1:3], axis=0))
    assert_allclose([sample.mean(axis=0), sample.std(axis=0)], [X.mean(0), X.std(0)], atol=1e-3)
    assert_allclose(spearmanr(sample)[0], spearmanr(X)[0], atol=0.1)
    assert (abs(sample[:, 3] - X[:, 3].mean()) < 5).mean() > 0.25
    assert abs(np.corrcoef(sample[:, 0], X[:, 0])[0, 1]) < 0.1


def cloud(rng, shape, n, d):
    Z, factors = rng.normal(size=(n, d)), rng.normal(size=(n, 2))
    return {
        "round": Z,
        "one factor": Z + 3 * factors[:, :1],
        "two factors": Z + factors @ rng.normal(0, [[6], [2]], (2, d)),
        "box": rng.random((n, d)),
        "lognormal": np.exp(Z),
    }[shape]


@pytest.mark.slow_but("25")
@pytest.mark.parametrize(("n_draws", "most_errors"), [(25, 2), (300, 9)])
def test_the_error_rate_of_the_test(n_draws, most_errors):
    """At its stated 1%, more errors than these have a chance of 0.2%."""
    rng, n_errors = np.random.default_rng(0), 0
    for draw in range(n_draws):
        shape = ("round", "one factor", "two factors", "box", "lognormal")[draw % 5]
        X = np.float32(cloud(rng, shape, rng.choice([100, 300]), rng.choice([2, 6, 20, 80])))
        n_errors += null.statistic(HOST, X, False, Clock(), rng) > null.CRITICAL
    assert n_errors <= most_errors


def test_the_power_of_the_test():
    rng, found = np.random.default_rng(0), []
    for d in [2, 4, 20] * 6:
        X = rng.normal(size=(300, d)) + 5 * np.eye(d)[0] * (np.arange(300) % 2)[:, None]
        found.append(null.statistic(HOST, np.float32(X), False, Clock(), rng) > null.CRITICAL)
    assert np.mean(found) > 0.85


def test_islands_of_every_size_are_found_whole():
    sizes, rng = [3000, 400, 40, 9], np.random.default_rng(0)
    groups = np.arange(4).repeat(sizes)
    X = rng.normal(size=(len(groups), 8)) + 12 * np.eye(8)[groups]
    found = islands(HOST, HOST.nearest_rows(X, 10), np.ones(len(X)), 4)
    assert len(found.cuts) == 4
    assert adjusted_rand_score(groups, found.labels) == 1
