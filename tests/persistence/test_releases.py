"""Models that a release pickled or saved open whole, and label as they did.

Each archive was written by the commit that it is named after. It holds the training rows `X`,
`new` rows, and for each estimator: its pickles, its saved file and its labels of the new rows.
"""

import io
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

from gpucluster import load, save
from tests.catalogue import make

RELEASES = [zipfile.Path(path) for path in (Path(__file__).parent / "saved").glob("release-*.zip")]
pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.parametrize(
        ("release", "name"),
        [
            pytest.param(release, member.stem, id=f"{release.filename.stem}-{member.stem}")
            for release in RELEASES
            for member in release.iterdir()
            if member.suffix == ".model"
        ],
    ),
]


def as_released(name):
    """A stored model keeps the value of a parameter whose default has changed since."""
    return make(name, **{"AutoCluster": {"max_clusters": 64}}.get(name, {}))


def array(release, name):
    return np.load(io.BytesIO((release / f"{name}.npy").read_bytes()))


@pytest.mark.parametrize("form", ["pickle", "model"])
def test_a_released_model_labels_as_it_did(release, name, form, tmp_path):
    path = tmp_path / "model"
    path.write_bytes((release / f"{name}.{form}").read_bytes())
    model = load(path) if form == "model" else pickle.loads(path.read_bytes())
    assert model.get_params() == clone(model).get_params() == as_released(name).get_params()
    assert repr(model) == repr(as_released(name))
    save(model, path)
    for again in (model, load(path), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(again.predict(array(release, "new")), array(release, name))
        np.testing.assert_array_equal(again.predict(array(release, "X")), model.labels_)


@pytest.mark.slow_for("AutoCluster")
def test_a_released_model_fits_again_as_a_new_one_does(release, name):
    X = array(release, "X")
    expected = as_released(name).fit(X).labels_
    for form in ("pickle", "unfitted.pickle"):
        model = pickle.loads((release / f"{name}.{form}").read_bytes())
        np.testing.assert_array_equal(model.fit(X).labels_, expected)
