"""Any bytes give a table or a `Mistake`. A hang ends the test run, with a traceback."""

import faulthandler
import json
import random
import re
import sys

import numpy as np
import polars as pl
import pytest

from gpucluster.tables.header import column_names, find_top, too_short_header
from gpucluster.tables.messages import Mistake
from gpucluster.tables.notation import MISSING, Evidence, Notation, is_number, unit_of
from gpucluster.tables.sample import Record, Sample
from gpucluster.tables.vectors import is_vector, read_vectors, usual_length
from tests.tables.reading import mutate, read

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("seed", range(3))]

NUMBERS = ["0", "1", "2", "2019", "1.5", "-3", "1,234", "1.234,5", "1e9", "1e999", "9" * 30, "99"]
MARKS = [*" \t,;|.-+e$%'\"#()[]{}:\\*^", "...", "\N{MINUS SIGN}", "\N{NO-BREAK SPACE}", "\x00"]
WORDS = [
    "x",
    "id",
    "NA",
    "Total",
    "mm",
    "°C",
    "nan",
    "array(",
    "np.float32(",
    "dtype=f",
    "\uff11",
    "\u0663",
    "²",
]
PIECES = NUMBERS + MARKS + WORDS


@pytest.fixture(autouse=True)
def watchdog():
    faulthandler.dump_traceback_later(600, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


def junk(rng):
    return "".join(rng.choices(PIECES, k=rng.choice([0, 1, 1, 2, 3, 8])))


def vector(rng):
    start, end = rng.choice(["[]", "()", "{}", ("array([", "])"), ("[[", "]]")])
    entries = rng.choices([*NUMBERS[:6], "nan", "None", junk(rng)], k=rng.choice([0, 2, 2, 2, 3]))
    return start + rng.choice([",", ", ", " "]).join(entries) + end


def grid(rng):
    """Draw rows whose columns each mostly hold one kind of cell."""
    kinds = [junk, vector, lambda r: r.choice(WORDS), *[lambda r: r.choice(NUMBERS[:6])] * 4]
    columns = rng.choices(kinds, k=rng.randint(1, 4))
    rows = []
    for _ in range(rng.randint(1, 9)):
        own = columns if rng.random() < 0.7 else rng.choices(kinds[:4], k=rng.randint(0, 5))
        rows.append([draw(rng) for draw in own])
    return rows


def value(rng, depth=0):
    plain = [None, True, 1, 2.5, -7.25, 10**30, float("nan"), "1.5", "\ud800", junk(rng)]
    if depth > 2 or rng.random() < 0.7:
        return rng.choice(plain)
    inner = [value(rng, depth + 1) for _ in range(rng.randint(0, 3))]
    return inner if rng.random() < 0.6 else {rng.choice([*"ab*", ""]): one for one in inner}


def assert_read_or_refused(folder, contents):
    outcomes = set()
    for content in contents:
        print(repr(content))
        try:
            selection, values = read(folder, content)
        except Mistake:
            outcomes.add("refused")
        else:
            assert len(values) == selection.survey.n_rows
            outcomes.add("read")
    assert outcomes == {"read", "refused"}


def test_header(seed):
    rng = random.Random(seed)
    for _ in range(3000):
        sample = Sample.of((Record(i, i + 1, row) for i, row in enumerate(grid(rng), 1)), MISSING)
        if sample.records:
            top = find_top(sample, rng.choice([None, None, True, False]))
            assert 0 <= top.start <= len(sample.records)
            assert top.header is None or 0 <= top.header < top.start
            assert len(column_names(sample, top)) >= sample.width
            assert too_short_header(sample, top) in [None, *sample.records]


def test_notation(seed):
    rng = random.Random(seed)
    for _ in range(200):
        texts = [junk(rng) for _ in range(rng.choice([1, 2, 30]))]
        cells = pl.Series(texts)
        unit = Evidence.of(cells).unit
        point, comma = (Notation(mark, unit).parse(cells) for mark in ".,")
        for text, *values in zip(texts, point, comma, strict=True):
            if is_number(text) or (unit and unit_of(text) == unit):
                assert values != [None, None], text
            if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", text):
                assert values[0] == float(text)


def test_vectors(seed):
    rng = random.Random(seed)
    for _ in range(200):
        texts = [rng.choice([vector, vector, junk])(rng) for _ in range(rng.choice([1, 20]))]
        cells = pl.Series(texts)
        out = np.empty((len(texts), usual_length(cells) or 2))
        for text, row, unread in zip(texts, out, read_vectors(cells, out), strict=True):
            assert np.isnan(row).all() or not unread
            if re.fullmatch(r"\[[1-9](, [1-9])+\]", text):
                assert is_vector(text)
                assert unread or row.tolist() == json.loads(text)


def test_delimited_text(seed, tmp_path):
    rng = random.Random(seed)

    def draw():
        cell, mark = rng.choice(["{}", '"{}"']), rng.choice(",;\t| ")
        text = "\n".join(mark.join(map(cell.format, row)) for row in grid(rng))
        return rng.choice([text, text, mutate(text, rng), rng.randbytes(rng.randint(1, 60))])

    assert_read_or_refused(tmp_path, (draw() for _ in range(300)))


def test_records(seed, tmp_path):
    rng = random.Random(seed)

    def draw():
        rows = [
            {"x": rng.random(), rng.choice(["y", junk(rng)]): value(rng)}
            if rng.random() < 0.9
            else value(rng)
            for _ in range(rng.randint(1, 5))
        ]
        text = rng.choice(["\n".join(map(json.dumps, rows)), json.dumps(rows, indent=1)])
        return rng.choice([text, mutate(text, rng)])

    assert_read_or_refused(tmp_path, (draw() for _ in range(200)))


def test_long_runs_of_one_piece(seed, tmp_path):
    """A pattern that backtracks would take hours over these."""
    rng = random.Random(seed)
    runs = ((junk(rng) + rng.choice(PIECES)) * 50_000 for _ in range(12))
    frames = [
        'x,t\n1.5,"{}"\n2,b\n4,c\n',
        "{}\nx,t\n1.5,a\n2,b\n",
        "x,t\n1.5,[1, 2{}\n",
        '{{"x":{}}}',
    ]
    assert_read_or_refused(tmp_path, (frames[i % 4].format(run) for i, run in enumerate(runs)))
