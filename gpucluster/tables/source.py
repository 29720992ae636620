"""Turn a path, a pipe or an archive into a plain file that can be read more than once."""

import bz2
import errno
import gzip
import lzma
import shutil
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gpucluster.tables.messages import Mistake, listing, suggestion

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
        path = spool(sys.stdin.buffer, scratch / "piped")
    elif path.is_dir():
        raise Mistake(f"{name} is a folder. Name one {FORMATS} file.")
    elif not path.exists():
        neighbours = path.parent.iterdir() if path.parent.is_dir() else []
        raise Mistake(f"There is no file {name}.{suggestion(name, map(str, neighbours))}")
    elif not path.is_file():
        with path.open("rb") as pipe:
            path = spool(pipe, scratch / "piped")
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
    cause = str(error).strip().partition("\n")[0]
    return Mistake(f"{name} is cut off or damaged ({cause}). Save or copy it again.")


def _unpack(source: Source) -> Source:
    target = source.scratch / "unpacked"
    if source.format in DECOMPRESSORS:
        with DECOMPRESSORS[source.format](source.path) as stream:
            spool(stream, target)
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
                spool(stream, target)
    else:
        return source
    inner = _format(target)
    if inner in DECOMPRESSORS:
        raise Mistake(f"{source.name} is compressed twice. Unpack it first.")
    return replace(source, path=target, format="workbook" if inner == "zip" else inner)


def _format(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(8)
    return next((name for mark, name in SIGNATURES.items() if start.startswith(mark)), "text")


def spool(stream: Any, path: Path) -> Path:
    with path.open("wb") as file:
        shutil.copyfileobj(stream, file, 1 << 20)
    return path
