"""Whether a file can be written, in which format, and without destroying another."""

import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from gpucluster.tables.messages import Mistake

TEXT_SUFFIXES = ("", ".csv", ".tsv", ".txt", ".tab", ".dat", ".jsonl", ".ndjson")
BINARY_SUFFIXES = (".parquet", ".pq", ".arrow", ".feather", ".xlsx", ".npy")


def check_format(flag: str, name: str) -> None:
    """Refuse a name whose suffix is no format of table."""
    suffix, compressed = table_suffix(name)
    if suffix not in TEXT_SUFFIXES and (compressed or suffix not in BINARY_SUFFIXES):
        raise Mistake(
            f"{flag} cannot write {name}. End the name in .csv, .tsv, .csv.gz, "
            ".parquet, .feather, .jsonl, .xlsx or .npy."
        )


def table_suffix(name: str) -> tuple[str, bool]:
    """Return the suffix that sets an output's format, and whether ``.gz`` follows it."""
    return Path(name.lower().removesuffix(".gz")).suffix, name.lower().endswith(".gz")


def check_writable(flag: str, name: str) -> None:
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


def same_file(path: Path, other: str, piped: bool) -> bool:
    """Compare through links, and with the file behind standard input if ``-`` is `piped`."""
    if path.exists() and not path.is_file():
        return False
    with suppress(OSError, ValueError, AttributeError):
        if other != "-":
            return path.resolve() == Path(other).resolve() or path.samefile(other)
        return piped and os.path.samestat(path.stat(), os.fstat(sys.stdin.fileno()))
    return False
