import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics import adjusted_rand_score

from gpucluster import LabelGA
from gpucluster.data import intake
from tests.catalogue import blobs


def sum_of_squares(X, weights, labels):
    parts = [(X[labels == label], weights[labels == label]) for label in set(labels)]
    return sum(w @ ((part - np.average(part, 0, w)) ** 2).sum(axis=1) for part, w in parts)


def test_the_string_itself_solves_a_small_problem():
    X, groups = blobs(24, 2, 3)
    model = LabelGA(3, n_generations=150, random_state=0).fit(X)
    assert adjusted_rand_score(groups, model.chromosome_) == 1


def test_history_scores_the_string_and_inertia_the_labels(backend_name):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(50, 2)), rng.exponential(size=50)
    model = LabelGA(3, population_size=5, n_generations=8, backend=backend_name, random_state=0)
    model.fit(X, sample_weight=weights)
    assert model.history_[-1] == pytest.approx(sum_of_squares(X, weights, model.chromosome_))
    assert model.inertia_ == pytest.approx(sum_of_squares(X, weights, model.labels_))
    assert model.inertia_ < model.history_[-1] < model.history_[0]
    assert_array_equal(model.predict(X), model.labels_)


def test_refuses_too_many_rows_before_reading_them_but_predicts_any_number():
    with pytest.raises(ValueError, match=r"at most 10,000 rows.*10,001 rows. Use GeneticKMeans"):
        LabelGA().fit(np.full((10_001, 2), np.nan))
    X, groups = blobs(10_001, 2, 2)
    model = LabelGA(2, population_size=2, n_generations=1, random_state=0).fit(X[:-1])
    assert adjusted_rand_score(groups, model.predict(X)) == 1


def test_refuses_dask_input_before_computing_it():
    unreadable = da.ones((20, 2)).map_blocks(lambda _: 1 / 0, meta=np.empty((0, 2)))
    with pytest.raises(ValueError, match=r"Dask.*Use GeneticKMeans"):
        LabelGA(2).fit(unreadable)


def test_refuses_streamed_rows(monkeypatch):
    monkeypatch.setattr(intake, "_held", lambda rows, *_: rows)
    with pytest.raises(ValueError, match=r"streamed.*Use GeneticKMeans"):
        LabelGA(2).fit(blobs(20, 2, 2)[0])
