import numpy as np
import pandas as pd
import pytest

import gpucluster


@pytest.fixture
def fitted(command, penguins):
    """Save a model that scales its columns, and return the rows with the labels it gave them."""
    command.succeeds("fit", penguins, "-m", "kmeans", "-k", "3", "--model", "m", "-o", "fit.csv")
    frame = pd.read_csv("fit.csv")
    return frame.filter(like="_"), frame.cluster


def predicted(command, *options):
    command.succeeds("predict", "m", "new.csv", "-o", "o.csv", *options)
    return pd.read_csv("o.csv", sep=None, engine="python").cluster


def test_columns_are_matched_by_name(command, fitted):
    rows, labels = fitted
    shuffled = rows.iloc[:, ::-1].rename(columns=str.upper).assign(extra=np.sqrt(rows.index))
    shuffled.to_csv("new.csv", sep=";", decimal=",")
    assert predicted(command).equals(labels)


def test_a_single_row_is_scaled_as_the_training_rows_were(command, fitted):
    rows, labels = fitted
    rows[200:201].to_csv("new.csv", index=False)
    assert predicted(command).tolist() == [labels[200]]


def test_rows_that_are_all_incomplete_get_no_label(command, fitted):
    fitted[0][:5].assign(body_mass_g=np.nan).to_csv("new.csv", index=False)
    assert predicted(command, "--plot", "p.png").isna().tolist() == [True] * 5


def test_an_absent_column_is_named_and_can_be_mapped(command, fitted):
    rows, labels = fitted
    rows.rename(columns={"body_mass_g": "weight"}).to_csv("new.csv", index=False)
    assert "needs 'body_mass_g'" in command.refuses("predict", "m", "new.csv")
    assert "takes 4 columns" in command.refuses("predict", "m", "new.csv", "--columns", "1-3")
    assert predicted(command, "--columns", "1-3,weight").equals(labels)


def test_a_file_without_a_header_is_matched_by_position(command, fitted):
    rows, labels = fitted
    rows.to_csv("new.csv", index=False, header=False)
    assert predicted(command).equals(labels)


def test_the_model_is_not_overwritten(command, fitted):
    assert "overwrite the model" in command.refuses("predict", "m", "fit.csv", "-o", "m")


def test_python_loads_the_commands_model_with_its_scaling(command, fitted):
    rows, labels = fitted
    np.testing.assert_array_equal(gpucluster.load("m").predict(rows.dropna()), labels.dropna())


def test_the_command_takes_a_model_saved_from_python(command, points):
    model = gpucluster.KMeans(3, random_state=0).fit(points)
    gpucluster.save(model, "m")
    pd.DataFrame(points, columns=["a", "b"]).to_csv("new.csv")
    np.testing.assert_array_equal(predicted(command), model.labels_)


def test_earlier_labels_explain_nothing(command, penguins):
    command.succeeds("fit", penguins, "-m", "gmm", "-k", "3", "--model", "m", "-o", "o.csv")
    for job in ["predict", "m"], ["fit", "-m", "gmm", "-k", "3"]:
        fresh, again = (command.summary(*job, file)["clusters"] for file in (penguins, "o.csv"))
        assert again == fresh
