"""What each column is taken for, and how its cells are coded."""

import unicodedata

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from gpucluster.data.mixed.dummies import with_dummies
from gpucluster.data.mixed.frames import as_given, stored_table
from gpucluster.data.mixed.inference import infer_schema
from gpucluster.data.mixed.schema import Schema

NAN = np.nan


def inferred(X, categorical="from_dtype", periods=None, codes=True):
    return infer_schema(X, categorical, periods, codes=codes)


def coded(X, schema):
    return schema.coded(np, stored_table(as_given(X), schema))


def kinds(schema):
    return [column.kind for column in schema.columns]


CELLS = ["b", "a", None, "c", "a"]
FORMS = {
    "pandas text": lambda: pd.DataFrame({"x": CELLS}),
    "pandas objects": lambda: pd.DataFrame({"x": CELLS}, dtype=object),
    "pandas string": lambda: pd.DataFrame({"x": CELLS}, dtype="string"),
    "pandas categorical": lambda: pd.DataFrame({"x": pd.Categorical(CELLS, list("zcba"))}),
    "polars text": lambda: pl.DataFrame({"x": CELLS}),
    "polars categorical": lambda: pl.DataFrame({"x": CELLS}, {"x": pl.Categorical}),
    "polars enum": lambda: pl.DataFrame({"x": CELLS}, {"x": pl.Enum(list("zcba"))}),
    "objects": lambda: np.array([["b"], ["a"], [pd.NA], ["c"], ["a"]], object),
    "strings": lambda: np.array([["b"], ["a"], [" "], ["c"], ["a"]]),
    "lists": lambda: [["b"], ["a"], [NAN], ["c"], ["a"]],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_text_has_the_same_levels_and_codes(form):
    X = FORMS[form]()
    schema = inferred(X)
    assert schema.columns[0].levels.tolist() == ["a", "b", "c"]
    assert_array_equal(coded(X, schema)[:, 0], [1, 0, NAN, 2, 0])


def test_padding_and_unicode_form_make_no_level_but_case_does():
    spellings = ["Zürich", unicodedata.normalize("NFD", "Zürich"), " Zürich\t", "\ufeffZürich\xa0"]
    X = pd.DataFrame({"town": [*spellings, "zürich", "m²", "\uff4d2", ""]})
    schema = inferred(X)
    assert schema.columns[0].levels.tolist() == ["Zürich", "m²", "zürich"]
    assert_array_equal(coded(X, schema)[:, 0], [0, 0, 0, 0, 2, 1, 1, NAN])


def test_an_ordered_category_keeps_its_order():
    sizes = pd.Categorical(["S", "XL", "M", None], ["XS", "S", "M", "XL"], ordered=True)
    X = pd.DataFrame({"size": sizes, "rank": pd.Categorical([1, 3, 2, 3], [3, 2, 1], ordered=True)})
    for table in X, dd.from_pandas(X, 2):
        schema = inferred(table)
        assert kinds(schema) == ["ordered", "ordered"]
        assert_array_equal(coded(X, schema).T, [[0, 2, 1, NAN], [2, 0, 1, 0]])


def test_what_converts_to_numbers_is_a_category_only_where_codes_are():
    X = pd.DataFrame(
        {
            "flag": [True, False],
            "maybe": pd.array([True, None], "boolean"),
            "code": pd.Categorical([10, 20]),
            "numeral": ["1", "2"],
            "decimal": ["1.5", "2"],
            "objects": np.array([1, 2], object),
            "count": [1, 2],
        }
    )
    assert kinds(inferred(X)) == ["category"] * 4 + ["number"] * 3
    assert inferred(X, codes=False) is None
    named = inferred(X, ["flag", -1], codes=False)
    assert named.positions("category").tolist() == [0, 6]
    assert_array_equal(coded(X, named), [[1, 1, 10, 1, 1.5, 1, 0], [0, NAN, 20, 2, 2, 2, 1]])
    assert inferred(X, np.arange(7) == 6).positions("category").tolist() == [6]
    assert inferred(X, None) is None


def test_codes_mean_the_same_as_numbers_and_as_text():
    schema = inferred(pd.DataFrame({"a": [7, 30], "b": ["007", "030"]}), ["a"])
    assert schema.columns[1].levels.tolist() == ["007", "030"]
    new = pl.DataFrame({"a": ["30", "7.0", "8"], "b": [30, 7, 1]})
    assert_array_equal(coded(new, schema), [[1, 1], [0, 0], [NAN, NAN]])


def test_codes_too_large_for_a_float_stay_apart():
    X = 2**60 + np.array([[0], [1], [0]])
    assert_array_equal(inferred(X, [0]).coded(np, X)[:, 0], [0, 1, 0])
    frame = pl.DataFrame({"key": X[:, 0]})
    assert_array_equal(coded(frame, inferred(frame, [0]))[:, 0], [0, 1, 0])


def test_levels_are_found_wherever_the_rows_live(store):
    X = np.c_[np.arange(600) // 200 * 5.0, np.arange(600)]
    X[7, 0] = NAN
    assert inferred(store(X), [0]).columns[0].levels.tolist() == [0, 5, 10]


def test_listed_levels_name_the_codes_of_an_array():
    X = np.array([[1], [0], [2]])
    schema = inferred(X, {0: ["yes", "no"]})
    assert_array_equal(schema.coded(np, X)[:, 0], [1, 0, NAN])
    assert_array_equal(coded([["no"], ["yes"]], schema)[:, 0], [1, 0])


ROWS = np.arange(200)
SENTENCES = [f"I rang {i % 40} times and nobody there would help me" for i in ROWS]


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ([f"C-{i}" for i in ROWS], {}, "'x' holds identifiers"),
        (ROWS, {"categorical": ["x"]}, "'x' holds identifiers"),
        (
            ["n/a", *map(str, ROWS[1:] % 40 / 4)],
            {},
            "'x' holds numbers mixed with text such as 'n/a'",
        ),
        (SENTENCES, {}, "'x' holds free text"),
        (pd.date_range("2020", periods=200), {}, "'x' holds neither"),
        (ROWS, {"categorical": ["y"]}, "'y', which is no column"),
        (ROWS, {"categorical": [2]}, "2, which is no column"),
        (ROWS, {"categorical": [True]}, "mask of 1 entries"),
        (ROWS, {"categorical": {"x": ["a", "a "]}}, "repeated"),
        (ROWS, {"periods": {"y": 24}}, "periods has 'y'"),
        (ROWS, {"periods": {"x": 0}}, "positive number"),
        (ROWS, {"periods": {"x": 24}, "categorical": [0]}, "'x' is in both"),
    ],
)
def test_refusals_name_the_column(cells, options, message):
    with pytest.raises(ValueError, match=message):
        inferred(pd.DataFrame({"x": cells, "kind": "a"}), **options)


def dummies_found(frame, wrap=np.asarray):
    return with_dummies(wrap(frame.to_numpy(float)), Schema.of_numbers(frame.columns))


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
@pytest.mark.parametrize("drop_first", [False, True])
def test_blocks_of_dummies_are_one_category_each(drop_first, wrap):
    rng = np.random.default_rng(0)
    answers = pd.DataFrame(rng.choice(list("abc"), (400, 2)), columns=["q_1", "q_2"])
    frame = pd.get_dummies(answers.assign(x=rng.normal(size=400)), drop_first=drop_first)
    schema, X = dummies_found(frame, wrap), frame.to_numpy(float)
    assert [column.name for column in schema.categories.values()] == ["q_1", "q_2"]
    codes = schema.coded(np, X)
    for j, column in schema.categories.items():
        expected = answers[column.name].replace("a", "other" if drop_first else "a")
        assert_array_equal(column.levels[codes[:, j].astype(int)], expected)
    assert_array_equal(schema.stored(np, codes), X)
    X[0, 1:3] = 1
    assert np.isnan(schema.coded(np, X)[0, 1])


@pytest.mark.parametrize("share", [0.5, 0.01])
def test_unrelated_flags_are_no_block(share):
    flags = pd.DataFrame(np.random.default_rng(0).random((400, 12)) < share)
    assert not dummies_found(flags).categories
