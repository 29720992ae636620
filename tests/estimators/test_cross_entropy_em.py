"""`CrossEntropyEM`, `RefineEM`, and both as starts of `GaussianMixture`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score

from benchmarks.experiments.cross_entropy_em import TABLES, errors
from gpucluster import CrossEntropyEM, GaussianMixture, RefineEM
from tests.catalogue import blobs, make

IRIS, SPECIES = load_iris(return_X_y=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLES)
def test_nearest_mean_errors_are_within_the_papers(dataset, name):
    assert np.median(errors("EM+", *dataset(name), range(5))) <= TABLES[name][0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["EMM", "Refine"])
def test_beats_em_from_a_random_assignment_on_iris(method):
    ours, plain = (np.median(errors(each, IRIS, SPECIES, range(5))) for each in (method, "EM"))
    assert ours == 5 < plain


@pytest.mark.slow_for("cupy")
@pytest.mark.parametrize("stopping", ["log_likelihood", "parameters"])
def test_centroid_assignment_labels_rows_by_their_nearest_mean(backend_name, stopping):
    model = make("CrossEntropyEM", assign="centroid", stopping=stopping, n_subsamples=4)
    model.set_params(backend=backend_name, init_params="kmeans").fit(IRIS)
    assert model.converged_
    assert_array_equal(model.labels_, cdist(IRIS, model.means_).argmin(axis=1))
    assert model.lower_bound_ == pytest.approx(model.score(IRIS))


@pytest.mark.parametrize("init_params", ["cross-entropy", "refine"])
@pytest.mark.parametrize("covariance_type", ["full", "tied", "diag", "spherical"])
def test_as_several_starts_of_a_gaussian_mixture(init_params, covariance_type):
    X, groups = blobs(300, 2, 3)
    model = make("GaussianMixture", n_init=3, init_params=init_params)
    model.set_params(covariance_type=covariance_type)
    assert adjusted_rand_score(groups, model.fit_predict(X)) == 1


@pytest.mark.parametrize(
    ("kind", "name"), [(CrossEntropyEM, "cross-entropy"), (RefineEM, "refine")]
)
def test_the_start_is_the_estimators(kind, name):
    limits = {"max_iter": 300, "tol": 1e-4, "random_state": 0}
    mixture = GaussianMixture(3, init_params=name, **limits).fit(IRIS)
    assert_allclose(mixture.means_, kind(3, **limits).fit(IRIS).means_)


@pytest.mark.parametrize("kind", [CrossEntropyEM, RefineEM])
def test_unusable_samples_are_refused(kind):
    with pytest.raises(ValueError, match="Raise subsample_size"):
        kind(3, subsample_size=2).fit(IRIS)
    with pytest.raises(MemoryError, match="Lower n_subsamples"):
        kind(3, n_subsamples=10**6).fit(IRIS)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("CrossEntropyEM", {}),
        ("CrossEntropyEM", {"assign": "centroid"}),
        ("RefineEM", {}),
        ("GaussianMixture", {"init_params": "cross-entropy", "n_init": 2}),
        ("GaussianMixture", {"init_params": "refine", "n_init": 2}),
    ],
)
def test_a_far_group_too_small_for_the_samples_is_found(name, parameters):
    X, groups = blobs(40_000, 2, 2)
    X[-10:] += [1000, -700]
    groups[-10:] = 2
    assert adjusted_rand_score(groups, make(name, **parameters).fit_predict(X)) == 1
