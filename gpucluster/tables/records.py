"""Tables in JSON: a record on each line, or one list of records.

Polars reads regular JSON Lines. Python's `json`, which is slower but takes NaN and can say where
a fault lies, rewrites any other file in that form.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from gpucluster.tables.columnar import POLARS_FAILURES, ColumnarTable
from gpucluster.tables.encoding import find_encoding, undecodable
from gpucluster.tables.messages import Mistake, quoted
from gpucluster.tables.source import Source

START_BYTES = 1 << 20
ASIDE = r"\s*(?:#|//|```)[^\r\n]*"  # a comment or a code fence
LIST_OF_RECORDS = r"\s*\[\s*[\[{]"
LINE_OF_RECORDS = r'\s*\{\s*"|\s*\[[-+.\deE ]+(?:,[-+.\w ]+)+\][ \t]*(?:[\r\n]|$)'


def is_json(path: Path) -> bool:
    with path.open("rb") as file:  # in any Unicode encoding, JSON's punctuation is ASCII and zeros
        start = file.read(START_BYTES).replace(b"\0", b"").decode("ascii", "ignore")
    return re.match(f"(?>{ASIDE})*+(?:{LIST_OF_RECORDS}|{LINE_OF_RECORDS})", start) is not None


class JsonTable(ColumnarTable):
    """Each key is a column. A record that is a bare list is a cell of the column ``vector``."""

    def _scan(self, source: Source) -> pl.LazyFrame:
        self._encoding = self.hints.encoding or find_encoding(source)
        typed = replace(source, path=source.scratch / "records.arrow", format="Arrow")
        if self._encoding == "utf-8":
            with suppress(*POLARS_FAILURES):
                _convert(source.path, typed.path)
                return super()._scan(typed)
        try:
            _convert(self._rewrite(source.scratch / "records.jsonl"), typed.path)
        except UnicodeError as error:
            raise undecodable(self.name, self._encoding, error) from None
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise Mistake(
                f"The records of {self.name} do not make a table "
                f"({str(error).strip().splitlines()[0]}). Give each key one type of value."
            ) from None
        return super()._scan(typed)

    def _rewrite(self, path: Path) -> Path:
        """Write regular JSON Lines. A key with values of several types gets them as text."""
        kinds = defaultdict(set)
        for record in self._records():
            for key, value in record.items():
                kinds[key].add(float if type(value) is int else type(value))
        mixed = {key for key, seen in kinds.items() if len(seen - {type(None)}) > 1}
        with path.open("w", encoding="ascii") as file:
            for record in self._records():
                for key in mixed & record.keys():
                    if not isinstance(record[key], str | None):
                        record[key] = json.dumps(record[key])
                print(json.dumps(record), file=file)
        return path

    def _records(self) -> Iterator[dict[str, Any]]:
        with self.path.open(encoding=self._encoding) as file:
            whole = re.match(f"(?>{ASIDE})*+{LIST_OF_RECORDS}", file.read(START_BYTES))
            file.seek(0)
            lines = ("\n" if re.match(ASIDE, text) else text for text in file)
            for line, text in enumerate(["".join(lines)] if whole else lines, 1):
                if text.strip():
                    value = self._decode(text.rstrip(), line)
                    yield from (self._record(one, line) for one in (value if whole else [value]))

    def _decode(self, text: str, line: int) -> Any:
        try:
            return json.loads(text, parse_constant=lambda _: None)
        except json.JSONDecodeError as error:
            raise Mistake(
                f"Line {line + error.lineno - 1} of {self.name} is not valid JSON ({error.msg}, at "
                f"character {error.colno}). Put one whole record on each line."
            ) from None

    def _record(self, value: Any, line: int) -> dict[str, Any]:
        if not isinstance(value, dict | list):
            raise Mistake(
                f"Line {line} of {self.name} has {quoted(json.dumps(value))} in place of a record. "
                "Write an object or a list of numbers for each row."
            )
        return value if isinstance(value, dict) else {"vector": value}


def _convert(lines: Path, target: Path) -> None:
    with lines.open("rb") as file:  # a path would be taken for a pattern
        pl.scan_ndjson(file, infer_schema_length=None).sink_ipc(target, compression="uncompressed")
