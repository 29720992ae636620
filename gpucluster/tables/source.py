"""Turn a path, a pipe or an archive into a plain file that can be read more than once."""

import bz2
import errno
import gzip
import lzma
import sys
import zipfile
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from gpucluster.tables.json_text import LIST_OF_RECORDS, START_BYTES, starts_with
from gpucluster.tables.limits import short_rows
from gpucluster.tables.messages import Mistake, first_line, listing, suggestion

SIGNATURES = {
    b"\x93NUMPY": ".npy",
    b"PAR1\x15": "Parquet",
    b"ARROW1": "Arrow",
    b"\xff\xff\xff\xff": "Arrow stream",
    b"FEA1\0": "Feather 1",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PK\x03\x04": "zip",
    b"\x1f\x8b": "gzip",
    b"BZh91AY": "bzip2",
    b"\xfd7zXZ": "xz",
}
DECOMPRESSORS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
SPARSE_MEMBERS = {"format.npy", "shape.npy", "data.npy"}
DAMAGE = (EOFError, UnicodeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)
FORMATS = "CSV, TSV, Parquet, Arrow, JSON Lines, .npy, .npz or .xlsx"


@dataclass(frozen=True)
class Source:
    name: str  # what messages call it
    path: Path
    format: str
    scratch: Path  # a folder for temporary files


def fetch(file: str, scratch: Path) -> Source:
    name, path = ("standard input" if file == "-" else file), Path(file)
    if file == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise Mistake("Nothing is piped to standard input. Name a file, or pipe a table in.")
        path = spool(name, sys.stdin.buffer, scratch / "piped")
    elif path.is_dir():
        raise Mistake(f"{name} is a folder. Name one {FORMATS} file.")
    elif not path.exists():
        neighbours = path.parent.iterdir() if path.parent.is_dir() else []
        raise Mistake(f"There is no file {name}.{suggestion(name, map(str, neighbours))}")
    elif not path.is_file():
        with path.open("rb") as pipe:
            path = spool(name, pipe, scratch / "piped")
    elif _format(path) == "text":
        with path.open("rb") as stored:
            deque(_blocks(name, stored), maxlen=0)
    with unpacking(name):
        return _unpack(Source(name, path, _format(path), scratch))


@contextmanager
def unpacking(name: str) -> Iterator[None]:
    """Report the errors of a damaged archive as that."""
    try:
        yield
    except (*DAMAGE, RuntimeError) as error:  # zipfile's word for encrypted or unsupported
        raise damaged(name, error) from None
    except OSError as error:
        if error.errno in (None, errno.EINVAL):  # bad data, or a seek to a wrong offset
            raise damaged(name, error) from None
        raise


def damaged(name: str, error: BaseException) -> Mistake:
    return Mistake(f"{name} is cut off or damaged ({first_line(error)}). Save or copy it again.")


def _unpack(source: Source) -> Source:
    target = source.scratch / "unpacked"
    if source.format in DECOMPRESSORS:
        with DECOMPRESSORS[source.format](source.path) as stream:
            spool(source.name, stream, target)
    elif source.format == "zip":
        with zipfile.ZipFile(source.path) as archive:
            if WORKBOOK_MEMBERS & set(archive.namelist()):
                return replace(source, format="workbook")
            if set(archive.namelist()) >= SPARSE_MEMBERS:
                return replace(source, format="sparse .npz")
            members = [m for m in archive.namelist() if m[-1:] != "/" and "__MACOSX" not in m]
            if len(members) > 1 and all(member.endswith(".npy") for member in members):
                return replace(source, format=".npz")
            if len(members) != 1:
                raise Mistake(
                    f"{source.name} is an archive of {listing(members, 4)}, not a table. "
                    f"Name one {FORMATS} file."
                )
            with archive.open(members[0]) as stream:
                spool(source.name, stream, target)
    else:
        return source
    inner = _format(target)
    if inner in DECOMPRESSORS:
        raise Mistake(f"{source.name} is compressed twice. Unpack it first.")
    return replace(source, path=target, format="workbook" if inner == "zip" else inner)


def _format(path: Path) -> str:
    with path.open("rb") as file:
        return _format_of(file.read(8))


def _format_of(start: bytes) -> str:
    return next((name for mark, name in SIGNATURES.items() if start.startswith(mark)), "text")


def _blocks(name: str, stream: Any) -> Iterator[bytes]:
    """Yield a stream's bytes, and stop at a row of text that is too long."""
    start = stream.read(START_BYTES)
    blocks = chain([start], iter(partial(stream.read, START_BYTES), b""))
    if _format_of(start) != "text":
        return blocks
    # A JSON list may be all on one line.
    return short_rows(name, blocks, b"]}" if starts_with(LIST_OF_RECORDS, start) else b"\n\r")


def spool(name: str, stream: Any, path: Path) -> Path:
    with path.open("wb") as file:
        file.writelines(_blocks(name, stream))
    return path
