"""Models that a release pickled or saved open whole, and label as they did.

Each archive was written by the commit that it is named after (`saved/write_release.py`). It holds
the training rows `X`, `new` rows, and for each estimator: its pickles, its saved file and its
labels of the new rows.
"""

import io
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone

from gpucluster import load, save
from tests.catalogue import make

OLD_DEFAULTS = {
    "a7c50ac": {"AutoCluster": {"max_clusters": 64}},
    "c37b859": {"AutoCluster": {"max_clusters": 1000}},
}
"""A stored model keeps the value of a parameter whose default has changed since."""
KINDS = {
    "valleys": ("valleys", "full"),
    "graph": ("graph", "diag"),
    "pooled": ("graph", "full"),
    "noise": ("graph", "diag"),
    "sparse": ("valleys", "diag"),
    "cosine": ("valleys", "diag"),
    "missing": ("graph", "diag"),
}
"""The evidence and the covariance type of each stored `AutoCluster`."""
SAVED = Path(__file__).parent / "saved"
RELEASES = {commit: zipfile.Path(SAVED / f"release-{commit}.zip") for commit in OLD_DEFAULTS}
pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]
every_estimator = pytest.mark.parametrize(
    ("commit", "name"),
    [
        (commit, member.stem)
        for commit, release in RELEASES.items()
        for member in release.iterdir()
        if member.suffix == ".model"
    ],
)
both_forms = pytest.mark.parametrize("form", ["pickle", "model"])


def as_released(commit, name):
    return make(name, **OLD_DEFAULTS[commit].get(name, {}))


def array(folder, name):
    return np.load(io.BytesIO((folder / f"{name}.npy").read_bytes()))


def opened(member, tmp_path):
    """Return the stored model, and the same after each way of storing it again."""
    (path := tmp_path / "model").write_bytes(member.read_bytes())
    model = load(path) if member.suffix == ".model" else pickle.loads(path.read_bytes())
    save(model, path)
    return model, load(path), pickle.loads(pickle.dumps(model))


@both_forms
@every_estimator
def test_a_released_model_labels_as_it_did(commit, name, form, tmp_path):
    release, twin = RELEASES[commit], as_released(commit, name)
    for model in opened(release / f"{name}.{form}", tmp_path):
        assert model.get_params() == clone(model).get_params() == twin.get_params()
        assert repr(model) == repr(twin)
        np.testing.assert_array_equal(model.predict(array(release, "new")), array(release, name))
        np.testing.assert_array_equal(model.predict(array(release, "X")), model.labels_)


@both_forms
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_auto_cluster_labels_and_cuts_as_it_did(kind, form, tmp_path):
    folder = RELEASES["c37b859"] / kind
    new = array(folder, "new")
    new = sparse.csr_array(new) if kind == "sparse" else new
    cuts = [member.stem for member in folder.iterdir() if member.stem.startswith("cut-")]
    assert len(cuts) > 1
    for model in opened(folder / f"AutoCluster.{form}", tmp_path):
        assert (model.evidence_, model.mixture_.covariance_type_) == KINDS[kind]
        assert model.stability_.shape == (model.n_clusters_,)
        assert model.cluster_centers_.shape == (model.n_clusters_, new.shape[1])
        np.testing.assert_array_equal(model.predict(new), array(folder, "labels"))
        probabilities = array(folder, "probabilities")
        np.testing.assert_allclose(model.predict_proba(new), probabilities, atol=1e-3)
        for cut in cuts:
            labels = model.cut(int(cut.removeprefix("cut-")), new).labels_
            np.testing.assert_array_equal(labels, array(folder, cut))


@pytest.mark.slow_for("AutoCluster")
@every_estimator
def test_a_released_model_fits_again_as_a_new_one_does(commit, name):
    release = RELEASES[commit]
    X = array(release, "X")
    expected = as_released(commit, name).fit(X).labels_
    for form in ("pickle", "unfitted.pickle"):
        model = pickle.loads((release / f"{name}.{form}").read_bytes())
        np.testing.assert_array_equal(model.fit(X).labels_, expected)
