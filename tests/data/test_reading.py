import sys
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from ml_dtypes import bfloat16
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.preprocessing import normalize

import gpucluster
from gpucluster import GeneticKMeans, KMeans
from gpucluster.data import intake, local

RNG = np.random.default_rng(0)
UNIT = normalize(RNG.normal(size=(4, 12))[np.arange(300) % 4] + RNG.normal(size=(300, 12)))
X = UNIT * RNG.lognormal(0, 2, (300, 1))


def spherical_kmeans(centres):
    for _ in range(100):
        labels = (UNIT @ normalize(centres).T).argmax(axis=1)
        centres = normalize([UNIT[labels == k].sum(axis=0) for k in range(len(centres))])
    return centres, labels


@pytest.mark.slow_for("cupy")
@pytest.mark.parametrize("dtype", [np.float16, bfloat16, np.int8, np.uint8, np.int16, ">u2"])
def test_narrow_values_give_the_bits_of_float32(backend_name, dtype):
    narrow, model = (UNIT * 50 + 60).astype(dtype), KMeans(4, backend=backend_name, random_state=0)
    expected = model.fit(narrow.astype(np.float32)).cluster_centers_
    assert_array_equal(model.fit(narrow).cluster_centers_, expected, strict=True)


def test_a_bfloat16_tensor_on_the_host_is_read_by_its_bits(monkeypatch):
    values = X.astype(bfloat16)
    tensor = SimpleNamespace(dtype="torch.bfloat16", detach=lambda: tensor)
    tensor.view = lambda dtype: SimpleNamespace(numpy=lambda: values.view(dtype))
    model = KMeans(4, random_state=0).fit(values)
    monkeypatch.setitem(sys.modules, "torch", SimpleNamespace(int16=np.int16, Tensor=type(None)))
    assert_array_equal(model.predict(tensor), model.labels_)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float16, bfloat16])
def test_half_precision_is_fitted_without_a_copy(monkeypatch, dtype):
    monkeypatch.setattr(local, "CHUNK_VALUES", 1 << 16)
    monkeypatch.setattr(intake, "WIDENED_VALUES", 1 << 16)
    half = np.tile(UNIT.astype(dtype), (2000, 1))
    model = KMeans(4, random_state=0).fit(half[:40_000])
    tracemalloc.start()
    model.fit(half)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < half.nbytes


def test_cosine_is_spherical_kmeans_wherever_the_rows_are(store):
    model = KMeans(4, init=X[:4], tol=0, metric="cosine").fit(store(X))
    centres, labels = spherical_kmeans(X[:4])
    assert_allclose(model.cluster_centers_, centres, atol=1e-12)
    assert_array_equal(model.labels_, labels)
    assert_array_equal(model.predict(store(3 * X)), labels)
    assert model.inertia_ == pytest.approx(2 * (1 - (UNIT @ centres.T).max(axis=1)).sum())


@pytest.mark.slow_for("cupy")
@pytest.mark.parametrize("scale", [1, 1e-30, 1e30])
def test_cosine_on_each_backend_at_any_length(backend_name, scale):
    model = KMeans(4, init=X[:4], tol=0, metric="cosine", backend=backend_name)
    model.fit((X * scale).astype(np.float32))
    assert_allclose(model.cluster_centers_, spherical_kmeans(X[:4])[0], atol=1e-6)


def test_a_cosine_search_ends_on_a_fixed_point_and_is_saved(tmp_path):
    model = GeneticKMeans(5, metric="cosine", search_size=100, random_state=0).fit(X)
    assert_allclose(model.cluster_centers_, spherical_kmeans(model.cluster_centers_)[0])
    gpucluster.save(model, tmp_path / "model")
    assert gpucluster.load(tmp_path / "model").score(7 * X) == pytest.approx(-model.inertia_)


def test_cosine_batches_leave_the_direction_of_all_their_rows():
    model = KMeans(1, metric="cosine").partial_fit(X[:100]).partial_fit(X[100:])
    assert_allclose(model.cluster_centers_, normalize(UNIT.sum(axis=0, keepdims=True)))


def test_opposite_rows_still_have_a_centre_of_unit_length():
    model = KMeans(1, metric="cosine").fit([[1.0, 0], [-2, 0]])
    assert np.linalg.norm(model.cluster_centers_) == 1


@pytest.mark.parametrize(("value", "message"), [(0, "Row 299 of X is all zeros"), (np.nan, "NaN")])
def test_a_row_without_a_direction_is_refused(store, value, message):
    bad = np.vstack([X[:-1], np.full(12, value)])
    with pytest.raises(ValueError, match=message):
        KMeans(4, metric="cosine").fit(store(bad))
