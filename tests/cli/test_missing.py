import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import gpucluster
from gpucluster.tables import features
from tests.catalogue import blobs

COMPLETE, GROUPS = blobs(150, 4, 3)
X = np.where(np.random.default_rng(0).random(COMPLETE.shape) < 0.2, np.nan, COMPLETE)
X[7] = np.nan
EMPTY, INCOMPLETE = np.isnan(X).all(axis=1), np.isnan(X).any(axis=1)
KMEANS = ["--method", "kmeans", "-k", "3"]


@pytest.fixture(autouse=True)
def incomplete_file(tmp_path):
    pd.DataFrame(X, columns=[*"abcd"]).assign(note="n").to_csv(tmp_path / "t.csv", index=False)


def test_rows_with_missing_are_dropped_unasked_and_the_option_is_named(command):
    assert "--missing use labels" in command.succeeds("fit", "t.csv", *KMEANS, "-o", "o.npy").err
    np.testing.assert_array_equal(np.load("o.npy") == -2, INCOMPLETE)


@pytest.mark.slow_for("auto", "genetic")
@pytest.mark.parametrize("method", ["auto", "kmeans", "genetic-kmeans", "gmm", "genetic-gmm"])
def test_every_row_with_a_value_is_labelled(method, command):
    options = ["-m", method, "-k", "3", "--missing", "use", "--model", "m", "--plot", "p.png"]
    summary = command.summary("fit", "t.csv", *options, "-o", "o.csv")
    labels = pd.read_csv("o.csv").cluster
    np.testing.assert_array_equal(labels.isna(), EMPTY)
    assert adjusted_rand_score(GROUPS[~EMPTY], labels[~EMPTY]) == 1
    assert summary["n_missing"] == EMPTY.sum()
    for cluster in summary["clusters"]:
        assert not INCOMPLETE[np.array(cluster["typical_rows"]) - 1].any()
        trait = cluster["traits"][0]
        own = X[labels == cluster["cluster"], "abcd".index(trait["column"])]
        assert trait["mean"] == pytest.approx(np.nanmean(own))


@pytest.mark.parametrize("in_memory", [True, False])
def test_scaling_passes_over_missing_values_and_infinity_is_one(in_memory, command, monkeypatch):
    if not in_memory:
        monkeypatch.setattr(features, "MOST_VALUES_IN_MEMORY", 0)
    np.save("X.npy", np.nan_to_num(X * [1, 1000, 1, 1], nan=np.inf))
    summary = command.summary("fit", "X.npy", *KMEANS, "--missing=use", "-o", "o.npy")
    assert summary["scale"] == "standard"
    rows = (X[~EMPTY] - np.nanmean(X, axis=0)) / np.nanstd(X, axis=0)
    expected = gpucluster.KMeans(3, missing="use", random_state=0).fit(rows).labels_
    np.testing.assert_array_equal(np.load("o.npy")[~EMPTY], expected)


@pytest.mark.parametrize(
    ("fitted", "options", "unlabelled"),
    [
        ("use", [], EMPTY),
        ("use", ["--missing=drop"], INCOMPLETE),
        ("drop", ["--missing=use"], EMPTY),
    ],
)
def test_predict_does_as_the_fit_did_unless_told(fitted, options, unlabelled, command):
    command.succeeds("fit", "t.csv", *KMEANS, "--missing", fitted, "--model", "m")
    command.succeeds("predict", "m", "t.csv", *options, "-o", "o.npy")
    np.testing.assert_array_equal(np.load("o.npy") == -2, unlabelled)


@pytest.mark.parametrize("option", ["--missing use", "--noise"])
def test_a_method_without_the_option_names_those_with_it(option, command):
    assert f"does not take {option}" in command.refuses("fit", "t.csv", "-mfcm", *option.split())
