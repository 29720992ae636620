import io
import json
import pickle
import random
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import cluster
from sklearn.base import BaseEstimator, clone
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, RobustScaler, StandardScaler

from gpucluster import KMeans, load, save
from gpucluster.persistence import FORMAT_VERSION
from tests.catalogue import NAMES, blobs, make

X = blobs(60, 2, 3)[0]
SAVED = Path(__file__).parent / "saved"


def assert_same(loaded, original):
    assert type(loaded) is type(original)
    if isinstance(original, BaseEstimator):
        assert vars(loaded).keys() == vars(original).keys()
        for name, value in vars(original).items():
            assert_same(getattr(loaded, name), value)
    else:
        np.testing.assert_equal(loaded, original)
        assert getattr(loaded, "dtype", None) == getattr(original, "dtype", None)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model"


@pytest.fixture(scope="module")
def members(tmp_path_factory):
    """Return the members of a good file, by name."""
    path = tmp_path_factory.mktemp("good") / "model"
    save(make("GaussianMixture").fit(X), path)
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def pack(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize("name", NAMES)
def test_every_estimator_comes_back_whole(name, path):
    frame = pd.DataFrame(X, columns=["größe", "mass"])
    model = make(name).fit(frame)
    save(model, path)
    loaded = load(path)
    assert_same(loaded, model)
    np.testing.assert_array_equal(loaded.predict(frame), model.labels_)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_files_of_every_format_version_still_label_as_they_did(version, name):
    folder = SAVED / f"format-{version}"
    expected = json.loads((folder / "expected.json").read_text())
    labels = load(folder / f"{name}.model").predict(np.array(expected["rows"]))
    assert labels.tolist() == expected["labels"][name]


@pytest.mark.parametrize("scaler", [StandardScaler, RobustScaler, MinMaxScaler])
def test_a_scaler_may_come_first(scaler, path):
    model = make_pipeline(scaler(), make("KMeans")).fit(X * [1, 1000])
    save(model, path)
    np.testing.assert_array_equal(load(path).transform(X), model.transform(X))


@pytest.mark.parametrize("generator", [np.random.default_rng, np.random.RandomState])
def test_a_random_generator_goes_on_where_it_was(generator, path):
    model = KMeans(5, random_state=generator(0)).fit(X)
    save(model, path)
    np.testing.assert_array_equal(load(path).random_state.random(3), model.random_state.random(3))


def test_awkward_values_survive(path):
    model = KMeans(np.int32(2), init=X[:2], tol=0.0).fit(X.astype(np.float32))
    model.notes_ = {2: [np.float32(0.5), -np.inf], "a": (None, True, np.nan)}
    save(model, path)
    assert_same(load(path), model)
    assert clone(load(path)).fit(X).n_clusters_ == 2


def test_the_file_is_strict_json_and_plain_arrays(members):
    header = json.loads(members["header.json"], parse_constant=pytest.fail)
    assert header["format_version"] == FORMAT_VERSION
    assert np.load(io.BytesIO(pack(members)), allow_pickle=False)["0"].size


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (lambda: KMeans(), NotFittedError, "not fitted"),
        (lambda: cluster.KMeans(2), TypeError, "estimator of gpucluster"),
        (lambda: make_pipeline(PCA(), KMeans(2)).fit(X), TypeError, "model.pca is a PCA"),
        (lambda: type("KMeans", (KMeans,), {})(2).fit(X), TypeError, "without pickle"),
    ],
)
def test_what_cannot_be_saved_leaves_the_old_file(model, error, message, path):
    path.write_text("old")
    with pytest.raises(error, match=message):
        save(model(), path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


@pytest.mark.parametrize(
    "content", [b"", b"x,y\n1,2\n", pickle.dumps(1), npy(X), pack({"a.npy": npy(X)})], ids=len
)
def test_a_foreign_file_is_refused(content, path):
    path.write_bytes(content)
    with pytest.raises(ValueError, match="not a gpucluster model"):
        load(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"format_version": 1', b'"format_version": 99', "version 99.*newer"),
        (b'"GaussianMixture"', b'"os.system"', "'os.system'.*newer"),
        (b'"GaussianMixture"', b'"load"', "'load'.*newer"),
        (b'"n_init"', b'"n_starts"', "'n_starts'.*newer"),
        (b'"n_iter_"', b'"predict"', "damaged"),
        (b'"n_iter_"', b'"__class__"', "damaged"),
        (b'"means_"', b'"moans_"', "damaged"),
        (b'"n_features_in_": 2', b'"n_features_in_": 3', "damaged"),
    ],
)
def test_an_edited_header_is_refused(old, new, message, members, path):
    path.write_bytes(pack(members | {"header.json": members["header.json"].replace(old, new)}))
    with pytest.raises(ValueError, match=message):
        load(path)


@pytest.mark.parametrize(
    "array",
    [
        npy(np.array([print], object)),
        npy(X[0]).replace(b"(2,), }" + 11 * b" ", b"(999999999999,), }"),
    ],
    ids=["pickled", "huge"],
)
def test_an_array_that_is_not_plain_data_is_refused(array, members, path):
    path.write_bytes(pack(members | {"0.npy": array}))
    with pytest.raises(ValueError, match="does not hold the array"):
        load(path)


def test_a_file_cut_anywhere_is_refused(members, path):
    whole = pack(members)
    for size in range(1, len(whole), 41):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="cut off"):
            load(path)


def test_a_changed_byte_is_refused_or_changes_nothing(members, path):
    whole, rng, n_refused = pack(members), random.Random(0), 0
    path.write_bytes(whole)
    original = load(path)
    for _ in range(200):
        changed = bytearray(whole)
        changed[rng.randrange(len(whole))] ^= 1 << rng.randrange(8)
        path.write_bytes(changed)
        try:
            assert_same(load(path), original)
        except ValueError:
            n_refused += 1
    assert n_refused > 100


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_file_with_any_result_replaced_is_refused_or_predicts(members, path):
    header, n_refused = json.loads(members["header.json"]), 0
    state = header["model"]["estimator"]["state"]
    wrong = [None, -1, "x", [[]], {}, {"array": 99}, *({"array": n} for n in range(4))]
    for name, right in list(state.items()):
        for state[name] in wrong:
            path.write_bytes(pack(members | {"header.json": json.dumps(header)}))
            try:
                model = load(path)
            except ValueError:
                n_refused += 1
            else:
                assert set(model.predict(X)) <= {0, 1, 2}, (name, state[name])
        state[name] = right
    assert n_refused > 50


@pytest.mark.parametrize("name", ["KMeans", "GaussianMixture"])
@pytest.mark.parametrize("part", ["cluster_centers_", "its scaler"])
def test_a_model_that_is_not_finite_is_neither_saved_nor_loaded(name, part, path, monkeypatch):
    model = make_pipeline(StandardScaler(), make(name)).fit(X)
    (model[0].mean_ if part == "its scaler" else model[1].cluster_centers_)[1] = np.nan
    cause = f"NaN or infinity in ({part}|means_)"
    with pytest.raises(ValueError, match=cause):
        save(model, path)
    assert not path.exists()
    with monkeypatch.context() as unchecked:
        unchecked.setattr("gpucluster.persistence.archive._non_finite_part", lambda _: None)
        save(model, path)
    with pytest.raises(ValueError, match=cause):
        load(path)
