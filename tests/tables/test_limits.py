"""A file at a limit is read, and one past it is refused with the cause."""

import gzip
import json
import os
import signal
import struct
import threading
import zipfile

import numpy as np
import polars as pl
import pytest
import xlsxwriter

from gpucluster.tables import json_text, limits, source
from gpucluster.tables.messages import Mistake
from gpucluster.tables.waiting import interruptibly
from tests.tables.reading import read
from tests.tables.test_tables import saved

XS = [i * i % 7 + 0.5 for i in range(20)]


@pytest.fixture
def small(monkeypatch):
    """Lower the limits, so that small files reach them."""
    for name, value in {
        "LINE_BYTES": 2000,
        "CELL_CHARACTERS": 1000,
        "COLUMNS": 50,
        "MATRIX_COLUMNS": 60,
        "FREE_CELLS": 500,
        "CELLS_PER_KEY": 10,
    }.items():
        monkeypatch.setattr(limits, name, value)
    for module in source, json_text:
        monkeypatch.setattr(module, "START_BYTES", 256)


def csv(last):
    return "x,t\n" + "".join(f"{x},a\n" for x in XS[:-1]) + f"{XS[-1]},{last}\n"


def records(last):
    return [{"x": x} for x in XS[:-1]] + [{"x": XS[-1], **last}]


def lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def nested(depth):
    return {"z": json.loads("[" * (depth - 1) + "1" + "]" * (depth - 1))}


def wide(width):
    return pl.DataFrame({"x": XS} | {f"c{j}": ["a"] * 20 for j in range(width - 1)})


def ragged(n_short):
    return wide(40).write_csv() + "1.5\n" * n_short


FORMS = {
    "line": (lambda n: csv("a" + "," * 9 + " " * n), 900, 2100, "Line 21 .* longer than the limit"),
    "line in gzip": (lambda n: gzip.compress(csv("a" * n).encode()), 900, 2100, "Line 21 .* row"),
    "cell": (lambda n: csv("a" * n), 1000, 1001, "Line 21 .* cell .* limit of 1,000 characters"),
    "cell of many lines": (lambda n: csv('"' + "a\n" * n + '"'), 500, 501, "Line 21 .* cell"),
    "json line": (lambda n: lines(records({"t": "a" * n})), 1900, 2000, "Line 20 .* longer than"),
    "json record": (lambda n: json.dumps(records({"t": "}" * n})), 1900, 9000, "longer than"),
    "csv columns": (lambda n: wide(n).write_csv(), 50, 51, "more columns than the limit of 50"),
    "parquet columns": (lambda n: saved(wide(n).write_parquet), 50, 51, "more columns"),
    "json columns": (lambda n: wide(n).write_ndjson(), 50, 51, "more columns"),
    "nested lines": (lambda n: lines(records(nested(n))), 64, 65, "limit of 64 levels"),
    "nested list": (lambda n: json.dumps(records(nested(n))), 64, 900, "limit of 64 levels"),
    "nested arrow": (
        lambda n: saved(pl.DataFrame(records(nested(n))).write_ipc),
        64,
        65,
        "limit of 64 levels",
    ),
    "new keys": (
        lambda n: lines({"x": x, "z": {f"k{i % n}": "a"}} for i, x in enumerate(XS * 2)),
        20,
        40,
        "40 records .* 42 distinct keys",
    ),
    "short rows": (ragged, 200, 400, "less than the limit of 1 in 10 of their 40 cells"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_limit(form, small, tmp_path):
    write, within, past, cause = FORMS[form]
    assert read(tmp_path, write(within))[1][:20, 0].tolist() == XS
    with pytest.raises(Mistake, match=cause):
        read(tmp_path, write(past))


def test_a_matrix_may_be_wider_than_a_table(small, tmp_path):
    X = np.random.default_rng(0).random((3, 61))
    assert read(tmp_path, saved(lambda file: np.save(file, X[:, :60])))[1].shape == (3, 60)
    with pytest.raises(Mistake, match="limit of 60"):
        read(tmp_path, saved(lambda file: np.save(file, X)))


@pytest.mark.parametrize("indent", [None, 1])
def test_a_json_list_may_be_longer_than_a_line(indent, small, tmp_path):
    text = json.dumps([{"x": x, "t": '[{"' * 50} for x in XS * 9], indent=indent)
    assert read(tmp_path, text)[1][:, 0].tolist() == XS * 9
    at = text.rindex('"x"')
    line, column = text.count("\n", 0, at) + 1, at - text.rfind("\n", 0, at)
    with pytest.raises(Mistake, match=rf"Line {line} .* at character {column}\)"):
        read(tmp_path, text[:at] + text[at + 1 :])


def test_nesting_past_what_python_can_parse(tmp_path):
    with pytest.raises(Mistake, match="limit of 64 levels"):
        read(tmp_path, "[" * 100_000 + "]" * 100_000)


def xlsx(file):
    with xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        for name in "Tidy", "Stray":
            sheet = book.add_worksheet(name)
            sheet.write_column(0, 0, ["x", *XS])
            sheet.write("XFD9999", "oops" * (name == "Stray"), book.add_format({"bold": True}))


def ods(file):
    cell = '<table:table-cell office:value-type="float" office:value="1"/>'
    rows = (
        f'<table:table-row table:number-rows-repeated="1048575"><table:table-cell/>'
        f"</table:table-row><table:table-row>{cell}"
        f'<table:table-cell table:number-columns-repeated="16382"/>{cell}</table:table-row>'
    )
    sheet = f'<table:table table:name="Stray">{rows}</table:table>'
    with zipfile.ZipFile(file, "w") as book:
        book.writestr("content.xml", f'<a xmlns:office="o" xmlns:table="t">{sheet}</a>')


def xlsb(file):
    def record(kind, body=b""):
        return (
            bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7])
            + bytes([len(body)])
            + body
        )

    def text(word):
        return struct.pack("<I", len(word)) + word.encode("utf-16-le")

    cells = b"".join(
        record(0, struct.pack("<I13x", row)) + record(5, struct.pack("<I4xd", column, 1.5))
        for row, column in [(0, 0), (1_048_575, 16_383)]
    )
    sheets = record(156, bytes(8) + text("rId1") + text("Stray")) + record(144) + record(132)
    link = '<Relationship Id="rId1" Target="worksheets/sheet1.bin"/>'
    with zipfile.ZipFile(file, "w") as book:
        book.writestr("xl/workbook.bin", sheets)
        book.writestr("xl/_rels/workbook.bin.rels", f"<Relationships>{link}</Relationships>")
        book.writestr(
            "xl/worksheets/sheet1.bin", record(148, bytes(16)) + record(145) + cells + record(146)
        )


@pytest.mark.parametrize(
    ("write", "cell"), [(xlsx, "XFD9999"), (ods, "XFD1048576"), (xlsb, "XFD1048576")]
)
def test_a_stray_cell_is_refused_with_its_address(write, cell, tmp_path):
    with pytest.raises(Mistake, match=f"Sheet 'Stray' .* reaches to {cell}:"):
        read(tmp_path, saved(write), "--sheet", "Stray")


def test_neither_a_stray_format_nor_another_sheet_counts(tmp_path):
    assert read(tmp_path, saved(xlsx))[1][:, 0].tolist() == XS


def test_ctrl_c_does_not_wait_for_a_library(ctrl_c):
    released = threading.Event()

    def stuck():
        os.kill(os.getpid(), signal.SIGINT)
        released.wait(60)
        released.set()

    with pytest.raises(KeyboardInterrupt):
        interruptibly(stuck)
    assert not released.is_set()
    released.set()
