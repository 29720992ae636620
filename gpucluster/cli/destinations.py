"""Refuse, before any work is done, results that could not be written or would destroy a file."""

import os
import sys
import tempfile
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

from gpucluster.tables.messages import Mistake, listing

PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
TABLES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".parquet", ".pq", ".xlsx", ".npy")


def check_destinations(options: Namespace) -> None:
    if options.output == "-" and options.json:
        raise Mistake("-o - and --json would both use standard output. Give -o a file name.")
    taken = {"the input file": options.file, "the model": getattr(options, "saved", "-")}
    outputs = {"-o": options.output, "--model": vars(options).get("model"), "--plot": options.plot}
    for flag, name in outputs.items():
        if name is None or (flag, name) == ("-o", "-"):
            continue
        _check_writable(flag, name)
        for role, other in taken.items():
            if _same_file(Path(name), other, piped=role == "the input file"):
                raise Mistake(f"{flag} {name} would overwrite {role}. Choose another name.")
        taken[f"the file of {flag}"] = name
    if options.output is not None:
        suffix, compressed = table_suffix(options.output)
        if suffix not in ("", *TABLES) or (compressed and suffix in TABLES[5:]):
            raise Mistake(
                f"-o cannot write {options.output}. End the name in .csv, .tsv, .csv.gz, "
                ".parquet, .xlsx or .npy."
            )
    if options.plot is not None:
        if Path(options.plot).suffix.lower() not in PICTURES:
            raise Mistake(f"--plot cannot draw {options.plot}. End it in {listing(PICTURES)}.")
        import gpucluster.plot  # noqa: F401  (says what to install if matplotlib is absent)


def table_suffix(name: str) -> tuple[str, bool]:
    """Return the suffix that sets an output's format, and whether ``.gz`` follows it."""
    return Path(name.lower().removesuffix(".gz")).suffix, name.lower().endswith(".gz")


def _check_writable(flag: str, name: str) -> None:
    path = Path(name)
    if name == "-" or path.is_dir() or name.endswith(("/", os.sep)):
        raise Mistake(f"{flag} needs the name of a file, and {name!r} is not one.")
    if path.exists() and not os.access(path, os.W_OK):
        raise Mistake(f"{flag} {name} is read-only. Choose another name.")
    if path.exists() and not path.is_file():
        return
    try:
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise Mistake(
            f"{flag} {name} cannot be written: {path.parent}: {error.strerror}. Choose a folder "
            "that exists and that you may write to."
        ) from None


def _same_file(path: Path, other: str, piped: bool) -> bool:
    """Compare through links, and with the file behind standard input if ``-`` is `piped`."""
    if path.exists() and not path.is_file():
        return False
    with suppress(OSError, ValueError, AttributeError):
        if other != "-":
            return path.resolve() == Path(other).resolve() or path.samefile(other)
        return piped and os.path.samestat(path.stat(), os.fstat(sys.stdin.fileno()))
    return False
