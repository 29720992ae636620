"""The command's options. Nothing heavy is imported here, so that ``--help`` answers at once."""

import argparse
import io
import math
import os
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from typing import Any, NoReturn

import gpucluster
from gpucluster.tables.messages import suggestion

COMMANDS = ("fit", "predict", "methods", "doctor")
LISTS = ("--columns", "--exclude", "--categorical")
DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
TABLE = "CSV, TSV, JSON Lines, Parquet, Arrow, Feather, .npy, .npz or .xlsx; - for standard input"
EXAMPLES = """\
examples:
  gpucluster fit data.csv
  gpucluster fit data.csv -o labelled.csv --plot clusters.png --model clusters.model
  gpucluster fit data.xlsx --method kmeans -k 5 --exclude age --n-init 20
  gpucluster fit vectors.parquet --metric cosine -o labelled.parquet
  gpucluster fit customers.csv -m latent-class --categorical region --period hour=24
  gpucluster predict clusters.model new.csv -o new_labelled.csv
"""


class Parser(ArgumentParser):
    """A parser whose errors are one line, not a screen of usage."""

    def __init__(self, **settings: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}\nSee `{self.prog} --help`.\n")

    @property
    def flags(self) -> list[str]:
        return list(self._option_string_actions)


def parse(argv: Sequence[str]) -> Namespace:
    """Parse the arguments. Those of `fit` that it does not know are the estimator's parameters."""
    parser, fit = _parsers()
    argv = _bind_values(argv) or ["--help"]
    if argv[0] not in COMMANDS and not argv[0].startswith("-"):
        hint = suggestion(argv[0], COMMANDS) or f" To cluster it: gpucluster fit {argv[0]}"
        parser.error(f"{argv[0]!r} is not a command.{hint}")
    if argv[0] != "fit":
        return parser.parse_args(argv)
    known, parameters = _split_parameters(argv[1:], fit.flags)
    options = fit.parse_args(known, Namespace(command="fit", flags=fit.flags))
    options.parameters += parameters
    return options


def _bind_values(argv: Sequence[str]) -> list[str]:
    """Let ``--columns a b`` take several values and ``--scale`` none, but neither take a file."""
    bound: list[str] = []
    list_flag = None
    for argument in argv:
        is_file = argument == "-" or os.path.isfile(argument)  # noqa: PTH113 (never raises)
        if bound[-1:] == ["--scale"] and is_file:
            bound.append("standard")
        if argument.startswith("-") or (is_file and bound[-1:] != [list_flag]):
            list_flag = argument if argument in LISTS else None
        elif list_flag and bound[-1] != list_flag:
            bound.append(list_flag)
        bound.append(argument)
    return bound


def _split_parameters(argv: list[str], flags: list[str]) -> tuple[list[str], list[tuple[str, str]]]:
    """Take ``--name value`` out of the arguments wherever the name is not among `flags`."""
    known, parameters, rest = [], [], argv[::-1]
    while rest and rest[-1] != "--":
        argument = rest.pop()
        name, equals, value = argument.partition("=")
        if not name.startswith("--"):
            known.append(argument)
        elif (flag := name.replace("_", "-")) in flags:
            known.append(flag + equals + value)
        else:
            bare = not equals and (not rest or rest[-1].startswith("--") or rest[-1] in flags)
            parameters.append((name[2:], value if equals else "true" if bare else rest.pop()))
    return known + rest[::-1], parameters


def _parsers() -> tuple[Parser, Parser]:
    parser = Parser(prog="gpucluster", description="Find the groups in a table.", epilog=EXAMPLES)
    parser.add_argument("--version", action="version", version=f"%(prog)s {gpucluster.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, **settings: Any) -> Parser:
        described = f"{purpose[0].upper()}{purpose[1:]}."
        return commands.add_parser(name, help=purpose, description=described, **settings)

    fit = command("fit", "find the clusters of a table", usage="%(prog)s FILE [options]")
    fit.epilog = EXAMPLES
    fit.add_argument("file", metavar="FILE", help=TABLE)
    _add_method(fit)
    add = fit.add_argument_group("columns").add_argument
    _add_names(add, "--columns", "use just these: names, positions from 1, or patterns like 'x*'")
    _add_names(add, "--exclude", "leave these out")
    add(
        "--categories",
        choices=["auto", "use", "explain"],
        default="auto",
        help="cluster on columns of text, or only explain by them; auto uses them where they are "
        "at least half of the usable columns",
    )
    _add_names(add, "--categorical", "columns whose numbers are codes for categories")
    add(
        "--period",
        action="append",
        type=_period,
        default=[],
        metavar="COLUMN=N",
        help="a column that wraps round, such as hour=24",
    )
    _add_missing(add, "drop")
    add(
        "--scale",
        nargs="?",
        const="standard",
        default="auto",
        choices=["auto", "none", "standard", "robust", "minmax"],
        help="auto standardises columns of very different spread if the method needs it",
    )
    _add_results(fit)("--model", metavar="FILE", help="save the model, for `gpucluster predict`")
    _add_reading(fit)

    usage = "%(prog)s MODEL FILE [options]"
    predict = command("predict", "label a table's rows with a saved model", usage=usage)
    add = predict.add_argument
    add("saved", metavar="MODEL", help="written by `gpucluster fit --model` or gpucluster.save")
    add("file", metavar="FILE", help=TABLE)
    _add_names(add, "--columns", "the model's columns in its order, if they have other names here")
    _add_missing(add, "as in the fit")
    _add_backend(add)
    _add_results(predict)
    _add_reading(predict)

    methods = command("methods", "list the methods, or the parameters of one")
    methods.add_argument("method", nargs="?", metavar="METHOD")
    doctor = command("doctor", "say which backend is used and why, and check it")
    doctor.add_argument(
        "--json", action="store_true", help="also time whole fits, and write JSON for a bug report"
    )
    return parser, fit


def _add_method(parser: Parser) -> None:
    add = parser.add_argument_group("method").add_argument
    add("-m", "--method", default="auto", help="one of `gpucluster methods` (default: auto)")
    add("-k", "--clusters", dest="k", type=_count, help="how many clusters (default: find out)")
    add("--min-size", type=_count, metavar="N", help="the fewest rows in a cluster, for kmeans")
    add("--max-size", type=_count, metavar="N", help="the most rows in a cluster, for kmeans")
    add("--metric", choices=["euclidean", "cosine"], help="cosine compares rows by direction alone")
    add("--noise", action="store_true", help="give the label -1 to rows that are in no group")
    add("--max-time", type=_seconds, metavar="SECONDS", help="stop the search after this long")
    add("--seed", type=_natural, default=0, metavar="N", help="the random seed (default: 0)")
    add(
        "-p",
        "--set",
        "--param",
        dest="parameters",
        action="append",
        type=_assignment,
        default=[],
        metavar="NAME=VALUE",
        help="any parameter of the method; also written as an option: --max-clusters 30",
    )
    _add_backend(add)
    add("--scheduler", metavar="ADDRESS", help="fit on a running Dask cluster")


def _add_backend(add: Any) -> None:
    backends = ["auto", "cupy", "cpu", "numba", "numpy"]
    add("--backend", choices=backends, default="auto", help="auto goes by the size of the job")


def _add_missing(add: Any, default: str) -> None:
    purpose = "give a row with a missing value no label, or use the values that it has"
    add("--missing", choices=["drop", "use"], help=f"{purpose} (default: {default})")


def _add_names(add: Any, flag: str, purpose: str) -> None:
    add(flag, action="append", default=[], metavar="A,B", help=purpose)


def _add_results(parser: Parser) -> Any:
    add = parser.add_argument_group("results").add_argument
    add(
        "-o",
        "--output",
        metavar="FILE",
        help="write the rows with their clusters: .csv, .tsv, .jsonl (also .gz), .parquet, "
        ".feather, .xlsx, or - for standard output; .npy takes the labels alone",
    )
    add("--anomaly", action="store_true", help="add a column that is lowest for the oddest rows")
    add("--alternative", type=_natural, metavar="I", help="take one of the alternative partitions")
    add("--plot", metavar="FILE", help="draw the clusters: .png, .svg or .pdf")
    add("--json", action="store_true", help="print the summary as JSON")
    return add


def _add_reading(parser: Parser) -> None:
    add = parser.add_argument_group("reading the file (found out unless given)").add_argument
    add("--delimiter", "--sep", type=_delimiter, metavar="MARK", help="a mark, tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", type=_encoding, metavar="NAME", help="such as cp1250 or utf-16")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the columns have names")
    add("--skip-rows", type=_natural, default=0, metavar="N", help="ignore the first N lines")
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or position from 1")
    add("--na", action="append", default=[], metavar="WORD", help="one more mark of no value")
    add("--coerce", action="store_true", help="take any word among numbers as a missing value")


def _natural(text: str, least: int = 0) -> int:
    if not (text.isascii() and text.isdigit() and least <= int(text) < 2**63):
        raise ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
    return int(text)


def _count(text: str) -> int:
    return _natural(text, least=1)


def _is_positive(text: str) -> bool:
    try:
        return 0 < float(text) < math.inf
    except ValueError:
        return False


def _seconds(text: str) -> float:
    if not _is_positive(text.removesuffix("s")):
        raise ArgumentTypeError(f"{text!r} is not a positive number of seconds")
    return float(text.removesuffix("s"))


def _period(text: str) -> tuple[str, float]:
    name, _, period = text.rpartition("=")
    if not (name.strip() and _is_positive(period)):
        raise ArgumentTypeError(f"{text!r} is not a column and a positive number, as in hour=24")
    return name.strip(), float(period)


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), value.strip()


def _delimiter(text: str) -> str:
    mark = DELIMITERS.get(text.lower(), text)
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
        raise ArgumentTypeError(f"{text!r} is not one punctuation mark, 'tab' or 'space'")
    return mark


def _encoding(text: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), text)
    except LookupError:
        raise ArgumentTypeError(f"{text!r} is not an encoding, as cp1252 or utf-16 is") from None
    return text
