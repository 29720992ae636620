import numpy as np
import pandas as pd

from gpucluster import load


def test_alternatives_are_listed_and_one_can_be_taken_and_saved(command, points):
    offered = command.summary("fit", "points.csv", "--model", "model")["alternatives"]
    size = offered[1]["n_clusters"]
    assert f"1 has {size}" in command.succeeds("fit", "points.csv").out
    taken = command.summary("fit", "points.csv", "--alternative", "1", "--model", "other")
    assert taken["n_clusters"] == load("other").n_clusters_ == size
    assert (
        command.summary("predict", "model", "points.csv", "--alternative=1")["n_clusters"] == size
    )
    assert "Choose one from 0" in command.refuses("fit", "points.csv", "--alternative", "9")
    assert "-m auto" in command.refuses("fit", "points.csv", "-m", "kmeans", "--alternative", "0")


def test_the_anomaly_column_is_the_models_density_and_no_feature_of_a_later_fit(command, points):
    command.succeeds("fit", "points.csv", "--anomaly", "-o", "out.csv", "--model", "model")
    table = pd.read_csv("out.csv")
    np.testing.assert_allclose(
        table.anomaly, load("model").score_samples(table[["x", "y"]]), atol=1e-4
    )
    assert command.summary("fit", "out.csv")["columns"] == ["x", "y"]
    assert "with -o" in command.refuses("fit", "points.csv", "--anomaly")
    assert "no density" in command.refuses(
        "fit", "points.csv", "-m", "kmeans", "--anomaly", "-o", "a.csv"
    )
