import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from gpucluster import GeneticGaussianMixture
from tests.catalogue import blobs

SHAPES = {
    "spherical": [np.eye(4) * scale for scale in (0.5, 1, 2)],
    "diag": [np.diag(np.roll([0.5, 1, 2, 3], shift)) for shift in range(3)],
    "tied": [np.tri(4)] * 3,
    "full": [np.tri(4), np.tri(4).T, np.eye(4)],
}


def fit(X, *arguments, **parameters):
    return GeneticGaussianMixture(*arguments, random_state=0, **parameters).fit(X)


def three_clusters(kind):
    rng = np.random.default_rng(0)
    return np.vstack([rng.normal(size=(300, 4)) @ A + 15 * i for i, A in enumerate(SHAPES[kind])])


@pytest.mark.slow_but("tied")
@pytest.mark.parametrize("kind", SHAPES)
def test_it_finds_the_size_and_type_that_drew_the_rows(kind):
    X = three_clusters(kind)
    model = fit(X)
    assert (model.n_clusters_, model.covariance_type_) == (3, kind)
    peer = GaussianMixture(3, covariance_type=kind, tol=1e-6, random_state=0).fit(X)
    assert model.bic(X) == pytest.approx(peer.bic(X), abs=0.01)
    assert min(model.criterion_by_k_, key=model.criterion_by_k_.get) == 3
    assert model.criterion_by_k_[3] == model.history_[-1] == pytest.approx(model.bic(X), abs=0.1)
    assert (np.diff(model.history_) <= 0).all()


@pytest.mark.parametrize("k", [1, 2, 6])
def test_a_given_size_and_type_are_kept(k):
    model = fit(three_clusters("full"), k, covariance_type="diag")
    assert model.covariances_.shape == (k, 4)
    assert list(model.criterion_by_k_) == [k]


def test_only_the_listed_types_compete():
    assert (
        fit(three_clusters("spherical"), covariance_type=["tied", "diag"]).covariance_type_
        == "diag"
    )


def test_icl_joins_what_bic_divides():
    X = np.random.default_rng(0).normal(size=(2000, 2))
    X[::2, 0] += 2.6
    assert [
        fit(X, criterion=name, covariance_type="full").n_clusters_ for name in ("bic", "icl")
    ] == [2, 1]


@pytest.mark.slow
def test_resolution_keeps_components_off_single_integers():
    X = np.random.default_rng(0).normal(size=(2000, 2)).round()
    assert fit(X, reg_covar="resolution").n_clusters_ == 1
    assert fit(X, max_clusters=60).n_clusters_ > 1


def test_a_lone_row_does_not_collapse_a_component():
    X = np.vstack([three_clusters("full"), np.full((1, 4), 200)])
    model = fit(X, covariance_type="full")
    assert np.linalg.eigvalsh(model.covariances_).min() > 0.01


def test_the_cap_warns():
    with pytest.warns(ConvergenceWarning, match="cap of 2"):
        assert fit(blobs(300, 2, 3)[0], max_clusters=2).n_clusters_ == 2


def test_a_search_on_a_sample_is_finished_on_all_rows():
    X, groups = blobs(30_000, 2, 3)
    model = fit(X, search_size=500)
    assert model.n_search_rows_ <= 500
    means = model.means_[np.argsort(model.means_[:, 0])]
    np.testing.assert_allclose(means, [X[groups == g].mean(axis=0) for g in range(3)], atol=1e-8)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"min_clusters": 5, "max_clusters": 4}, "exceeds max_clusters"),
        ({"covariance_type": []}, "List some of"),
        ({"covariance_type": ["full", "round"]}, "List some of"),
        ({"min_clusters": 40}, "fewer rows than clusters"),
    ],
)
def test_bad_parameters_are_refused(parameters, message):
    with pytest.raises(ValueError, match=message):
        fit(blobs(30, 2, 3)[0], **parameters)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "k"), [("sipu_r15", 15), ("sipu_d31", 31)])
def test_it_finds_many_close_clusters(dataset, name, k):
    X, classes = dataset(f"battery/{name}.csv.gz")
    model = fit(X)
    assert model.n_clusters_ == k
    assert adjusted_rand_score(classes, model.labels_) > 0.94
