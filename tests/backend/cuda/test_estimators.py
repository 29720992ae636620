"""Every estimator, end to end on the ``cupy`` backend."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpucluster
from tests.backend.cuda.settings import brief
from tests.catalogue import NAMES, blobs, make

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

PER_ROW_METHODS = ("predict", "predict_proba", "score_samples", "transform")


def test_no_estimator_is_left_out():
    assert set(NAMES) == {name for name in gpucluster.__all__ if name[0].isupper()}


def outputs(model, X):
    return {name: getattr(model, name)(X) for name in PER_ROW_METHODS if hasattr(model, name)}


@pytest.mark.slow_for("AutoCluster", "device")
@pytest.mark.parametrize("source", ["host", "device"])
@pytest.mark.parametrize("name", NAMES)
def test_agrees_with_numpy(backend, name, source):
    """Host rows are float64; device rows are float32, weighted, and stored by columns."""
    X, weights, tolerance = blobs(120, 3, 3)[0], None, 1e-6
    given = X, weights
    if source == "device":
        X, weights, tolerance = X.astype(np.float32), 1.0 + np.arange(len(X)) % 2, 2e-3
        given = backend.upload(X.T.copy()).T, backend.upload(weights)

    expected = brief(name, backend="numpy").fit(X, sample_weight=weights)
    model = brief(name, backend="cupy").fit(given[0], sample_weight=given[1])
    assert model.backend_ == "cupy"
    found = outputs(model, given[0])
    kind = backend.xp.ndarray if source == "device" else np.ndarray
    assert {type(output) for output in found.values()} == {kind}
    found = {method: backend.download(output) for method, output in found.items()}
    assert_array_equal(found.pop("predict"), model.labels_)

    # Rounding decides between models that differ only in the order of their clusters.
    mine, theirs = (np.argsort(m.cluster_centers_[:, 0]) for m in (model, expected))
    centres = model.cluster_centers_[mine], expected.cluster_centers_[theirs]
    assert_allclose(*centres, atol=tolerance)
    renamed = np.append(theirs[np.argsort(mine)], -1)  # the last is for outliers
    assert_array_equal(renamed[model.labels_], expected.labels_)
    for method, output in found.items():
        wanted = getattr(expected, method)(X)
        if output.ndim == 2:
            output, wanted = output[:, mine], wanted[:, theirs]
        assert_allclose(output, wanted, atol=10 * tolerance)
    pickle.dumps(model)  # which the stand-in refuses if any fitted state is on the device


@pytest.mark.slow_for("40", "70")
@pytest.mark.parametrize(
    ("name", "n_features", "parameters"),
    [
        ("KMeans", 70, {}),
        ("FuzzyCMeans", 70, {}),
        ("GaussianMixture", 70, {"covariance_type": "diag"}),
        ("GaussianMixture", 40, {"covariance_type": "tied"}),
        ("GaussianMixture", 3, {"covariance_type": "spherical", "init_params": "random"}),
        ("GaussianMixture", 3, {"means_init": np.outer([0, 20, 40], np.ones(3))}),
        ("GeneticKMeans", 3, {"search_size": 100}),
    ],
)
def test_other_routes_agree_with_numpy(backend, name, n_features, parameters):
    X = blobs(240, n_features, 3)[0]
    model, expected = (make(name, backend=on, **parameters).fit(X) for on in ("cupy", "numpy"))
    centres = (np.sort(m.cluster_centers_, axis=0) for m in (model, expected))
    assert_allclose(*centres, atol=1e-6)


@pytest.mark.slow
def test_a_fitted_model_predicts_where_there_is_no_cupy(backend, tmp_path):
    X, _ = blobs(120, 3, 3)
    model = make("GaussianMixture", backend="cupy").fit(backend.upload(X))
    gpucluster.save(model, tmp_path / "model")
    (tmp_path / "pickled").write_bytes(pickle.dumps((model, X)))
    code = """
import pickle, sys
sys.modules["cupy"] = None
import gpucluster
model, X = pickle.load(open("pickled", "rb"))
print(model.predict(X).tolist(), gpucluster.load("model").predict(X).tolist(), sep="\\n")
"""
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.splitlines() == [str(model.labels_.tolist())] * 2
