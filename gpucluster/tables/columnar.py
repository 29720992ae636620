"""Tables whose files state their own types: Parquet and Arrow, which Feather is too."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from gpucluster.tables import limits
from gpucluster.tables.source import Source, damaged
from gpucluster.tables.table import Batch, Hints, Table, rows_per_batch
from gpucluster.tables.vectors import LOOKED_AT, holds_numbers, usual_length
from gpucluster.tables.waiting import interruptibly

POLARS_FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)


class ColumnarTable(Table):
    def __init__(self, source: Source, hints: Hints) -> None:
        super().__init__(source, hints)
        try:
            self._frame = self._scan(source)
            schema = self._frame.collect_schema()
            limits.require_width(self.name, len(schema))
            if not _is_shallow(schema.dtypes()):  # Polars would run out of stack
                raise limits.too_deep(self.name)
            self._n_rows = self._frame.select(pl.len()).collect().item()
            lists = [j for j, dtype in enumerate(schema.dtypes()) if holds_numbers(dtype)]
            first = self._frame.select(pl.nth(lists)).head(LOOKED_AT).collect()
        except RecursionError:
            raise limits.too_deep(self.name) from None
        except POLARS_FAILURES as error:
            raise damaged(self.name, error) from None
        self._name_columns(schema.names())
        self._row_values = len(schema) + sum(usual_length(cells) or 0 for cells in first)

    def _scan(self, source: Source) -> pl.LazyFrame:
        path = source.path.absolute()
        if source.format == "Arrow stream":  # which has no index to read a part by
            with path.open("rb") as file:
                return interruptibly(lambda: pl.read_ipc_stream(file)).lazy()
        scan = pl.scan_ipc if source.format == "Arrow" else pl.scan_parquet
        return scan(path, glob=False, hive_partitioning=False)

    def _read(self) -> Iterator[Batch]:
        return self._read_only(self.columns)

    def _read_only(self, columns: Sequence[str]) -> Iterator[Batch]:
        wanted = set(columns)
        kept = {j: name for j, name in enumerate(self.columns) if name in wanted}
        frame = self._frame.select(pl.nth(list(kept)))
        # A slice decodes whole row groups, which often have a million rows, so batches are long.
        size = 4 * rows_per_batch(self._row_values)
        for start in range(0, self._n_rows, size):
            try:
                cells = frame.slice(start, size).collect()
            except POLARS_FAILURES as error:
                raise damaged(self.name, error) from None
            cells.columns = list(kept.values())
            yield Batch(cells, start + 1 + np.arange(cells.height))


def _is_shallow(dtypes: Sequence[Any]) -> bool:
    """Say whether values are within the limit on nesting. A row counts as one level."""
    for _ in range(limits.NESTING):
        fields = [field.dtype for dtype in dtypes for field in getattr(dtype, "fields", ())]
        dtypes = fields + [dtype.inner for dtype in dtypes if hasattr(dtype, "inner")]
    return not dtypes
