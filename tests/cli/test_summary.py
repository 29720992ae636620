import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gpucluster
from gpucluster.tables import delimited
from tests.catalogue import blobs

KMEANS = ["--method", "kmeans", "-k", "3"]


@pytest.fixture(autouse=True)
def screen(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("LINES", "24")


def test_the_summary_alone_tells_which_cluster_is_which_species(command, penguins):
    out = command.succeeds("fit", penguins, "-m", "gmm", "-k", "3", "-o", "o.csv").out
    said = {int(j): name for j, name in re.findall(r"(?m)^ +(\d) .* species: (\w+), \d+%", out)}
    commonest = pd.read_csv("o.csv").groupby("cluster").species.agg(lambda s: s.mode()[0])
    assert said == commonest.to_dict()
    assert len(set(said.values())) == 3


def test_json_counts_rows_as_the_file_has_them(command, penguins, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 2000)
    summary = command.summary(
        "fit", penguins, *KMEANS, "--exclude=body_mass_g", "--scale", "none", "-o", "o.csv"
    )
    rows = pd.read_csv("o.csv").dropna(subset="cluster")
    for cluster in summary["clusters"]:
        own, centre = rows.cluster == cluster["cluster"], pd.Series(cluster["center"])
        distances = ((rows[centre.index] - centre) ** 2).sum(axis=1)
        assert cluster["typical_rows"] == (distances.nsmallest(3).index + 1).tolist()
        extra = {fact["column"]: fact for fact in cluster["extra"]}
        species = extra["species"]
        assert species["share"] == (rows.species[own] == species["value"]).mean()
        if mass := extra.get("body_mass_g"):
            assert mass["others"] == pytest.approx(rows.body_mass_g[~own].mean())
    assert any(fact["column"] == "body_mass_g" for c in summary["clusters"] for fact in c["extra"])


@pytest.mark.parametrize(("width", "k"), [(2, 100), (2, 9), (5, 6), (60, 3), (60, 100)])
def test_any_summary_fits_one_screen(width, k, command):
    frame = pd.DataFrame(blobs(400, width, 4)[0]).add_prefix("測定_")
    frame.assign(note=[f"説明 {i} " * 30 for i in range(400)]).to_csv("wide.csv", index=False)
    out = command.succeeds("fit", "wide.csv", "-m", "kmeans", "-k", k, "--backend=numpy").out
    lines = out.splitlines()
    assert len(lines) < 24
    assert max(len(line.encode("gbk")) for line in lines[:-1]) <= 80  # two bytes for two columns
    assert ("--json has them all" in out) == (k == 100)


def test_vectors_are_summarised_by_the_text_of_typical_rows(command):
    X, groups = blobs(90, 40, 3)
    texts = [f"about {topic}\x1b[2J\n{i}" for i, topic in enumerate(np.array([*"xyz"])[groups])]
    pl.DataFrame({"id": [f"d{i}" for i in range(90)], "text": texts, "v": X}).write_parquet("v")
    out = command.succeeds("fit", "v", *KMEANS).out
    assert all(f'"about {topic} [2J ' in out for topic in "xyz")
    assert "\x1b" not in out
    assert "v[" not in out


def test_control_characters_in_names_do_not_reach_the_terminal(command):
    lines = [f"{i % 2 * 9 + i / 99},{'ab'[i % 2]}\x1b]0;x\x07" for i in range(40)]
    Path("t.csv").write_text("\n".join(["x\x1b[1m,kind\x9b", *lines]), "utf-8")
    for options in ([], ["--json"]):
        _, out, err = command.succeeds(
            "fit", "t.csv", "-m", "kmeans", "-k2", "--encoding=utf-8", *options
        )
        assert "kind" in out
        assert (out + err).replace("\n", "").isprintable()


def test_stability_is_printed_and_noise_is_labelled(command):
    np.save("X.npy", blobs(150, 2, 3)[0])
    out = command.succeeds("fit", "X.npy", "--noise", "--model", "m", "-o", "o.npy").out
    model, labels = gpucluster.load("m"), np.load("o.npy")
    np.testing.assert_array_equal(labels, model.labels_)
    printed = [line.split()[3] for line in out.splitlines()[2 : 3 + model.n_clusters_]]
    assert printed == ["stability", *(f"{value:.2f}" for value in model.stability_)]
    np.save("new.npy", [[0, 0], [-9, 30], [20, 20]])
    assert command.summary("predict", "m", "new.npy", "-o", "o.npy")["n_outliers"] == 1
    assert np.load("o.npy")[1] == -1


def test_the_table_and_the_traits_give_one_mean(command, penguins, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    out = command.succeeds("fit", penguins, "-m", "fcm", "-k", "3", "-o", "o.csv").out
    means = pd.read_csv("o.csv").groupby("cluster").bill_length_mm.mean()
    assert [line.split()[3] for line in out.splitlines()[3:6]] == [f"{m:.2f}" for m in means]
    assert set() < set(re.findall(r"bill_length_mm ([\d.]+)", out)) <= {f"{m:.1f}" for m in means}


def test_a_row_of_zeros_is_named_as_the_file_counts_it(command, points, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 300)
    cosine = [*KMEANS, "--metric", "cosine"]
    command.succeeds("fit", "points.csv", *cosine, "--model", "m")
    points[[3, 40], 0], points[70] = np.nan, 0
    pd.DataFrame(points, columns=["x", "y"]).to_csv("zeros.csv", index=False)
    for arguments in (
        ["fit", "zeros.csv", *cosine],
        ["predict", "m", "zeros.csv", "-o", "o.parquet"],
    ):
        assert "zeros.csv, row 71 (line 72) is all zeros" in command.refuses(*arguments)
