import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

from gpucluster import KGA
from tests.catalogue import blobs


@pytest.mark.slow_but("iris_fisher.csv")
@pytest.mark.parametrize(
    ("name", "k", "n_generations", "least", "most"),
    [
        ("iris_fisher.csv", 3, 50, 97.1007, 97.1008),
        ("crude_oil.csv", 3, 50, 278.965149, 278.965151),
        ("telugu_vowel.csv", 6, 300, 149_300, 149_378),
    ],
)
def test_the_published_totals(dataset, name, k, n_generations, least, most):
    X, _ = dataset(name)
    models = [KGA(k, n_generations=n_generations, random_state=seed).fit(X) for seed in range(3)]
    assert least <= np.median([model.tse_ for model in models]) <= most
    for model in models:
        errors = X - model.cluster_centers_[model.labels_]
        assert model.tse_ == pytest.approx(np.linalg.norm(errors, axis=1).sum())
        assert model.tse_ <= model.history_[-1] * (1 + 1e-12)


def test_sites_give_the_labels_and_centres_are_their_weighted_means(backend_name):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(80, 2)), rng.exponential(size=80)
    model = KGA(4, population_size=9, n_generations=6, backend=backend_name, random_state=0)
    labels = model.fit_predict(X, sample_weight=weights)
    means = np.array([np.average(X[labels == j], 0, weights[labels == j]) for j in range(4)])
    assert_array_equal(labels, cdist(X, model.sites_).argmin(axis=1))
    assert_allclose(model.cluster_centers_, means)
    assert model.tse_ == pytest.approx(weights @ np.linalg.norm(X - means[labels], axis=1))
    assert len(model.history_) == 7
    assert (np.diff(model.history_) <= 0).all()


def test_the_sites_of_separate_groups_are_their_means():
    model = KGA(3, n_generations=5, random_state=0).fit(blobs(90, 2, 3)[0])
    assert_allclose(model.sites_, model.cluster_centers_)


def test_a_sample_keeps_a_tiny_far_group_and_the_total_is_of_all_rows():
    X, tiny = blobs(20_000, 4, 1)[0], np.arange(20_000) < 10
    X[tiny] += 1e4
    model = KGA(2, n_generations=50, search_size=500, random_state=0).fit(X)
    assert model.n_search_rows_ <= 500
    assert adjusted_rand_score(tiny, model.labels_) == 1
    distances = [np.linalg.norm(part - part.mean(axis=0), axis=1) for part in (X[tiny], X[~tiny])]
    assert model.tse_ == pytest.approx(np.concatenate(distances).sum())


def test_refuses_a_population_beyond_memory():
    with pytest.raises(MemoryError, match="Lower population_size"):
        KGA(3, population_size=10**12).fit(blobs(30, 2, 3)[0])
