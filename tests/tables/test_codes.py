"""A number that stands for "no answer" draws a message, and an ordinary one does not."""

import re

import numpy as np
import polars as pl
import pytest

from gpucluster.tables import delimited
from tests.tables.reading import read
from tests.tables.test_tables import saved

RNG = np.random.default_rng(0)
ANSWERS, AGES = RNG.integers(1, 6, 400), RNG.integers(18, 100, 400)


def frame(values):
    return pl.DataFrame({"q": values, "x": np.linspace(0, 1, len(values))})


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (ANSWERS, ["99"]),
        (ANSWERS, ["98", "99"]),
        (ANSWERS, ["9"]),
        (ANSWERS, ["-1"]),
        (AGES, ["999"]),
        (RNG.integers(0, 200_000, 400), ["-999"]),
        (RNG.normal(size=400).astype(np.float32), ["-99.9"]),
    ],
)
def test_a_code_is_named_with_its_column_and_its_remedy(
    values, codes, form, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 2000)
    coded = frame(np.r_[values, np.array(codes * 3).astype(values.dtype)])
    content = saved(getattr(coded, f"write_{form}"))
    read(tmp_path, content)
    said = re.findall(r"warning: (\S+) .* in q \(3 rows\)\. .* --na \1,", capsys.readouterr().err)
    assert said == codes
    rows = read(tmp_path, content, *(part for code in codes for part in ("--na", code)))[1]
    assert np.isnan(rows[:, 0]).sum() == 3 * len(codes)
    assert "--na" not in capsys.readouterr().err


@pytest.mark.parametrize(
    "values", [AGES, ANSWERS - 2, ANSWERS + 4, np.sign(ANSWERS - 3), 99 * (ANSWERS > 3), AGES - 117]
)
def test_an_ordinary_value_draws_no_message(values, tmp_path, capsys):
    assert read(tmp_path, frame(values).write_csv())[0].used == ["q", "x"]
    assert "--na" not in capsys.readouterr().err
