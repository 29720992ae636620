"""Each way of saving a table gives the values of its clean twin, or a message that settles it."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

from gpucluster.tables import delimited, table
from gpucluster.tables.messages import Mistake
from gpucluster.tables.opening import open_table
from tests.tables.reading import n_read_when_mangled, read

NAMES = ["größe", "mass"]
ROWS = [
    ["Zoë", 1.5, 3750.0],
    ["Al", -0.25, 1234567.5],
    ["Bo", np.nan, 980.0],
    ["Cy", 12.125, -4100.25],
    ["Di", 7.0, 52000.0],
    ["Ed", 3.5, 61.0],
]
VALUES = np.array([row[1:] if row[1] == row[1] else [np.nan] * 2 for row in ROWS])
FRAME = pd.DataFrame(ROWS, columns=["name", *NAMES])


def text(delimiter=",", number=str, missing="", cell=str):
    def spell(value):
        return value if isinstance(value, str) else missing if np.isnan(value) else number(value)

    lines = [["name", *NAMES], *ROWS]
    return "".join(delimiter.join(cell(spell(value)) for value in line) + "\n" for line in lines)


def grouped(thousands, decimal):
    return lambda value: f"{value:,}".translate(str.maketrans({",": thousands, ".": decimal}))


def quote(cell):
    return f'"{cell}"'


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def zipped(buffer):
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", CLEAN)


def workbook(rows, corner=(0, 0), cover=False):
    def write(buffer):
        with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
            if cover:
                book.add_worksheet("About").write(0, 0, "Read me")
            sheet = book.add_worksheet("Data")
            for i, row in enumerate(rows):
                sheet.write_row(corner[0] + i, corner[1], [c if c == c else None for c in row])

    return saved(write)


CLEAN = text()
HEADER, BODY = CLEAN.split("\n", 1)
QUESTIONS = 'What is your name?,"How tall are you,\nin metres?",What do you weigh?'
IMPORT_IDS = ",".join(f'"{{""ImportId"":""QID{j}""}}"' for j in range(3))
SHEET = [["name", *NAMES], *ROWS]
RECORDS = np.array([tuple(row) for row in ROWS], [("name", "U3"), *((n, ">f8") for n in NAMES)])
TWINS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "tabs": text("\t"),
    "unicode text from excel": text("\t").replace("\n", "\r\n").encode("utf-16"),
    "pipes": text("|"),
    "semicolons": text(";"),
    "declared delimiter": "sep=;\n" + text(";"),
    "runs of spaces": text(" ", missing="NA", cell="{:>12}".format),
    "spaces under a title": "A survey of 6 people in town\n" + text("  ", missing="NA"),
    "spaces and quotes": text("  ", missing="NA").replace("Al", '"Al B"'),
    "spaces and decimal commas": text("  ", grouped("", ","), "NA"),
    "decimal commas": text(";", grouped("", ",")),
    "decimal commas and tabs": text("\t", grouped("", ",")),
    "quoted decimal commas": text(",", grouped("", ","), cell=quote),
    "english thousands": text(",", grouped(",", "."), cell=quote),
    "german thousands": text(";", grouped(".", ",")),
    "french thousands": text(";", grouped("\N{NARROW NO-BREAK SPACE}", ",")),
    "spaced thousands": text(";", grouped(" ", ",")),
    "swiss thousands": text(";", grouped("'", ".")),
    "dollars": text("\t", lambda v: f"${v:,}" if v > 0 else f"(${-v:,})"),
    "euros": text(";", lambda v: grouped(".", ",")(v) + " €").encode("cp1252"),
    "exponents and signs": text(number="{:+.10E}".format),
    "typographic minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "padded cells": text(cell=" {} ".format),
    "padded with tabs": text(",\t"),
    "padded quotes": text(cell=' "{}" '.format),
    "padded with hard spaces": text(cell="{}\N{NO-BREAK SPACE}".format),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "trailing delimiters in rows alone": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "blank lines": "\n\n" + CLEAN.replace("\n", "\n\n"),
    "lines of spaces": CLEAN.replace("\n", "\n   \n"),
    "rows of empty cells": CLEAN.replace("\n", "\n,,\n"),
    "title": "Survey of 2024\nExported by Ann, on Monday\n\n" + CLEAN,
    "title with many commas": "Survey, spring, by Ann, Bo, Cy\n" + CLEAN,
    "title padded with delimiters": "Survey,,\nYear:,2024,\n,,\n" + CLEAN,
    "comments": "# made by hand\n# units: m, g\n" + CLEAN.replace("Cy", "# checked\nCy"),
    "units": f"{HEADER}\n,(m),(g)\n{BODY}",
    "units as signs": f"{HEADER}\n,$,-\n{BODY}",
    "questions under the names": f"{HEADER}\n{QUESTIONS}\n{BODY}",
    "questions and json": f"{HEADER}\n{QUESTIONS}\n{IMPORT_IDS}\n{BODY}",
    "json under the names": f"Survey\n\n{HEADER}\n{IMPORT_IDS}\n{BODY}",
    "one question twice, and json": f"{HEADER}\nWho,How much,How much\n{IMPORT_IDS}\n{BODY}",
    "a question left blank, and json": f"{HEADER}\n,Height,Weight\n{IMPORT_IDS}\n{BODY}",
    "title with a cell for each column": f"Survey,spring,by Ann\n{CLEAN}",
    "footer": CLEAN + "\nSource: our own\nAll rights reserved\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "total": CLEAN + "Total,23.875,1287258.25\n",
    "line break in a cell": CLEAN.replace("Al", '"Al,\n""B"",\nC"'),
    "stray quotes": CLEAN.replace("Al", 'Al 5"').replace("Di", 'Di 6"'),
    "short row": CLEAN.replace("Bo,,980.0", "Bo"),
    "index from pandas": FRAME.to_csv(),
    "row names from r": HEADER + "\n" + FRAME.to_csv(header=False),
    **{
        f"missing as {word}": text(missing=word)
        for word in ("NA", "n/a", "NaN", "NULL", "None", "?", "-", ".", "#N/A", "#DIV/0!", "inf")
    },
    "a unit in each cell": text(number="{} mm".format),
    "a unit after decimal commas": text(";", lambda value: grouped(".", ",")(value) + "°C"),
    "full-width digits": text(
        number=lambda value: "".join(chr(ord(c) + 0xFEE0) for c in str(value))
    ),
    "arabic digits": CLEAN.translate({ord("0") + i: 0x660 + i for i in range(10)}),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": saved(zipped),
    "parquet": saved(FRAME.to_parquet),
    "parquet of text": saved(FRAME.astype(str).to_parquet),
    "records in npy": saved(lambda buffer: np.save(buffer, RECORDS)),
    "xlsx": workbook(SHEET),
    "xlsx with a cover, a title and a margin": workbook([["Survey"], [], *SHEET], (2, 1), True),
    "xlsx with questions": workbook([SHEET[0], ["Who?", "How tall are you?", "How heavy?"], *ROWS]),
    "xlsx with numbers as text": workbook([list(map(str, row)) for row in SHEET]),
}
UNNAMED_TWINS = {
    "csv": BODY,
    "csv with units": text(number="{} km/h".format).split("\n", 1)[1],
    "csv under a title": "Survey\n\n" + BODY,
    "decimal commas": text(";", grouped("", ",")).split("\n", 1)[1],
    "savetxt": saved(lambda buffer: np.savetxt(buffer, VALUES)),
    "xlsx": workbook(ROWS),
    "npy": saved(lambda buffer: np.save(buffer, VALUES)),
    "npy by columns, big-endian": saved(lambda b: np.save(b, VALUES.astype(">f4", order="F"))),
}


@pytest.mark.parametrize("form", TWINS)
def test_a_saved_form_equals_its_clean_twin(form, tmp_path):
    selection, values = read(tmp_path, TWINS[form])
    assert selection.used == NAMES
    np.testing.assert_array_equal(values, VALUES)


@pytest.mark.parametrize("form", UNNAMED_TWINS)
def test_a_file_without_a_header_keeps_its_first_row(form, tmp_path):
    np.testing.assert_array_equal(read(tmp_path, UNNAMED_TWINS[form])[1], VALUES)


@pytest.mark.parametrize("size", [150, 301, 1000])
@pytest.mark.parametrize("form", ["line break in a cell", "blank lines", "comments", "parquet"])
def test_where_batches_are_cut_changes_nothing(form, size, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", size)
    monkeypatch.setattr(table, "BATCH_VALUES", size // 20)
    content = saved(pd.concat([FRAME] * 30, ignore_index=True).to_parquet)
    if form != "parquet":
        content = TWINS[form] + TWINS[form].split(HEADER)[1] * 29 + "\nSource: our own\n"
    np.testing.assert_array_equal(read(tmp_path, content)[1], np.tile(VALUES, (30, 1)))


@pytest.mark.parametrize(
    ("content", "names", "first_row"),
    [
        ("0,1\n1.5,2.5\n3.5,4\n5.5,1\n", ["0", "1"], [1.5, 2.5]),
        (",0,1\n0,1.5,2.5\n1,3.5,4\n2,5.5,1\n", ["0", "1"], [1.5, 2.5]),
        ("land,2019,2020\nA,5,9\nB,3,1\nC,8,8\n", ["2019", "2020"], [5, 9]),
        ("1,2\n5,3\n9,4\n2,8\n", ["column_1", "column_2"], [1, 2]),
        ("1,2\n5.5,3.1\n9.2,4\n2,8\n", ["column_1", "column_2"], [1, 2]),
        ("NA,NA\n5,3\n9,4\n2,8\n", ["column_1", "column_2"], [np.nan, np.nan]),
        ("# x y\n1.5 2\n3 4\n", ["x", "y"], [1.5, 2]),
        ("x,x,\n1,2,7\n4,3,5\n", ["x", "x_2", "column_3"], [1, 2, 7]),
        ("bill length  bill depth\n1.5  2\n3  4\n", ["bill length", "bill depth"], [1.5, 2]),
        ("*,^a$\n1.5,2\n3,4\n", ["*_", "^a$_"], [1.5, 2]),
        ("5 km,10 km\n21.5,44\n25,52.5\n", ["5 km", "10 km"], [21.5, 44]),
        ("a,b\n39.1 mm,3 kg\n40 mm,4 kg\n", ["a", "b"], [39.1, 3]),
        ('a,b\n"(1,234)",2.5\n"(2,500)",1\n', ["a", "b"], [-1234, 2.5]),
        ("a,b,c,d,e,f\n,,,$,-,-\nu,v,w,1.5,2,3\nx,y,z,4,9,5\n", [*"def"], [1.5, 2, 3]),
        ("a,b,c,d\n,,years,\nu,v,1.5,2\nx,y,4,9\n", [*"cd"], [1.5, 2]),
        ('x,a,b\n1.5,{"k":1},{"k":2}\n4,,\n2,,\n', ["x"], [1.5]),
        ("Na,Mg\n1.5,2\n3,4\n", ["Na", "Mg"], [1.5, 2]),
        ("x\n1,5\n2,25\n3\n", ["x"], [1.5]),
        ("x\n1.5\n2.25\n", ["x"], [1.5]),
        ("1.5\n2.25\n", ["column_1"], [1.5]),
        ('x,y\n"1,234",5\n"2,500",7\n', ["x", "y"], [1234, 5]),
        ("x;y\n1,234;5\n2,500;7\n", ["x", "y"], [1.234, 5]),
        ("x;y\n1.234;5,5\n2.500;7\n", ["x", "y"], [1234, 5.5]),
        ("x\ty\n12,34,567\t5%\n1\t7.5%\n", ["x", "y"], [1234567, 5]),
        ("x,y\n,\n1,2\n4,3\n,\n", ["x", "y"], [np.nan, np.nan]),
        ("вес;рост\n1;2\n4;3\n".encode("cp1251"), ["вес", "рост"], [1, 2]),
        (workbook([["x"], [1.2345678901234e-12], [2e-12]]), ["x"], [1.2345678901234e-12]),
    ],
)
def test_what_a_file_most_likely_means(content, names, first_row, tmp_path):
    selection, values = read(tmp_path, content)
    assert selection.used == names
    np.testing.assert_array_equal(values[0], first_row)


@pytest.mark.parametrize(
    ("content", "cause", "options", "first_row"),
    [
        ("x;y\n1.234;5\n2.500;7\n", "'1.234'.*--decimal", ["--decimal", ","], [1234, 5]),
        ("x\ty\n1,234\t5\n2,500\t7\n", "'1,234'.*--decimal", ["--decimal", ","], [1.234, 5]),
        ("1.5,b,3\n4,5,7\n7,9,8\n", "Line 1.*--header", ["--header"], [4, 5, 7]),
        ("x,y\n1,ten\n2,4\n4,3\n", "row 1.*'y'.*'ten'(?s:.*)--na", ["--na", "ten"], [np.nan] * 2),
        ("x,y\n1,<2\n2,4\n4,3\n", "'<2'(?s:.*)--coerce", ["--coerce"], [np.nan] * 2),
        ("Survey, spring\n1,5,2\n1,3,4\n2,1,9\n", "2 names.*3 cells", ["--skip-rows=1"], [1, 5, 2]),
        ("name,x\nAl,oops\nBo,1\nCy,3\n", "row 1.*'oops'", ["--coerce"], [np.nan]),
        (
            "x,y\n1,2 cm\n2,4 mm\n4,3 mm\n",
            "'2 cm' is not a number in mm",
            ["--coerce"],
            [np.nan] * 2,
        ),
        ("x:y\n1:2\n4:3\n", "--delimiter", ["--delimiter", ":"], [1, 2]),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(content, cause, options, first_row, tmp_path):
    with pytest.raises(Mistake, match=cause):
        read(tmp_path, content)
    np.testing.assert_array_equal(read(tmp_path, content, *options)[1][0], first_row)


def test_options_overrule_what_is_found(tmp_path):
    content = "1;2\nż;ł\n-999;1\n2;3\n5;4\n".encode("cp1250")
    selection, values = read(tmp_path, content, "--skip-rows=1", "--encoding=cp1250", "--na=-999")
    assert selection.used == ["ż", "ł"]
    np.testing.assert_array_equal(values, [[np.nan, np.nan], [2, 3], [5, 4]])
    assert len(read(tmp_path, "0,1\n1.5,2.5\n3.5,4\n", "--no-header")[1]) == 3
    with pytest.raises(Mistake, match=r"no sheet 'Nope'\. It has About, Data"):
        read(tmp_path, workbook(SHEET, cover=True), "--sheet", "Nope")


def test_a_stray_word_is_found_far_down_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 2000)
    rows = [f"{i % 7}.5,{i * i % 11}" for i in range(900)]
    rows[776] = "2.5,oops"
    with pytest.raises(Mistake, match=r"row 777 \(line 780\), column 'y', 'oops'"):
        read(tmp_path, "Title\n\nx,y\n" + "\n".join(rows))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("x,y\n", "no rows"),
        ("delta 15 N,body mass\n", "no rows"),
        ("a,b\nc,d\ne,f\n", "no column of measurements.*text: a, b"),
        (CLEAN.replace("Cy", "Cy,Jr"), "Line 5 .* has 4 cells, not 3"),
        (CLEAN.replace("Cy", '"Cy'), "Line 5 .* opens a quote"),
        (CLEAN.replace("Cy", '"Cy').replace("Ed", '"Ed"'), "Line 5 .* opens a quote"),
        (CLEAN.replace("61.0", '"61.0'), "Line 7 .* opens a quote"),
        ("x,y\n1,5,2,5\n3,25,4,75\n7,1,3,3\n", "2 names, but the rows have 4"),
        ("x y\n1 2\n3\n5 6\n7 9\n", "Line 3 .* which is missing"),
        ("<?xml version='1.0'?>", "not a table"),
        (bytes(range(256)) * 4, "not a table"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        *((TWINS[form][:-30], "cut off") for form in ("gzip", "xz", "zip", "parquet", "xlsx")),
        (UNNAMED_TWINS["npy"][:-8], "cut off"),
        (saved(lambda buffer: np.save(buffer, np.ones((2, 2, 2)))), r"shape \(2, 2, 2\)"),
        (saved(lambda buffer: np.save(buffer, np.ones((2, 2), complex))), "real numbers"),
        (saved(lambda buffer: np.save(buffer, np.ones((2, 2), object))), "pickled"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_broken_file_is_refused_with_the_cause(content, cause, tmp_path):
    with pytest.raises(Mistake, match=cause):
        read(tmp_path, content)


@pytest.mark.slow_but("0")
@pytest.mark.parametrize("seed", range(4))
def test_a_mangled_file_is_read_or_refused(seed, tmp_path):
    forms = [*TWINS.values(), *UNNAMED_TWINS.values()]
    assert 10 < n_read_when_mangled(tmp_path, forms, 100, seed) < 100


@pytest.mark.parametrize("seed", range(60))
def test_any_mix_of_habits_gives_the_numbers_written(seed, tmp_path):
    rng = np.random.default_rng(seed)
    shape = rng.integers(3, 40), rng.integers(2, 6)
    X = (rng.normal(size=shape) * 10.0 ** rng.integers(0, 7, shape[1])).round(2)
    delimiter = rng.choice([",", ";", "\t", "|", "   "])
    marks = [("", "."), ("", ","), (",", "."), (".", ","), ("'", ".")][rng.integers(5)]
    cell = quote if delimiter in marks or rng.random() < 0.2 else str
    lines = [[grouped(*marks)(value) for value in row] for row in X.tolist()]
    lines = [[f"c{j}" for j in range(shape[1])]] * rng.integers(2) + lines
    lines = ["Results\n"] * rng.integers(2) + [delimiter.join(map(cell, line)) for line in lines]
    content = rng.choice(["\n", "\r\n", "\r"]).join(lines)
    encoded = content.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
    np.testing.assert_array_equal(read(tmp_path, encoded)[1], X)


@pytest.mark.parametrize("blank", ["", "  ", '""'])
@pytest.mark.parametrize("header", ["", "mass\n"])
def test_a_blank_line_in_one_column_is_a_missing_value(header, blank, tmp_path):
    values = read(tmp_path, f"{header}1.5\n{blank}\n2.5\n4.5\n\n\n")[1]
    np.testing.assert_array_equal(values[:, 0], [1.5, np.nan, 2.5, 4.5])


def test_one_double_spaced_column_has_no_missing_values(tmp_path):
    values = read(tmp_path, "mass\r\r\n1.5\r\r\n2.5\r\r\n4.5\r\r\n")[1]
    np.testing.assert_array_equal(values[:, 0], [1.5, 2.5, 4.5])


@pytest.mark.parametrize(
    "names",
    [("Average", "Good", "Average"), ("#ff0000", "#abcdef", "#00ff7f"), ("#1", "#2", "#A-17")],
)
def test_rows_that_resemble_totals_or_comments_are_kept(names, tmp_path):
    content = "name,a,b,note\n{},1.5,2,x\n{},2.5,7\n{},4.5,3,y\n".format(*names)
    np.testing.assert_array_equal(read(tmp_path, content)[1], [[1.5, 2], [2.5, 7], [4.5, 3]])


def test_a_comment_among_the_rows_is_reported(tmp_path, capsys):
    read(tmp_path, "a,b\n1.5,2\n# checked\n2.5,7\n4.5,3\n")
    assert "line 3: '# checked'" in capsys.readouterr().err


def test_a_survey_of_text_alone_has_its_header_rows_skipped(tmp_path):
    (tmp_path / "t").write_text(f"a,b,c\n{QUESTIONS}\n{IMPORT_IDS}\nu,v,w\nx,y,z\n")
    found = open_table(str(tmp_path / "t"), table.Hints(), tmp_path)
    assert (found.columns, found.head["a"].to_list()) == ([*"abc"], [*"ux"])
