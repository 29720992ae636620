"""The importance sample is bounded, unbiased, and keeps what is rare and far."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpucluster.backend import select_backend
from gpucluster.data import as_table, importance_sample, open_rows, opened
from tests.catalogue import blobs, make

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def draw(rows, size, seed=0, least=1):
    """Return the rows and weights of a sample."""
    sample = importance_sample(rows, size, np.random.default_rng(seed), least)
    block = sample.take(np.arange(sample.n_rows))
    return block.X, block.weights


def rows_of(X, weights=None):
    return open_rows(X, weights, select_backend("cpu"))


@pytest.fixture(scope="module")
def crowd():
    """Return 2,000,000 rows in ten groups, at least 20 apart."""
    X = np.random.default_rng(0).standard_normal((2_000_000, 2), np.float32)
    return X + 20 * (np.arange(len(X)) % 10).astype(np.float32)[:, None]


@pytest.mark.parametrize("outliers", [False, True])
@pytest.mark.parametrize("start", [0, 1_048_570, 1_999_980, "scattered"])
def test_twenty_far_rows_are_all_kept(crowd, start, outliers):
    X, rng = crowd.copy(), np.random.default_rng(1)
    if outliers:
        X[rng.choice(len(X), 300)] = -(10 ** rng.uniform(3, 9, (300, 1)))
    far = rng.choice(len(X), 20) if start == "scattered" else np.arange(start, start + 20)
    X[far] = rng.normal(size=(20, 2)) + np.array([80, 110])
    sample, weights = draw(rows_of(X), 20_000)
    found = np.hypot(*(sample - [80, 110]).T) < 8
    assert weights[found].tolist() == [1] * 20
    assert 18_000 < len(sample) <= 20_000
    assert weights.sum() == pytest.approx(len(X), rel=0.01)


def test_many_outliers_do_not_crowd_out_the_rest():
    X = blobs(100_000, 2, 2)[0]
    X[::50] *= 1e6
    sample, _ = draw(rows_of(X), 1000)
    assert (abs(sample).max(axis=1) < 100).sum() > 700


@pytest.mark.slow_but("True")
@pytest.mark.parametrize("weighted", [False, True])
def test_sums_are_unbiased(weighted):
    rng = np.random.default_rng(0)
    X, given = rng.lognormal(size=(6000, 2)), rng.lognormal(size=6000) * (rng.random(6000) < 0.7)

    def sums(X, weights):
        return weights @ np.column_stack([np.ones(len(X)), X, X**2, X[:, 0] > 5])

    rows = rows_of(X, given if weighted else None)
    estimates = np.array([sums(*draw(rows, 200, seed)) for seed in range(150)])
    errors = estimates.mean(axis=0) - sums(X, given if weighted else np.ones(len(X)))
    assert (abs(errors) < 4 * estimates.std(axis=0) / np.sqrt(len(estimates))).all()


def test_the_sample_does_not_depend_on_where_rows_live(store):
    X, weights = blobs(1500, 2, 3)[0], np.random.default_rng(1).random(1500)
    with opened(as_table(store(X)), weights, "cpu") as rows:
        sample = draw(rows, 200)
    for ours, expected in zip(sample, draw(rows_of(X, weights), 200), strict=True):
        assert_allclose(ours, expected)


def test_the_sample_does_not_depend_on_units():
    X = blobs(5000, 2, 3)[0]
    assert_allclose(
        draw(rows_of(X * [1e-60, 1e60]), 500)[0], draw(rows_of(X), 500)[0] * [1e-60, 1e60]
    )


def test_evidence_shrinks_with_the_sample():
    rows = rows_of(blobs(50_000, 2, 3)[0])
    sample = importance_sample(rows, 1000, np.random.default_rng(0))
    assert sample.summary.n_observations == 50_000
    assert 700 < sample.summary.n_effective < 1000


def test_rows_without_weight_are_left_out():
    X, weights = blobs(50_000, 2, 3)[0], np.zeros(50_000)
    weights[[5, 777, 49_999]] = 1, 2, 1e-20
    sample, drawn = draw(rows_of(X, weights), 100, least=3)
    assert_allclose(sample, X[weights > 0])
    assert_allclose(drawn, weights[weights > 0])


@pytest.mark.parametrize("kind", ["one heavy row", "one row with weight", "all equal", "plain"])
def test_there_are_always_enough_rows_for_the_clusters(kind):
    X, weights = blobs(20_000, 2, 3)[0], np.full(20_000, float(kind != "one row with weight"))
    weights[123] = 1 if kind in ("all equal", "plain") else 1e40
    sample, drawn = draw(rows_of(X * (kind != "all equal"), weights), 100, least=150)
    assert 150 <= len(sample) <= 1200
    assert drawn.sum() == pytest.approx(weights.sum(), rel=0.05)


def test_a_search_takes_more_rows_than_asked_if_it_needs_them():
    model = make("GeneticKMeans", 120, search_size=100, max_time=0.05).fit(blobs(3000, 2, 3)[0])
    assert len(set(model.labels_)) == 120
    assert 120 <= model.n_search_rows_ < 3000
