import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from sklearn.metrics import adjusted_rand_score

import gpucluster
from gpucluster.cli import methods
from gpucluster.tables import features, table
from tests.catalogue import NAMES, QUICK, blobs

KMEANS = ["--method", "kmeans", "-k", "3"]
MEASUREMENTS = ["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]


def test_the_example_needs_no_options(command, penguins):
    _, out, err = command.succeeds("fit", penguins, "-o", "out.csv", "--plot", "out.png")
    labelled = pd.read_csv("out.csv")
    assert list(labelled) == [*pd.read_csv(penguins), "cluster", "confidence"]
    assert labelled.index[labelled.cluster.isna()].tolist() == [3, 271]
    gentoo = pd.crosstab(labelled.cluster, labelled.species == "Gentoo")
    assert gentoo.min(axis=1).sum() == 0
    assert "AutoCluster" in out
    assert "2 rows with a missing value" in out
    assert all(name in out for name in MEASUREMENTS)
    assert "text: species, island, sex\n  dates: year" in err
    assert imread("out.png").std() > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n_used", "left_out"),
    [("penguins_raw.csv", 6, "Sample Number"), ("diamonds.csv.gz", 7, "cut")],
)
def test_untidy_public_files_are_read(name, n_used, left_out, command, data_file):
    summary = command.summary("fit", data_file(name), *KMEANS)
    assert len(summary["columns"]) == n_used
    assert left_out in summary["left_out"]
    assert summary["n_rows"] == len(pd.read_csv(data_file(name)))


@pytest.mark.slow
def test_the_first_alternative_for_the_raw_penguins_is_their_three_species(command, data_file):
    table = data_file("penguins_raw.csv")
    summary = command.summary("fit", table, "--alternative", "0", "-o", "out.csv")
    labelled = pd.read_csv("out.csv").dropna(subset="cluster")
    assert summary["n_clusters"] == 3
    assert adjusted_rand_score(labelled.Species, labelled.cluster) > 0.9


def test_every_estimator_is_a_method():
    classes = {name for name in gpucluster.__all__ if name[0].isupper()}
    assert set(methods.METHODS.values()) == classes


@pytest.mark.parametrize("name", NAMES)
def test_every_method_finds_plain_groups_and_its_model_finds_them_again(name, command, points):
    quick = [f"--set={key}={value!r}" for key, value in QUICK[name].items()]
    k = ["-k", "3"] if methods.k_parameter(getattr(gpucluster, name)()) else []
    command.succeeds("fit", "points.csv", "-m", name, *k, *quick, "-o", "a.csv", "--model", "m")
    labels = pd.read_csv("a.csv").cluster.to_numpy()
    assert adjusted_rand_score(np.flatnonzero(labels >= 0) % 3, labels[labels >= 0]) > 0.8
    command.succeeds("predict", "m", "points.csv", "-o", "b.csv")
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes()


@pytest.mark.parametrize(
    ("typed", "method"),
    [("K-Means", "kmeans"), ("gmm", "gaussian-mixture"), ("GEN_FLTS", "gen-flts")],
)
def test_method_names_are_forgiving(typed, method):
    assert methods.find_method(typed) == method


def test_a_method_that_needs_k_is_given_one(command, points):
    _, out, err = command.succeeds("fit", "points.csv", "--method", "kmeans")
    assert out.startswith("3 clusters in 90 rows")
    assert "AutoCluster finds 3" in err


def test_each_backend_fits_and_labels(backend_name, command, points):
    summary = command.summary("fit", "points.csv", *KMEANS, "--backend", backend_name)
    assert (summary["backend"], [c["size"] for c in summary["clusters"]]) == (
        {"cpu": "numba"}.get(backend_name, backend_name),  # the released name stays in JSON
        [30] * 3,
    )


def test_the_summary_names_the_kernels(command, points):
    assert "SIMD kernels" in command.succeeds("fit", "points.csv", *KMEANS, "--backend=numba").out


@pytest.mark.parametrize("scale", ["auto", "none", "standard", "robust", "minmax"])
def test_centres_are_in_the_files_units(scale, command, penguins):
    summary = command.summary("fit", penguins, *KMEANS, "--scale", scale, "--tol=0", "-o", "o.csv")
    assert summary["scale"] == scale.replace("auto", "standard")
    groups = pd.read_csv("o.csv").groupby("cluster")
    assert [c["size"] for c in summary["clusters"]] == groups.size().tolist()
    centres = [list(c["center"].values()) for c in summary["clusters"]]
    np.testing.assert_allclose(centres, groups[MEASUREMENTS].mean())


def test_columns_of_like_spread_give_the_librarys_result(command, points):
    command.succeeds("fit", "points.csv", "-m", "kmeans", "-k", "7", "--seed", "5", "-o", "o.npy")
    expected = gpucluster.KMeans(7, random_state=5).fit(points).labels_
    np.testing.assert_array_equal(np.load("o.npy"), expected)


def test_groups_far_apart_in_one_column_are_no_reason_to_scale(command):
    X = blobs(300, 2, 1)[0] + np.outer(np.arange(300) % 3, [50, 0])
    np.save("X.npy", X)
    assert command.summary("fit", "X.npy", *KMEANS)["scale"] == "none"


def test_any_parameter_can_be_set(command, points):
    options = ["--n-init", "3", "points.csv", "--covariance_type=diag", "-p", "reg_covar=None"]
    command.succeeds("fit", *options, "-m", "gmm", "--n-clusters", "2", "--model", "m")
    found = gpucluster.load("m").get_params()
    wanted = {"n_init": 3, "covariance_type": "diag", "reg_covar": None, "n_components": 2}
    assert found | wanted == found


@pytest.mark.parametrize("options", ["--columns y,x", "--columns y x", "--columns y x --scale"])
def test_options_may_come_before_the_file(options, command, points):
    assert command.summary("fit", *KMEANS, *options.split(), "points.csv")["columns"] == ["y", "x"]


def test_a_warning_is_one_plain_line(command, points):
    err = command.succeeds("fit", "points.csv", "-m", "gmm", "-k5", "--max-iter=1", "--tol=0").err
    assert "\nwarning: EM did not converge" in err
    assert ".py" not in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit", "required: FILE"),
        ("points.csv", "gpucluster fit points.csv"),
        ("fitt points.csv", "Did you mean 'fit'"),
        ("fit pionts.csv", "Did you mean 'points.csv'"),
        ("fit .", "is a folder"),
        ("fit points.csv -m kmaens", "Did you mean 'kmeans'"),
        ("fit points.csv -k 0", "from 1 up"),
        ("fit points.csv -k 91", "90 complete rows for 91 clusters"),
        ("fit points.csv -m gakrem -k 3", "--max-clusters"),
        ("fit points.csv -m kmeans --max-time 3", "no time limit"),
        ("fit points.csv --max-time nan", "positive number"),
        ("fit points.csv --colums x", "Did you mean '--columns'"),
        ("fit points.csv -m kmeans --n-init many", "'n_init' parameter"),
        ("fit points.csv -m kmeans --init [[1,2,3]]", "init has shape"),
        ("fit points.csv --set tol", "NAME=VALUE"),
        ("fit points.csv --encoding rot13", "not an encoding"),
        ("fit points.csv --delimiter ab", "one punctuation mark"),
        ("fit points.csv --sheet 2", "not a workbook"),
        ("fit points.csv --skip-rows 500", "is empty"),
        ("fit points.csv -o ./points.csv", "overwrite the input"),
        ("fit points.csv --model points.csv", "overwrite the input"),
        ("fit points.csv -o a.csv --model a.csv", "overwrite the file of -o"),
        ("fit points.csv -o nowhere/a.csv", "cannot be written"),
        ("fit points.csv -o .", "name of a file"),
        ("fit points.csv -o a.json", "End the name in"),
        ("fit points.csv --plot a.doc", ".png"),
        ("fit points.csv -o - --json", "standard output"),
        ("predict points.csv points.csv", "not a gpucluster model"),
        ("predict absent points.csv", "absent: No such file"),
        ("methods nope", "no method 'nope'"),
    ],
)
def test_a_mistake_is_explained_and_leaves_nothing_behind(arguments, message, command, points):
    before = Path("points.csv").read_bytes()
    assert message in command.refuses(*arguments.split())
    assert [path.name for path in Path().iterdir()] == ["points.csv"]
    assert Path("points.csv").read_bytes() == before


def test_ctrl_c_ends_quietly(command, points, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(gpucluster.KMeans, "fit", interrupt)
    status, out, err = command("fit", "points.csv", *KMEANS)
    assert (status, out, err.splitlines()[-1]) == (130, "", "Interrupted.")


def test_methods_are_listed_with_their_parameters(command):
    assert len(command.succeeds("methods").out.splitlines()) > len(methods.METHODS)
    assert "--population-size : int" in command.succeeds("methods", "gakrem").out


@pytest.mark.parametrize("most_skipped", [0, 100], ids=["copied", "viewed"])
def test_a_large_array_stays_on_disk_and_gives_the_same_labels(most_skipped, command, monkeypatch):
    X = np.c_[np.arange(600), blobs(600, 2, 3)[0] * [1, 1000]]
    X[[0, 299, 599], 1] = np.nan
    np.save("X.npy", X)
    small = command.summary("fit", "X.npy", *KMEANS, "-o", "small.npy")
    monkeypatch.setattr(features, "MOST_VALUES_IN_MEMORY", 0)
    monkeypatch.setattr(features, "MOST_SKIPPED_ROWS", most_skipped)
    monkeypatch.setattr(table, "BATCH_VALUES", 300)
    large = command.summary("fit", "X.npy", *KMEANS, "-o", "large.npy", "--plot", "large.png")
    assert (large["scale"], large["columns"]) == ("standard", ["column_2", "column_3"])
    assert np.flatnonzero(np.load("large.npy") == -2).tolist() == [0, 299, 599]
    np.testing.assert_array_equal(np.load("large.npy"), np.load("small.npy"))
    assert large["clusters"][0]["center"] == pytest.approx(small["clusters"][0]["center"])


def test_a_dask_cluster_does_the_fit(command, points):
    from distributed import Client, LocalCluster, get_task_stream

    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, processes=False, **settings) as cluster, Client(cluster) as own:
        remote = ["--scheduler", cluster.scheduler_address, "--model", "m", "-o", "o.npy"]
        with get_task_stream(own) as tasks:
            command.succeeds("fit", "points.csv", *KMEANS, *remote)
    assert len({task["worker"] for task in tasks.data}) == 2
    assert adjusted_rand_score(np.arange(90) % 3, np.load("o.npy")) == 1
    np.testing.assert_array_equal(
        gpucluster.load("m").predict(pd.read_csv("points.csv")), np.load("o.npy")
    )


def test_a_silent_scheduler_is_reported(command, points, monkeypatch):
    monkeypatch.setattr("gpucluster.cli.remote.CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert "No Dask scheduler" in command.refuses("fit", "points.csv", "--scheduler", address)


def test_help_imports_nothing_heavy():
    code = (
        "import json, sys; from gpucluster.cli import main; main(['fit', '--help']);"
        "print(json.dumps(list(sys.modules)))"
    )
    *usage, modules = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert usage[0].startswith("usage: gpucluster fit")
    assert not {"numpy", "polars", "sklearn", "tqdm"} & set(json.loads(modules))


@pytest.mark.slow
def test_a_closed_pipe_ends_quietly(points, tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    arguments = [sys.executable, "-m", "gpucluster", "fit", "-", *KMEANS, "--backend=numpy", "-o-"]
    table = (tmp_path / "points.csv").read_bytes()
    done = subprocess.run(arguments, input=table, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr.decode().strip()) == (141, "Using 2 columns: x, y.")
