import csv
import errno
import io
import zipfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gpucluster
from gpucluster.tables import delimited, output

KMEANS = ["--method", "kmeans", "-k", "2"]
TEXTS = ["=1+1", "+cmd|x", "-2+3", "@SUM(A1)", "{=A1}", "007", 'a,"b"\nc', "-", "Zoë"]
XS = ["-1.50", "-1.25", "-1", "NA", "+9", "9.50", "9e0", "9.25", "-1.75"]
READERS = {
    "o.csv": pl.read_csv,
    "o.csv.gz": pl.read_csv,
    "o.TSV": lambda name: pl.read_csv(name, separator="\t"),
    "o.parquet": pl.read_parquet,
    "o.xlsx": pl.read_excel,
}


def rows_of(name, **dialect):
    with Path(name).open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file, **dialect))


@pytest.fixture
def untidy(tmp_path):
    with (tmp_path / "untidy.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["=note", "x"], *zip(TEXTS, XS, strict=True)])


def test_cells_come_back_as_typed_but_formulas_are_disarmed(command, untidy):
    command.succeeds("fit", "untidy.csv", *KMEANS, "-o", "o.csv")
    notes, xs, clusters = zip(*rows_of("o.csv"), strict=True)
    assert list(notes) == ["'=note", *(f"'{text}" for text in TEXTS[:4]), *TEXTS[4:]]
    assert list(xs) == ["x", *XS]
    assert "".join(label or "_" for label in clusters[1:]) in ("000_11110", "111_00001")


def test_a_workbook_holds_text_as_text_and_numbers_as_numbers(command, untidy):
    command.succeeds("fit", "untidy.csv", *KMEANS, "-o", "o.xlsx")
    sheet = pl.read_excel("o.xlsx")
    assert sheet["=note"].to_list() == TEXTS
    assert sheet["x"].to_list() == [None if x == "NA" else float(x) for x in XS]
    with zipfile.ZipFile("o.xlsx") as book:
        assert b"<f" not in book.read("xl/worksheets/sheet1.xml")


@pytest.mark.parametrize("name", READERS)
def test_each_format_has_every_row_with_its_cluster_and_confidence(
    name, command, points, monkeypatch
):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 400)
    command.succeeds("fit", "points.csv", "-m", "gmm", "-k", "5", "-o", name, "--model", "m")
    written = READERS[name](name)
    probabilities = gpucluster.load("m").predict_proba(written["x", "y"])
    np.testing.assert_array_equal(written["x", "y"], points)
    np.testing.assert_array_equal(written["cluster"], probabilities.argmax(axis=1))
    np.testing.assert_allclose(written["confidence"], probabilities.max(axis=1), atol=5e-5)


def test_a_spreadsheets_dialect_is_kept(command):
    Path("de.csv").write_bytes("größe;\n1,5;\n1,25;\n9,5;\n9,75;\n".encode("cp1252"))
    command.succeeds("fit", "de.csv", "-m", "gmm", "-k", "2", "-o", "o.csv")
    header, first, *_ = rows_of("o.csv", delimiter=";")
    assert header == ["\ufeffgröße", "cluster", "confidence"]
    assert (first[0], float(first[2].replace(",", "."))) == ("1,5", 1)
    assert "." not in first[2]


@pytest.mark.parametrize("name", READERS)
def test_any_type_of_column_is_carried_along(name, command):
    others = {"tags": [[1, 2]], "raw": [b"\xff"], "day": [date(2024, 2, 29)], "t": [timedelta(1)]}
    frame = pl.DataFrame({"x": [1.0, 1.5, 8.0, 8.5]} | {k: v * 4 for k, v in others.items()})
    frame.with_columns(kind=pl.lit("=a", pl.Categorical)).write_parquet("in.parquet")
    command.succeeds("fit", "in.parquet", *KMEANS, "-o", name)
    assert READERS[name](name).columns == ["x", *others, "kind", "cluster"]


def test_an_existing_cluster_column_is_kept(command, points):
    command.succeeds("fit", "points.csv", *KMEANS, "-o", "once.csv")
    command.succeeds("fit", "once.csv", *KMEANS, "-o", "twice.csv")
    twice = pd.read_csv("twice.csv")
    assert list(twice) == ["x", "y", "cluster", "cluster_2"]
    assert twice.cluster.equals(twice.cluster_2)


def test_rows_on_standard_output_are_alone_there(command, points, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(Path("points.csv").read_bytes())))
    _, out, err = command.succeeds("fit", "-", *KMEANS, "-o", "-")
    assert pd.read_csv(io.StringIO(out)).shape == (90, 3)
    assert "2 clusters in 90 rows of standard input" in err


def test_the_input_is_not_overwritten_through_a_link_or_a_redirection(command, points, monkeypatch):
    Path("soft.csv").symlink_to("points.csv")
    Path("hard.csv").hardlink_to("points.csv")
    with Path("points.csv").open() as redirected:
        monkeypatch.setattr("sys.stdin", redirected)
        for file, name in [
            ("points.csv", "soft.csv"),
            ("points.csv", "hard.csv"),
            ("-", "hard.csv"),
        ]:
            assert "overwrite the input" in command.refuses("fit", file, "-o", name)


def test_a_failure_while_writing_keeps_the_old_file(command, points, monkeypatch):
    def fill_the_disk(self, file, delimiter):
        file.write(b"x,y,cl")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(output.Output, "_write_text", fill_the_disk)
    Path("o.csv").write_text("old")
    assert "o.csv: No space left" in command.refuses("fit", "points.csv", *KMEANS, "-o", "o.csv")
    assert Path("o.csv").read_text() == "old"
    assert {path.name for path in Path().iterdir()} == {"o.csv", "points.csv"}


def test_too_many_rows_for_a_sheet_are_refused(command, points, monkeypatch):
    monkeypatch.setattr(output, "SHEET_ROWS", 90)
    assert "A sheet holds 89 rows" in command.refuses("fit", "points.csv", "-o", "o.xlsx")


def test_a_table_that_parquet_cannot_hold_is_refused_by_its_path(command):
    Path("t.jsonl").write_text("".join(f'{{"x": {i * i}.5, "z": {{}}}}\n' for i in range(9)))
    message = command.refuses("fit", "t.jsonl", *KMEANS, "-o", "o.parquet")
    assert message.startswith("error: o.parquet cannot be written (")
    assert not Path("o.parquet").exists()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("name", ["o.parquet", "o.feather", "o.csv", "o.csv.gz", "o.xlsx", "o.npy"])
def test_a_full_disk_is_reported_with_the_path(name, command, points):
    Path(name).symlink_to("/dev/full")
    message = command.refuses("fit", "points.csv", *KMEANS, "-o", name)
    assert message == f"error: {name}: No space left on device.\n"
