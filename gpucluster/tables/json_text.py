"""Find the records in JSON text, and measure them before a table is made of them."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple, TextIO

import numpy as np
import polars as pl

from gpucluster.tables import limits
from gpucluster.tables.messages import Mistake, quoted

START_BYTES = 1 << 20
ASIDE = r"\s*(?:#|//|```)[^\r\n]*"  # a comment or a code fence
LIST_OF_RECORDS = r"\s*\[\s*[\[{]"
LINE_OF_RECORDS = r'\s*\{\s*"|\s*\[[-+.\deE ]+(?:,[-+.\w ]+)++\][ \t]*(?:[\r\n]|$)'
STRING = r'"(?:[^"\\\n]|\\.)*"'
NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}\n"))
SPACE = re.compile(r"\s*")
DECODER = json.JSONDecoder(parse_constant=lambda _: None)


def starts_with(pattern: str, start: bytes) -> bool:
    """Match the start of a file. In any Unicode encoding, JSON's punctuation is ASCII and zeros."""
    text = start.replace(b"\0", b"").decode("ascii", "ignore")
    return re.match(f"(?>{ASIDE})*+(?:{pattern})", text) is not None


class SeenKeys:
    """The keys of the records so far. It refuses those that are past a limit."""

    def __init__(self, name: str) -> None:
        self.name, self.keys = name, set[str]()
        self.n_records = self.n_values = 0

    def add(self, text: str) -> None:
        """Count whole records, each of which is on one line."""
        lines = pl.Series(text.split("\n"))
        bare = lines.str.replace_all(STRING, "").str.join("\n").item().encode()
        marks = np.frombuffer(bare.translate(None, NOT_BRACKETS), np.uint8)
        steps = np.isin(marks, [*b"[{"]).view(np.int8) - np.isin(marks, [*b"]}"]).view(np.int8)
        depths, starts = steps.cumsum(dtype=np.int32), np.flatnonzero(marks[:-1] == ord("\n"))
        if len(marks):  # each line counts from its own start, in case an earlier one is broken
            peaks = np.maximum.reduceat(depths, np.r_[0, starts + 1])
            if (peaks - np.r_[0, depths[starts]]).max() > limits.NESTING:
                raise limits.too_deep(self.name)
        strings = lines.str.extract_all(rf"{STRING}(?:\s*:)?").explode()
        keys = strings.filter(strings.str.ends_with(":"))
        self.keys.update(keys.unique())
        self.n_records += int((lines.str.len_bytes() > 1).sum())
        self.n_values += len(keys)
        if limits.is_hollow(self.n_records * len(self.keys), self.n_values, limits.CELLS_PER_KEY):
            raise Mistake(
                f"{self.n_records:,} records of {self.name} have {len(self.keys):,} distinct keys, "
                f"and the limit is {limits.CELLS_PER_KEY} times as many as one record has. Each "
                "key is a column: give the records the same keys, and make IDs values."
            )
        limits.require_width(self.name, len(self.keys))


class Record(NamedTuple):
    text: str
    values: dict[str, Any]


def read_records(name: str, file: TextIO, listed: bool) -> Iterator[Record]:
    """Yield the records of a list, or one from each line. A bare list is the value of "vector"."""
    window = _Window(name, file)
    if listed:
        window.expect("[")
        yield window.record()
        while window.expect(",]") == ",":
            yield window.record()
        if window.skip():
            raise window.invalid("Extra data", window.at)
    else:
        while window.skip():
            yield window.record(whole_line=True)


class _Window:
    """A position in a file's text, with the longest record that is allowed in view after it."""

    def __init__(self, name: str, file: TextIO) -> None:
        self.name, self.pieces = name, _without_asides(file)
        self.text, self.at = "", 0
        self.first_line, self.first_column, self.ended = 1, 0, False

    def skip(self) -> str:
        """Move past white space, and return the next character, or nothing at the end."""
        while True:
            self.at = SPACE.match(self.text, self.at).end()  # type: ignore[union-attr]
            if self.ended or len(self.text) - self.at > limits.LINE_BYTES:
                return self.text[self.at : self.at + 1]
            self._slide()

    def expect(self, marks: str) -> str:
        if not (mark := self.skip()) or mark not in marks:
            raise self.invalid(f"Expecting {marks[0]!r}", self.at)
        self.at += 1
        return mark

    def record(self, whole_line: bool = False) -> Record:
        self.skip()
        start = self.at
        text, shift = self.text, 0
        if whole_line:
            stop = text.find("\n", start)
            text, shift = text[start : stop if stop >= 0 else None].rstrip(), start
        try:
            value, end = DECODER.raw_decode(text, start - shift)
        except RecursionError:
            raise limits.too_deep(self.name) from None
        except json.JSONDecodeError as error:
            unended = error.msg.startswith("Unterminated") and not (whole_line or self.ended)
            if unended or error.pos + shift - start > limits.LINE_BYTES:
                raise limits.too_long(self.name, self._place(start)[0]) from None
            raise self.invalid(error.msg, error.pos + shift) from None
        except ValueError:
            raise self.invalid("A whole number has thousands of digits", start) from None
        self.at = end + shift
        if whole_line and end < len(text):
            raise self.invalid("Extra data", self.at)
        if self.at - start > limits.LINE_BYTES:
            raise limits.too_long(self.name, self._place(start)[0])
        text = self.text[start : self.at]
        if not isinstance(value, dict | list):
            raise Mistake(
                f"Line {self._place(start)[0]} of {self.name} has {quoted(text)} in place of a "
                "record. Write an object or a list of numbers for each row."
            )
        return Record(text, value if isinstance(value, dict) else {"vector": value})

    def invalid(self, cause: str, position: int) -> Mistake:
        line, column = self._place(position)
        return Mistake(
            f"Line {line} of {self.name} is not valid JSON ({cause}, at character {column + 1}). "
            "Put one whole record on each line."
        )

    def _place(self, position: int) -> tuple[int, int]:
        last = self.text.rfind("\n", 0, position)
        column = position - last - 1 + (self.first_column if last < 0 else 0)
        return self.first_line + self.text.count("\n", 0, position), column

    def _slide(self) -> None:
        self.first_line, self.first_column = self._place(self.at)
        parts = [self.text[self.at :]]
        size, self.ended = len(parts[0]), True
        for piece in self.pieces:
            parts.append(piece)
            if (size := size + len(piece)) > 2 * limits.LINE_BYTES:
                self.ended = False
                break
        self.text, self.at = "".join(parts), 0


def _without_asides(file: TextIO) -> Iterator[str]:
    """Yield text in bounded pieces, with each comment or code fence as an empty line."""
    at_start = True
    while piece := file.read(START_BYTES) + file.readline(START_BYTES):
        bare = re.sub(r"\n[^\S\n]*+(?:#|//|```).*", "\n", "\n" * at_start + piece)
        yield bare[at_start:]
        at_start = piece.endswith("\n")
