import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import cluster
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline

import gpucluster
from gpucluster import GaussianMixture, GeneticKMeans, KMeans
from gpucluster.backend import select_backend
from gpucluster.data import as_table, importance_sample, open_rows

RNG = np.random.default_rng(0)
CHANCES = RNG.random((4, 70))[np.arange(200) % 4] ** 3
DENSE = RNG.random(CHANCES.shape) * (RNG.random(CHANCES.shape) < CHANCES)
X, WEIGHTS = sparse.csr_array(DENSE), RNG.integers(0, 4, 200)


@pytest.fixture(params=["resident", "streamed", "dask"])
def stored(request):
    if request.param == "streamed":
        request.getfixturevalue("small_chunks")
    if request.param == "dask":
        return da.from_array(DENSE, ((1, 0, 89, 110), -1)).map_blocks(sparse.csr_array)
    return X


def test_the_result_is_scikit_learns(backend_name):
    options = {"init": DENSE[:6], "tol": 0, "n_init": 1}
    model = KMeans(6, backend=backend_name, **options).fit(X, sample_weight=WEIGHTS)
    expected = cluster.KMeans(6, **options).fit(X, sample_weight=WEIGHTS)
    assert_array_equal(model.labels_, expected.labels_)
    assert_allclose(model.cluster_centers_, expected.cluster_centers_, atol=1e-12)
    assert_allclose(model.transform(X), expected.transform(X), atol=1e-7)
    assert model.inertia_ == pytest.approx(expected.inertia_)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_fit_is_that_of_the_dense_rows_wherever_they_are(stored, metric):
    model, expected = (KMeans(5, metric=metric, random_state=0).fit(a) for a in (stored, DENSE))
    assert_allclose(model.cluster_centers_, expected.cluster_centers_, atol=1e-12)
    assert_array_equal(model.labels_, expected.labels_)
    assert_array_equal(expected.predict(stored), model.predict(DENSE))


def test_a_search_on_a_sample_finds_the_groups_and_is_saved(stored, tmp_path):
    model = GeneticKMeans(4, search_size=100, population_size=4, patience=2, random_state=0)
    gpucluster.save(model.fit(stored), tmp_path / "model")
    labels = gpucluster.load(tmp_path / "model").predict(X)
    assert_array_equal(labels, np.tile(labels[:4], 50))


def test_a_sample_and_its_products(backend_name):
    backend = select_backend(backend_name)
    sample = importance_sample(open_rows(as_table(X), None, backend), 100, RNG).chunk.block.X
    dense = backend.download(sample.toarray())
    assert 50 < len(dense) <= 100
    assert (dense[:, None] == DENSE).all(axis=2).any(axis=1).all()
    assert_allclose(backend.download(sample @ backend.upload(DENSE.T)), dense @ DENSE.T)


@pytest.mark.parametrize("form", [sparse.coo_matrix, sparse.csc_array, sparse.lil_array])
@pytest.mark.parametrize("dtype", [np.float32, np.int64, bool])
def test_formats_and_dtypes(form, dtype):
    values, model = (DENSE * 9).astype(dtype), KMeans(4, init=DENSE[:4] * 9)
    expected = model.fit(values).cluster_centers_
    assert_allclose(model.fit(form(values)).cluster_centers_, expected, atol=1e-5, strict=True)


def test_a_frame_of_sparse_columns_is_sparse_rows():
    frame = pd.DataFrame(DENSE).add_prefix("word")
    model = KMeans(4, init=DENSE[:4]).fit(frame.astype(pd.SparseDtype(float, 0)))
    assert_array_equal(model.labels_, KMeans(4, init=DENSE[:4]).fit(DENSE).labels_)
    assert list(model.feature_names_in_) == list(frame)
    with pytest.raises(ValueError, match="fill value is not 0"):
        model.fit(frame.astype(pd.SparseDtype(float, np.nan)))


def test_duplicates_are_added_and_the_matrix_is_left_alone():
    twice = sparse.csr_array((X.data.repeat(2) / 2, X.indices.repeat(2), X.indptr * 2), X.shape)
    model = KMeans(4, random_state=0)
    assert model.fit(twice).inertia_ == model.fit(X).inertia_
    assert twice.nnz == 2 * X.nnz


def test_empty_rows_and_an_empty_cluster(backend_name):
    rows = sparse.vstack([sparse.csr_array((3, 70)), X])
    options = {"init": np.vstack([DENSE[:3], np.full(70, 1e4)]), "backend": backend_name}
    model, expected = (KMeans(4, **options).fit(a) for a in (rows, rows.toarray()))
    assert_allclose(model.cluster_centers_, expected.cluster_centers_, atol=1e-9)
    with pytest.raises(ValueError, match="Row 0 of X is all zeros"):
        KMeans(4, metric="cosine", backend=backend_name).fit(rows)


def test_bad_values_and_other_estimators_are_refused():
    bad = X.copy()
    bad.data[-1] = np.nan
    with pytest.raises(ValueError, match=f"NaN at row 199, column {X.indices[-1]}"):
        KMeans(4).fit(bad)
    with pytest.raises(TypeError, match=r"Use KMeans.*TruncatedSVD"):
        GaussianMixture(4).fit(X)


def test_memory_follows_the_stored_values_and_the_centres():
    wide = sparse.random_array((40_000, 50_000), density=1e-4, format="csr", rng=0)
    tracemalloc.start()
    KMeans(3, tol=1, random_state=0).fit(wide)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80e6  # the dense rows would take 16 GB


def test_text_in_a_pipeline():
    texts = ["red apple pie", "apple pie crust", "fast red car", "fast car race"] * 3
    labels = make_pipeline(TfidfVectorizer(), KMeans(2, random_state=0)).fit_predict(texts)
    assert_array_equal(labels == labels[0], [True, True, False, False] * 3)
