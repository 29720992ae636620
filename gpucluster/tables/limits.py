"""How large the parts of a file may be, so that reading it costs in proportion to its size."""

from collections.abc import Iterable, Iterator

from gpucluster.tables.messages import Mistake

LINE_BYTES = 1 << 24  # also of a record that takes several lines, or shares one
CELL_CHARACTERS = 1 << 23
COLUMNS = 1 << 16
MATRIX_COLUMNS = 1 << 20  # of a .npy file, whose columns have no names and need no parsing
NESTING = 64
SHEET_CELLS = 1 << 26
FREE_CELLS = 1 << 23
"""A larger table has to spell out one cell in so many, since the others take memory too:"""
CELLS_PER_WRITTEN, CELLS_PER_KEY = 10, 100


def short_rows(name: str, blocks: Iterable[bytes], ends: bytes) -> Iterator[bytes]:
    """Pass on blocks of text, which are shorter than the limit, up to a row that is too long.

    A row lies between any two of the bytes in `ends`.
    """
    line, length = 1, 0
    for block in blocks:
        breaks = [at for mark in ends for at in (block.find(mark), block.rfind(mark)) if at >= 0]
        length += min(breaks, default=len(block))
        if length > LINE_BYTES:
            raise too_long(name, line)
        if breaks:
            line += block.count(b"\n") or block.count(b"\r")
            length = len(block) - 1 - max(breaks)
        yield block


def too_long(name: str, line: int) -> Mistake:
    return Mistake(
        f"Line {line} of {name} starts a row that is longer than the limit of {LINE_BYTES >> 20} "
        "MiB. Put each row on a line of its own, or save the table as Parquet."
    )


def too_deep(name: str) -> Mistake:
    return Mistake(
        f"{name} has values nested deeper than the limit of {NESTING} levels. Flatten them, or "
        "leave them out."
    )


def require_width(name: str, n_columns: int, *, matrix: bool = False) -> None:
    if n_columns > (most := MATRIX_COLUMNS if matrix else COLUMNS):
        raise Mistake(
            f"{name} has more columns than the limit of {most:,}. Swap its rows and columns if "
            "they are the wrong way round, or save its numbers as vectors or a sparse matrix."
        )


def is_hollow(n_cells: int, n_written: int, most_per_written: int = CELLS_PER_WRITTEN) -> bool:
    """Say whether a table is far larger than what its file spells out."""
    return n_cells > max(FREE_CELLS, most_per_written * n_written)
