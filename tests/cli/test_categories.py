"""The command on tables with categories and periodic columns."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import gpucluster
from tests.mixed_tables import PLANS, customers

FRAME, GROUPS = customers()
KMEANS = ("-m", "kmeans", "-k", 3, "--backend", "numpy")
LATENT = ("-m", "latent-class", "--max-clusters", 6, "--patience", 2, "--backend", "numpy")


def written(frame=FRAME, name="t.csv"):
    frame.to_csv(name, index=False) if name.endswith("csv") else frame.to_parquet(name)
    return name


@pytest.mark.parametrize("method", [KMEANS, LATENT], ids=["kmeans", "latent"])
def test_fit_summary_and_predict_speak_in_levels(command, method):
    frame = FRAME.assign(
        customer=[f"C{i}" for i in FRAME.index], label=PLANS[GROUPS], pays=FRAME["pays"][1:]
    )
    saving = "--period", "hour=24", "-o", "out.csv", "--model", "m"
    _, out, err = command.succeeds("fit", written(frame), *method, *saving)
    assert "at least half of the usable columns" in err
    assert "identifiers or free text: customer" in err
    assert "class labels: label" in err
    assert "plan: monthly, " in out
    assert "% against " in out
    labels = pd.read_csv("out.csv")["cluster"]
    assert adjusted_rand_score(GROUPS, labels) > 0.9
    model = gpucluster.load("m")
    assert [column["name"] for column in model.columns_] == list(FRAME)
    assert np.array_equal(model.predict(frame[list(FRAME)]), labels)

    new = frame[frame.columns[::-1]].assign(town="Basel", plan=" " + frame["plan"])
    result = command.succeeds("predict", "m", written(new, "n.parquet"), "-o", "new.csv")
    assert "did not see count as missing: town (300 rows)." in result.err
    assert np.array_equal(pd.read_csv("new.csv")["cluster"], model.predict(new[list(FRAME)]))


def test_json_has_levels_for_centres(command):
    found = command.summary("fit", written(), *KMEANS, "--period", "hour=24", "--plot", "p.png")
    assert (found["categories"], found["periods"]) == (["plan", "pays", "town"], {"hour": 24})
    assert {cluster["center"]["plan"] for cluster in found["clusters"]} == set(PLANS)


def test_auto_leaves_the_penguins_as_they_are(command, penguins):
    assert "only explain the clusters" in command.succeeds("fit", penguins, *KMEANS).err
    auto, explain, use = (
        command.summary("fit", penguins, *KMEANS, "--categories", mode)
        for mode in ("auto", "explain", "use")
    )
    assert auto | {"seconds": 0} == explain | {"seconds": 0}
    assert (auto["categories"], use["categories"]) == ([], ["island", "sex"])


def test_identifiers_do_not_count_towards_the_half(command):
    frame = FRAME[["spend", "hour", "plan"]].assign(key=[f"C{i}" for i in FRAME.index])
    assert command.summary("fit", written(frame), *KMEANS)["columns"] == ["spend", "hour"]


def test_options_that_are_meant_for_numbers_still_work(command):
    assert "no effect" in command.succeeds("fit", written(), *KMEANS, "--scale", "robust").err
    found = command.summary("fit", "t.csv", *KMEANS, "--init", "[[900,0],[1300,8],[1600,16]]")
    assert found["columns"] == ["spend", "hour"]


def test_text_alone_with_empty_cells(command):
    frame = FRAME[["plan", "pays"]].assign(extras=np.array(["None", "tv", "phone"])[GROUPS])
    frame.iloc[0], frame.iloc[1::10, 0] = None, "?"
    found = command.summary("fit", written(frame.assign(n=1)), *LATENT)
    assert (found["n_clusters"], found["n_missing"]) == (3, 1)
    assert {c["center"]["extras"] for c in found["clusters"]} == {"None", "tv", "phone"}


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_codes_and_flags(command, name):
    frame = FRAME[["spend", "hour"]].assign(
        area=np.array(["0010", "0020", "0030"])[GROUPS], tariff=10.0 * GROUPS, new=GROUPS == 0
    )
    named = "--categorical", "area", "tariff"
    saving = "--model", "m", "-o", "out.parquet"
    found = command.summary("fit", written(frame, name), *KMEANS, *named, *saving)
    assert found["categories"] == ["area", "tariff", "new"]
    assert {c["center"]["tariff"] for c in found["clusters"]} == {0, 10, 20}
    out = pd.read_parquet("out.parquet")
    assert out["area"].tolist() == frame["area"].tolist()
    assert np.array_equal(gpucluster.load("m").predict(frame), out["cluster"])
    assert "did not see" not in command.succeeds("predict", "m", written(frame, "n.csv")).err
    explained = command.summary("fit", name, *KMEANS, *named, "--categories", "explain")
    assert explained["columns"] == ["spend", "hour"]
    assert all("value" in fact for c in explained["clusters"] for fact in c["extra"])


def test_a_dash_is_a_level_only_beside_a_plus(command):
    frame = FRAME.assign(rhesus=np.where(GROUPS, "+", "-"), pays=FRAME["pays"].replace("cash", "-"))
    err = command.succeeds("fit", written(frame), *KMEANS).err
    assert "pays (2), town (3), rhesus (2)" in err
    assert "did not see" not in err


def test_a_library_model_predicts_and_k_is_found(command):
    frame = FRAME.assign(new=GROUPS == 0)
    model = gpucluster.LatentClassMixture(labels_init=GROUPS).fit(frame)
    gpucluster.save(model, "m")
    assert "did not see" not in command.succeeds("predict", "m", written(frame), "-o", "o.npy").err
    assert np.array_equal(np.load("o.npy"), model.labels_)
    found = command.summary("fit", "t.csv", "-m", "kmeans", "--columns", "plan,pays,spend")
    assert (found["n_clusters"], found["categories"]) == (3, ["plan", "pays"])


def test_a_large_table_is_coded_on_disk(command, monkeypatch):
    expected = command.summary("fit", written(), *KMEANS)["clusters"]
    monkeypatch.setattr("gpucluster.tables.features.MOST_VALUES_IN_MEMORY", 10)
    assert command.summary("fit", "t.csv", *KMEANS)["clusters"] == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("-m", "gmm", "--categories", "use"), "does not take --categories use"),
        (("-m", "gmm", "--period", "hour=24"), "does not take --period"),
        ((*KMEANS, "--period", "hour"), "as in hour=24"),
        ((*KMEANS, "--period", "hour=0"), "positive number"),
        ((*KMEANS, "--period", "huor=24"), "no column 'huor'"),
        ((*KMEANS, "--period", "hour=24", "--categorical", "hour"), "out of --period"),
        ((*KMEANS, "--categorical", "spend"), "'spend' holds identifiers"),
        ((*KMEANS, "--metric", "cosine", "--categories", "use"), "plain numbers alone"),
        ((*KMEANS, "--periods", "24"), "Pass --period"),
    ],
)
def test_refusals(command, arguments, message):
    assert message in command.refuses("fit", written(), *arguments)
