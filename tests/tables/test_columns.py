import numpy as np
import pandas as pd
import pytest

from gpucluster.tables.messages import Mistake
from tests.tables.reading import read

RNG = np.random.default_rng(0)
N = 40
MEASURED = RNG.normal(size=N).round(2)
SHUFFLED = RNG.permutation(5 * N)[:N]
FEW = RNG.integers(0, 3, N)


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("town", ["Ely", "Rye"] * 20, "text"),
        ("seen", pd.date_range("2020-01-01", periods=N), "dates"),
        ("seen", ["3/14/2021", "12/1/2020"] * 20, "dates"),
        ("year", 2007 + FEW, "dates"),
        ("order_date", 20200101 + FEW, "dates"),
        ("version", [2.5] * N, "constant"),
        ("notes", [None] * N, "empty"),
        ("rare", [1.5, 2.5] + [None] * 38, "mostly missing"),
        ("n", np.arange(N) + 100, "row numbers"),
        ("sample", np.arange(N) % 20, "row numbers"),
        ("Unnamed: 0", SHUFFLED, "row numbers"),
        ("", SHUFFLED, "row numbers"),
        ("CustomerID", SHUFFLED, "IDs"),
        ("store_id", FEW, "IDs"),
        ("Invoice No.", SHUFFLED, "IDs"),
        ("card", RNG.integers(10**11, 10**12, N), "IDs"),
        ("area", [f"{code:05}" for code in SHUFFLED], "codes with leading zeros"),
        ("label", FEW, "class labels"),
        ("cluster", FEW, "an earlier result"),
        ("Date of sale", 45000 + SHUFFLED, "dates"),
        ("depth", ["3.5 mm", "4 mm"] * 20, None),
        (
            "depth",
            ["3 mm", "4 cm", "5 mm", "6 mm"] * 10,
            "numbers in several units, such as '4 cm' in row 2 (line 3)",
        ),
        ("floor", ["4th", "5th"] * 20, "text"),
        ("ticket", ["A/5", 17599] * 20, "text among numbers, such as 'A/5' in row 1 (line 2)"),
        ("price", SHUFFLED, None),
        ("price", np.sort(SHUFFLED), None),
        ("humid", SHUFFLED, None),
        ("number of rooms", FEW, None),
        ("refractive index", MEASURED, None),
        ("target", MEASURED, None),
        ("confidence", MEASURED, None),
        ("cost per year", SHUFFLED, None),
        ("revenue", SHUFFLED * 10**6 + 10**9, None),
        ("y", FEW, None),
    ],
)
def test_only_measurements_are_used_unasked(name, values, reason, tmp_path):
    content = pd.DataFrame({name: values, "x": MEASURED}).to_csv(index=False)
    selection, _ = read(tmp_path, content)
    assert list(selection.left_out.values()) == ([reason] if reason else [])


def test_an_earlier_result_is_not_clustered_again(tmp_path):
    frame = pd.DataFrame({"x": MEASURED, "cluster": FEW, "confidence": RNG.random(N)})
    assert read(tmp_path, frame.to_csv(index=False))[0].used == ["x"]


@pytest.mark.parametrize(
    ("options", "used"),
    [
        (["--columns", "x2,id"], ["x2", "id"]),
        (["--columns", "x2", "ID", "--columns", "x1"], ["x2", "id", "x1"]),
        (["--columns", "mass, dry,x1"], ["mass, dry", "x1"]),
        (["--columns", "1,3-4"], ["id", "x2", "mass, dry"]),
        (["--columns", "x*", "--exclude", "x1"], ["x2"]),
        (["--exclude", "x*"], ["mass, dry"]),
    ],
)
def test_columns_are_named_by_name_position_or_pattern(options, used, tmp_path):
    selection, values = read(tmp_path, 'id,x1,x2,"mass, dry"\n1,2,3,4\n9,7,5,3\n', *options)
    assert selection.used == used
    assert values[0].tolist() == [["id", "x1", "x2", "mass, dry"].index(name) + 1 for name in used]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--columns", "hieght"], "no column 'hieght'. Did you mean 'height'"),
        (["--exclude", "9"], "no column '9'"),
        (["--columns", "name"], "'name' has no numbers"),
        (["--columns", ""], "empty"),
        (["--exclude", "height"], "no column of measurements"),
    ],
)
def test_a_wrong_choice_of_columns_is_explained(options, message, tmp_path):
    with pytest.raises(Mistake, match=message):
        read(tmp_path, "name,height\nAl,1.8\nBo,1.6\n", *options)
