"""Each way of storing a column of vectors gives the same matrix, or a message that settles it."""

import gzip
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from gpucluster.tables import arrays, table
from gpucluster.tables.messages import Mistake
from gpucluster.tables.vectors import columns_of_entries
from tests.tables.reading import n_read_when_mangled, read
from tests.tables.test_tables import saved

X = (np.random.default_rng(0).normal(size=(12, 30)) * 64).round() / 64  # exact in float16
TEXTS = [f"note {i}, in short" for i in range(len(X))]
FRAME = pl.DataFrame({"text": TEXTS, "score": X[:, 0] + 5, "v": X.tolist()})
LINES = FRAME.write_ndjson()


def typed(dtype):
    return FRAME.with_columns(pl.col("v").cast(dtype))


def printed(spell, columns=("text", "score", "v"), **options):
    frame = pd.DataFrame({"text": TEXTS, "score": X[:, 0] + 5, "v": list(map(spell, X))})
    return frame[list(columns)].to_csv(index=False, **options)


def listed(row):
    return str(row.tolist())


STORED = {
    "parquet list": saved(FRAME.write_parquet),
    "parquet array": saved(typed(pl.Array(pl.Float32, 30)).write_parquet),
    "parquet of halves": saved(typed(pl.List(pl.Float16)).write_parquet),
    "parquet of text": saved(FRAME.with_columns(v=pl.Series(map(listed, X))).write_parquet),
    "feather": saved(lambda buffer: FRAME.write_ipc(buffer, compression="lz4")),
    "arrow stream": saved(FRAME.write_ipc_stream),
    "json lines": LINES,
    "json lines, gzip": gzip.compress(LINES.encode()),
    "json lines from windows": LINES.replace("\n", "\r\n\r\n").encode("utf-16"),
    "json lines with a mark": LINES.encode("utf-8-sig"),
    "json lines with NaN and mixed types": LINES.replace("{", '{"a":NaN,"b":true,', 1).replace(
        '\n{"', '\n{"b":3,"'
    ),
    "json lines in a fence": f"// exported\n```jsonl\n{LINES}```\n",
    "json lines with numbers in quotes": typed(pl.List(pl.String)).write_ndjson(),
    "json list under a comment": "# exported\n" + json.dumps(FRAME.to_dicts()),
    "json list": json.dumps(FRAME.to_dicts(), indent=1),
    "csv": printed(listed),
    "csv with text alone": printed(listed, ["text", "v"]),
    "tsv": printed(listed, ["text", "v"], sep="\t"),
    "semicolons": printed(listed, sep=";", decimal=","),
    "as numpy prints": printed(str),
    "as numpy shows": printed(lambda row: repr(row.astype("f4"))),
    "list of numpy scalars": printed(lambda row: str(list(row))),
    "tuples": printed(lambda row: str(tuple(row.tolist()))),
    "postgres": printed(lambda row: "{" + ",".join(map(str, row)) + "}"),
    "one unquoted column": "v\n" + "\n".join(map(listed, X)),
    "npz": saved(lambda b: np.savez(b, text=TEXTS, v=X.astype(">f2"), model="mini", k=[1, 2])),
    "npz of images": saved(lambda b: np.savez_compressed(b, v=X.reshape(-1, 5, 6), y=X[:, 0])),
    "npz with a pickle": saved(lambda b: np.savez(b, text=np.array(TEXTS, object), v=X)),
    "records in npy": saved(lambda b: np.save(b, np.array([(r,) for r in X], [("v", "f4", 30)]))),
}
UNNAMED = {
    "csv": printed(listed, ["text", "v"], header=False),
    "json lines": "\n".join(map(listed, X)),
    "json": json.dumps(X.tolist()),
    "npz": saved(lambda buffer: np.savez(buffer, X)),
    **{
        form: saved(lambda b, form=form: sparse.save_npz(b, sparse.coo_array(X).asformat(form)))
        for form in ("csr", "csc", "coo")
    },
}


@pytest.mark.parametrize("form", STORED)
def test_a_column_of_vectors_is_used_alone(form, tmp_path, monkeypatch):
    monkeypatch.setattr(table, "BATCH_VALUES", 70)
    selection, values = read(tmp_path, STORED[form])
    assert selection.used == ["v"]
    np.testing.assert_array_equal(values, X)


@pytest.mark.parametrize("form", UNNAMED)
def test_vectors_without_a_name_keep_their_first_row(form, tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "SPARSE_BATCH_ROWS", 4)
    np.testing.assert_array_equal(read(tmp_path, UNNAMED[form])[1], X)


def test_long_vectors_that_numpy_printed_over_many_lines(tmp_path):
    rows = np.random.default_rng(0).normal(size=(9, 500)).round(6)
    content = pd.DataFrame({"name": list("abcdefghi"), "v": list(rows)}).to_csv(index=False)
    np.testing.assert_array_equal(read(tmp_path, content)[1], rows)


@pytest.mark.parametrize("absent", [None, [], [1.0, None, 3.0], [1.0, np.nan, 3.0]])
@pytest.mark.parametrize("form", ["parquet", "json", "csv"])
def test_an_absent_vector_or_entry_is_a_missing_value(form, absent, tmp_path):
    rows = [{"t": "a", "v": v} for v in ([1.5, 2, 3], absent, [4.0, 5, 7])]
    content = {
        "parquet": saved(pl.DataFrame(rows, {"t": str, "v": pl.List(float)}).write_parquet),
        "json": "\n".join(map(json.dumps, rows)),
        "csv": pd.DataFrame(rows).to_csv(index=False),
    }[form]
    np.testing.assert_array_equal(
        read(tmp_path, content)[1], [[1.5, 2, 3], [np.nan] * 3, [4, 5, 7]]
    )


def test_a_sparse_row_with_nan_is_incomplete(tmp_path):
    matrix = sparse.csr_array([[0, 1], [0, 0], [np.nan, 2], [3, 0]])
    values = read(tmp_path, saved(lambda buffer: sparse.save_npz(buffer, matrix)))[1]
    np.testing.assert_array_equal(values, [[0, 1], [0, 0], [np.nan, np.nan], [3, 0]])


def test_a_vector_of_another_length_is_named_by_its_row(tmp_path):
    content = LINES + '{"v": [1, 2]}\n'
    with pytest.raises(Mistake, match=r"row 13, column 'v', .* not a vector of 30 numbers"):
        read(tmp_path, content)
    assert np.isnan(read(tmp_path, content, "--coerce")[1][-1]).all()


@pytest.mark.parametrize(
    ("columns", "options", "used"),
    [
        ({"tokens": (X * 64).astype(int), "v": X[:, :9]}, [], ["v"]),
        ({"short": X[:, :9], "long": X}, [], ["long"]),
        ({"short": X[:, :9], "long": X}, ["--exclude", "long"], ["short"]),
        ({"a": X[:, 0], "b": X[:, 1], "place": X[:, :2]}, [], ["a", "b"]),
        ({"a": X[:, 0], "tags": [[1] * (i % 5) for i in range(12)]}, [], ["a"]),
        ({"a": X[:, 0], "v": X[:, 1:]}, ["--columns", "a,v"], ["a", "v"]),
    ],
)
def test_which_columns_are_used_beside_vectors(columns, options, used, tmp_path):
    selection, values = read(tmp_path, saved(pl.DataFrame(columns).write_parquet), *options)
    assert selection.used == used
    np.testing.assert_array_equal(values, np.column_stack([columns[name] for name in used]))


def out_of_range(buffer):
    np.savez(buffer, format="csr", shape=[2, 2], data=[1.0], indices=[9], indptr=[0, 1, 1])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (printed(lambda row: str(np.tile(row, 40)), ["text", "v"]), "saved with '...'"),
        ("".join(f"a,{listed(row)}\n" for row in X), "Put each vector in quotes"),
        (LINES[:-20], "Line 12 .* not valid JSON"),
        (LINES + "7\n", "Line 13 .* '7' in place of a record"),
        ('{\n "x": [1, 2]\n}', "Line 1 .* one whole record on each line"),
        (STORED["feather"][:-30], "cut off"),
        (STORED["arrow stream"][:-300], "cut off"),
        (STORED["npz"][:-30], "cut off"),
        (saved(out_of_range), "damaged"),
        (saved(lambda buffer: np.savez(buffer, a=1, b=2)), "no array of numbers"),
        (b"FEA1\0\0\0\0", "version 2"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_broken_file_is_refused_with_the_cause(content, cause, tmp_path):
    with pytest.raises(Mistake, match=cause):
        read(tmp_path, content)


@pytest.mark.slow
def test_a_mangled_file_is_read_or_refused(tmp_path):
    assert 5 < n_read_when_mangled(tmp_path, [*STORED.values(), *UNNAMED.values()], 120) < 120


def test_only_a_whole_run_of_entries_names_a_vector():
    assert columns_of_entries(["a", "v[0]", "v[1]", "w[1]", "w[2]"]) == ["a", "v", "w[1]", "w[2]"]
