"""Tables in JSON: a record on each line, or one list of records.

Polars reads regular JSON Lines. Python's `json`, which is slower but takes NaN and can say where
a fault lies, rewrites any other file in that form.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import polars as pl

from gpucluster.tables.columnar import POLARS_FAILURES, ColumnarTable
from gpucluster.tables.encoding import find_encoding, undecodable
from gpucluster.tables.json_text import (
    LINE_OF_RECORDS,
    LIST_OF_RECORDS,
    START_BYTES,
    Record,
    SeenKeys,
    read_records,
    starts_with,
)
from gpucluster.tables.messages import Mistake, first_line
from gpucluster.tables.source import Source
from gpucluster.tables.waiting import interruptibly

BLOCK_CHARACTERS = 1 << 22


def is_json(path: Path) -> bool:
    return starts_with(f"{LIST_OF_RECORDS}|{LINE_OF_RECORDS}", _start(path))


class JsonTable(ColumnarTable):
    """Each key is a column. A record that is a bare list is a cell of the column ``vector``."""

    def _scan(self, source: Source) -> pl.LazyFrame:
        self._encoding = self.hints.encoding or find_encoding(source)
        self._listed = starts_with(LIST_OF_RECORDS, _start(self.path))
        typed = replace(source, path=source.scratch / "records.arrow", format="Arrow")
        try:
            if self._encoding == "utf-8" and not self._listed:
                self._measure_lines()
                with suppress(*POLARS_FAILURES):
                    _convert(source.path, typed.path)
                    return super()._scan(typed)
            _convert(self._rewrite(source.scratch / "records.jsonl"), typed.path)
        except UnicodeError as error:
            raise undecodable(self.name, self._encoding, error) from None
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise Mistake(
                f"The records of {self.name} do not make a table ({first_line(error)}). Give each "
                "key one type of value."
            ) from None
        return super()._scan(typed)

    def _measure_lines(self) -> None:
        seen = SeenKeys(self.name)
        with self.path.open(encoding=self._encoding) as file:
            while text := file.read(BLOCK_CHARACTERS) + file.readline():
                seen.add(text)

    def _rewrite(self, path: Path) -> Path:
        """Write regular JSON Lines. A key with values of several types gets them as text."""
        kinds, seen, texts, size = defaultdict(set), SeenKeys(self.name), [], 0
        for text, record in self._records():
            for key, value in record.items():
                kinds[key].add(float if type(value) is int else type(value))
            texts.append(text.replace("\n", " "))
            if (size := size + len(text)) > BLOCK_CHARACTERS:
                seen.add("\n".join(texts))
                texts, size = [], 0
        seen.add("\n".join(texts))
        mixed = {key for key, seen in kinds.items() if len(seen - {type(None)}) > 1}
        with path.open("w", encoding="ascii") as file:
            for _, record in self._records():
                for key in mixed & record.keys():
                    if not isinstance(record[key], str | None):
                        record[key] = json.dumps(record[key])
                print(json.dumps(record), file=file)
        return path

    def _records(self) -> Iterator[Record]:
        with self.path.open(encoding=self._encoding) as file:
            yield from read_records(self.name, file, self._listed)


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(START_BYTES)


def _convert(lines: Path, target: Path) -> None:
    with lines.open("rb") as file:  # a path would be taken for a pattern
        records = pl.scan_ndjson(file, infer_schema_length=None)
        interruptibly(lambda: records.sink_ipc(target, compression="uncompressed"))
