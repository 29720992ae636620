"""Wherever the rows live, `Rows` gives what the naive formula gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from gpucluster.backend.records import Centres
from gpucluster.data import as_table, opened
from tests.catalogue import blobs, make

X = blobs(401, 2, 3)[0] * [1, 50] + 1000
WEIGHTS = np.random.default_rng(1).integers(4, size=len(X)).astype(float)
POINTS = X[:3]
CENTRES = Centres(POINTS[None], np.ones((1, 3), bool))
LABELS = cdist(X, POINTS).argmin(axis=1)


def open_in(store, X=X, weights=None):
    return opened(as_table(store(X)), None if weights is None else store(weights), "cpu")


@pytest.mark.parametrize("factor", [1, 1e-3])
def test_summary(store, factor):
    with open_in(store, weights=WEIGHTS * factor) as rows:
        summary = rows.summary
    mean = np.average(X, axis=0, weights=WEIGHTS)
    assert summary.weight == pytest.approx(WEIGHTS.sum() * factor)
    assert summary.n_observations == (WEIGHTS if factor == 1 else WEIGHTS > 0).sum()
    assert_allclose(summary.mean, mean)
    assert_allclose(summary.variance, np.average((X - mean) ** 2, axis=0, weights=WEIGHTS))


def test_units_are_the_spread_within_groups(store):
    with open_in(store) as rows, open_in(np.asarray) as plain:
        assert_allclose(rows.units, plain.units)
        assert (rows.units > [1, 50]).all()
        assert (rows.units < X.std(axis=0) / 3).all()


def test_a_pass_honours_weights_and_masks(store):
    masks = np.random.default_rng(2).random((1, len(X))) < 0.5
    with open_in(store, weights=WEIGHTS) as rows:
        sums = rows.assign(Centres(CENTRES.points, CENTRES.active, masks))
    memberships = (np.arange(3)[:, None] == LABELS) * WEIGHTS * masks
    assert_allclose(sums.moments.counts[0], memberships.sum(axis=1))
    assert_allclose(sums.squares[0], (memberships * cdist(POINTS, X, "sqeuclidean")).sum(axis=1))


def test_rows_keep_their_order(store):
    positions = np.array([[400, 0], [90, 1], [90, 89]])
    with open_in(store, weights=WEIGHTS) as rows:
        taken = rows.take(positions)
        spans = rows.reduce(lambda chunk: list(range(len(X))[chunk.span]))
        weights = np.concatenate(rows.reduce(lambda chunk: [chunk.weights]))
        squares = rows.collect(lambda tile: tile.squared_distances(POINTS).T, 1 << 13)
    assert_allclose(taken.X, X[positions])
    assert_array_equal(taken.weights, WEIGHTS[positions])
    assert spans == list(range(len(X)))
    assert_array_equal(weights, WEIGHTS)
    assert_allclose(squares, cdist(X, POINTS, "sqeuclidean"), atol=1e-9)


def test_rescaled_rows(store):
    units = np.array([2.0, 100.0])
    centres = Centres(CENTRES.points / units, CENTRES.active)
    squares = cdist(X / units, POINTS / units, "sqeuclidean").min(axis=1)
    with open_in(store) as rows:
        divided = rows.rescaled(units)
        assert divided.assign(centres).squares.sum() == pytest.approx(squares.sum())
        assert_allclose(divided.take(np.array([7, 300])).X, X[[7, 300]] / units)
        assert_allclose(divided.summary.variance, (X / units).var(axis=0))
        costs = divided.collect(lambda tile: tile.assign_rows(centres).costs[0])
        assert_allclose(costs, squares, atol=1e-9)


def test_rows_without_weight_do_not_set_the_offset(store):
    counted = np.arange(len(X)) % 5 == 0
    with open_in(store, np.where(counted[:, None], X, 1e12), counted) as rows:
        assert_allclose(rows.summary.variance, X[counted].var(axis=0))


def changed(array, where, value):
    array = array.copy()
    array[where] = value
    return array


@pytest.mark.parametrize(
    ("table", "weights", "message"),
    [
        (changed(X, (400, 1), np.nan), None, "NaN at row 400, column 1"),
        (changed(X, (np.s_[100:], 0), -np.inf), None, "infinity at row 100, column 0"),
        (changed(X, 300, 1e200), None, "too large for float64. Rescale X"),
        (X.astype(np.float32) * 1e-30, None, "too small for float32. Rescale X, or fit on float64"),
        (X[:, 0], None, r"reshape\(-1, 1\)"),
        (X[:0], None, r"shape.\(0, 2\)|shape=\(0, 2\)"),
        (X.astype(complex), None, "omplex"),
        (X, WEIGHTS[1:], r"shape \(400,\), but X has 401 rows"),
        (X, WEIGHTS.astype(complex), "dtype complex128"),
        (X, changed(WEIGHTS, 400, np.nan), "sample_weight contains NaN"),
        (X, changed(WEIGHTS, 400, -2), "contains -2. Negative"),
        (X, WEIGHTS * 0, "Every sample_weight is zero"),
        (X, WEIGHTS * 1e60, "largest sample_weight is 3e\\+60"),
    ],
)
def test_bad_input_is_refused_on_opening(store, table, weights, message):
    with pytest.raises(ValueError, match=message), open_in(store, table, weights):
        pass


def test_a_prediction_names_the_bad_row(store):
    model = make("KMeans").fit(X)
    with pytest.raises(ValueError, match="NaN at row 399, column 0"):
        np.asarray(model.predict(store(changed(X, (399, 0), np.nan))))


def test_one_weight_for_all_rows(store):
    model = make("KMeans").fit(store(X), sample_weight=2)
    assert model.inertia_ == pytest.approx(2 * make("KMeans").fit(X).inertia_)
