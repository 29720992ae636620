from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import sparse

import gpucluster
from tests.catalogue import blobs

KMEANS = ["--method", "kmeans", "-k", "7"]
X = (blobs(120, 50, 3)[0] * np.geomspace(1, 1e-4, 50)).astype(np.float32)
FRAME = pl.DataFrame({"text": [f"row {i}" for i in range(120)], "price": X[:, 0] * 99, "v": X})
FORMATS = {
    "parquet": (pl.DataFrame.write_parquet, pl.read_parquet),
    "feather": (pl.DataFrame.write_ipc, lambda name: pl.read_ipc(Path(name).read_bytes())),
    "jsonl": (pl.DataFrame.write_ndjson, pl.read_ndjson),
}


def library(rows, **parameters):
    return gpucluster.KMeans(7, random_state=0, **parameters).fit(rows)


@pytest.mark.parametrize("suffix", FORMATS)
def test_vectors_are_clustered_unscaled_and_every_column_is_kept(suffix, command):
    write, read = FORMATS[suffix]
    write(FRAME, f"in.{suffix}")
    err = command.succeeds("fit", f"in.{suffix}", *KMEANS, "-o", f"o.{suffix}", "--model", "m").err
    assert "Using 1 column: v (vectors of 50)." in err
    labelled = read(f"o.{suffix}")
    assert labelled.drop("cluster").equals(read(f"in.{suffix}"))
    np.testing.assert_array_equal(labelled["cluster"], library(labelled["v"].to_list()).labels_)
    command.succeeds("predict", "m", f"in.{suffix}", "-o", "again.npy")
    np.testing.assert_array_equal(np.load("again.npy"), labelled["cluster"])


@pytest.mark.slow
def test_with_no_options_the_labels_are_the_librarys(command):
    FRAME.with_columns(v=pl.Series(X[:, :6].tolist(), dtype=pl.List(pl.Float32))).write_parquet("v")
    command.succeeds("fit", "v", "-o", "labelled.parquet")
    expected = gpucluster.AutoCluster(random_state=0).fit(X[:, :6]).labels_
    np.testing.assert_array_equal(pl.read_parquet("labelled.parquet")["cluster"], expected)


def test_a_model_finds_its_vectors_in_any_other_file(command):
    FRAME.write_parquet("v.parquet")
    summary = command.summary("fit", "v.parquet", *KMEANS, "-o", "v.csv", "--model", "named")
    expected = library(X)
    np.testing.assert_allclose(summary["clusters"][2]["center"]["v"], expected.cluster_centers_[2])
    gpucluster.save(expected, "bare")
    np.save("v.npy", X)
    for model in ("named", "bare"):
        for file in ("v.parquet", "v.csv", "v.npy"):
            command.succeeds("predict", model, file, "-o", "o.npy")
            np.testing.assert_array_equal(np.load("o.npy"), expected.labels_)
    FRAME.with_columns(v=X[:, :9]).write_parquet("short")
    assert "takes 50 numbers (v), but short gives 9" in command.refuses("predict", "named", "short")
    FRAME.with_columns(w=X[::-1]).write_parquet("two")
    assert "any of v, w" in command.refuses("predict", "bare", "two")


def test_cosine_compares_directions_and_scales_no_column(command):
    np.save("v.npy", X)
    err = command.succeeds("fit", "v.npy", *KMEANS, "--metric", "cosine", "-o", "o.npy").err
    np.testing.assert_array_equal(np.load("o.npy"), library(X, metric="cosine").labels_)
    assert "50 columns: column_1, column_2, ..., column_50." in err
    assert "kmeans" in command.refuses("fit", "v.npy", "-m", "gmm", "--metric", "cosine")


def test_a_sparse_matrix_goes_to_the_library_as_it_is(command):
    matrix = sparse.random_array((200, 3000), density=0.01, format="csr", random_state=0)
    sparse.save_npz("s.npz", matrix)
    command.succeeds("fit", "s.npz", *KMEANS, "-o", "o.csv", "--model", "m")
    assert pl.read_csv("o.csv").to_dict(as_series=False) == {"cluster": [*library(matrix).labels_]}
    command.succeeds("predict", "m", "s.npz", "-o", "again.csv")
    assert Path("again.csv").read_bytes() == Path("o.csv").read_bytes()
    assert "dense" in command.refuses("fit", "s.npz", *KMEANS, "--scale")


def test_a_dead_column_does_not_get_unit_vectors_standardised(command, data_file):
    vectors = np.load(data_file("real/text_tweets.npz"))["X"]
    np.save("tweets.npy", vectors)
    assert command.summary("fit", "tweets.npy", *KMEANS, "-o", "o.npy")["scale"] == "none"
    np.testing.assert_array_equal(np.load("o.npy"), library(vectors).labels_)
