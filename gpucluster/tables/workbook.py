"""Tables in spreadsheets."""

from collections.abc import Iterator
from functools import partial

import fastexcel
import numpy as np
import polars as pl

from gpucluster.tables.grid import GridTable
from gpucluster.tables.messages import Mistake, listing, say
from gpucluster.tables.sample import SAMPLE_CHARACTERS, SAMPLE_ROWS, Record, Sample
from gpucluster.tables.source import Source, damaged
from gpucluster.tables.table import Batch, Hints
from gpucluster.tables.used_range import require_open_document, require_sheet
from gpucluster.tables.waiting import interruptibly


class WorkbookTable(GridTable):
    """One sheet: the one asked for, or else the first that has numbers."""

    line_noun = "sheet row"

    def __init__(self, source: Source, hints: Hints) -> None:
        super().__init__(source, hints)
        try:
            require_open_document(source)
            book = interruptibly(lambda: fastexcel.read_excel(self.path.read_bytes()))
            names = book.sheet_names
            for sheet in names if hints.sheet is None else [self._find_sheet(names, hints.sheet)]:
                require_sheet(source, sheet, names.index(sheet))
                self._cells = interruptibly(partial(_cells_as_text, book, sheet))
                n_sampled = min(SAMPLE_ROWS, 20 + SAMPLE_CHARACTERS // (1 + self._cells.width))
                rows = self._cells.slice(hints.skip_rows, n_sampled).fill_null("").iter_rows()
                numbered = enumerate(rows, hints.skip_rows + 1)
                sample = Sample.of((Record(i, i + 1, list(r)) for i, r in numbered), hints.missing)
                if sample.numeric:
                    break
            else:
                raise Mistake(f"{self.name} has no numbers in {listing(names)}.")
        except (fastexcel.FastExcelError, pl.exceptions.PanicException) as error:
            raise damaged(self.name, error) from None
        if len(names) > 1 and hints.sheet is None:
            say(f"Read sheet {sheet!r}. Choose among {listing(names)} with --sheet.")
        self._lay_out(sample)

    def _find_sheet(self, names: list[str], wanted: str) -> str:
        known = {str(i): name for i, name in enumerate(names, 1)} | {n.lower(): n for n in names}
        if wanted.lower() not in known:
            raise Mistake(f"{self.name} has no sheet {wanted!r}. It has {listing(names)}.")
        return known[wanted.lower()]

    def _body(self) -> Iterator[Batch]:
        cells = self._cells.slice(self.first_line - 1)
        cells.columns = self.columns
        yield Batch(cells, self.first_line + np.arange(cells.height))


def _cells_as_text(book: fastexcel.ExcelReader, sheet: str) -> pl.DataFrame:
    """Return a sheet from its first row. Numbers keep every digit, which its own text does not."""
    texts, floats = (
        book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype).to_polars()
        for dtype in ("string", "float")
    )
    columns = []
    for text, exact in zip(texts, floats, strict=True):
        if text.null_count() == len(text):
            columns.append(text)
            continue
        rounded = (text.cast(pl.Float64, strict=False) != exact).fill_null(False)
        text = exact.cast(pl.String).zip_with(rounded, text).str.strip_chars()
        columns.append(text.str.strip_suffix(" 00:00:00").replace("", None))
    return pl.DataFrame(columns)
