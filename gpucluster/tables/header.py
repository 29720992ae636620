"""Find a grid's header and its first row of data, under whatever title it has."""

import re
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from gpucluster.tables.notation import is_number
from gpucluster.tables.sample import Record, Sample

UNIT = re.compile(r"[\[(].*[\])]|\W*|°[CF]|[kcm]?[mgs]|m[lL]|min|k?Hz|k?Pa|m?V")
YEAR = re.compile(r"(1[89]|20)\d\d")


@dataclass(frozen=True)
class Top:
    """Positions among a sample's records."""

    header: int | None
    start: int
    in_doubt: bool = False  # the header mixes words and numbers, and may as well be data


def find_top(sample: Sample, has_header: bool | None) -> Top:
    """Find the header and the first row. `has_header` is what the user said, if anything."""
    records = sample.records
    if has_header is False:
        return Top(None, next((i for i, r in enumerate(records) if not r.is_comment), 0))
    if not sample.numeric:
        return Top(*_stack(sample, 0))
    # A title may hold a number or two, but not as many as a full row does.
    fullness = [sample.contents(r).numbers if _is_wide(sample, r) else 0 for r in records]
    first_full = fullness.index(max(fullness))
    if candidates := [i for i in range(first_full) if _could_name(sample, records[i])]:
        header = max(candidates, key=lambda i: _score(sample, i))
        header, start = _stack(sample, header)
        while _is_second_header(sample, records[start]):
            start += 1
        numbers, words = sample.contents(records[header])
        return Top(header, start, numbers >= words and not _is_run(sample, header))
    start = first_full
    while start and _is_data_with_gaps(sample, records[start - 1]):
        start -= 1
    if has_header or _is_run(sample, start):
        return Top(start, start + 1)
    return Top(None, start)


def column_names(sample: Sample, top: Top) -> list[str]:
    """Return a name for each column, which is empty where the file gives none."""
    names: list[str] = []
    if top.header is not None:
        names = [" ".join(cell.split()) for cell in sample.records[top.header].cells]
        # NumPy writes its header as a comment.
        names = names[1:] if names[0] == "#" and len(names) > sample.width else names
        names[0] = names[0].removeprefix("# ")
        if len(names) == sample.width - 1 and _has_row_names(sample, top):
            names.insert(0, "")
    return names + [""] * (sample.width - len(names))


def too_short_header(sample: Sample, top: Top) -> Record | None:
    """Return the line of names over the data, if all rows have more cells than it has."""
    if not 0 < top.start < len(sample.records):
        return None
    above = sample.records[top.start - 1 if top.header is None else top.header]
    n_names = len(above.cells)
    if top.header is None and (above.end < sample.records[top.start].line or above.is_comment):
        return None
    if n_names < 2 or (n_names == sample.width - 1 and _has_row_names(sample, top)):
        return None
    return above if n_names <= max(sample.numeric, default=0) else None


def _is_wide(sample: Sample, record: Record) -> bool:
    return 2 * len(record.cells) > sample.width and not record.is_comment


def _could_name(sample: Sample, record: Record) -> bool:
    cells = record.cells
    if record.is_comment:
        fits = sample.width in (len(cells), len(cells) - (cells[0] == "#"))
        return fits and sample.width > 1 and not sample.contents(record).numbers
    n_names = sum(map(bool, cells)) + (not cells[0] and 0 in sample.numeric)  # an unnamed index
    enough = 2 * n_names > len(sample.numeric) and _is_wide(sample, record)
    return enough and sample.contents(record).words > 0


def _score(sample: Sample, position: int) -> tuple[int, ...]:
    """Rank a would-be header. A title has fewer cells, and units are few and short."""
    record = sample.records[position]
    n_names = len({cell for cell in record.cells if not UNIT.fullmatch(cell)})
    # Over a lone numeric column, a second line of words is more likely a row with a stray word.
    under_another = position > 0 and sample.records[position - 1].end == record.line
    suspect = under_another and len(sample.numeric) == 1 < sample.width
    fits, numbers = record.reach <= sample.width, sample.contents(record).numbers
    return not record.is_comment, -numbers, fits, n_names, not suspect, position


def _stack(sample: Sample, header: int) -> tuple[int, int]:
    """Return the row of names in a header of several rows, and the position after them all.

    A survey's export has short names, under them the questions, and perhaps a row of JSON.
    """
    records, start = sample.records, header + 1
    wordy = takewhile(lambda r: not any(map(is_number, r.cells)), records[start : start + 2])
    ahead = [i for i, record in enumerate(wordy, start) if _is_json(record)]
    if ahead and not any(map(_is_json, records[ahead[0] + 1 : ahead[0] + 2])):
        start = ahead[0] + 1
    for _ in range(2):
        if header and _spells_out(sample, records[header - 1], records[header], records[start - 1]):
            header -= 1
    return header, start


def _is_json(record: Record) -> bool:
    return 2 * sum(cell[:2] == '{"' and cell[-1] == "}" for cell in record.cells) > record.reach


def _spells_out(sample: Sample, above: Record, below: Record, last: Record) -> bool:
    """Say whether a record says at length what the one above it names. `last` ends the header."""
    names = above.cells[: above.reach]
    if above.end != below.line or above.is_comment or above.reach != below.reach:
        return False
    if _is_json(last):
        return 2 * sum(map(bool, names)) > len(names) and not sample.contents(above).numbers
    short, long = ([len(cell.split()) for cell in record.cells] for record in (above, below))
    plain = len(set(names) - {""}) == len(names) > 2 and not any(map(is_number, names))
    return plain and max(long) > 3 and sum(long) >= 2 * sum(short)


def _is_second_header(sample: Sample, record: Record) -> bool:
    """Say whether a record under the header holds units or a rule, rather than a stray word."""
    numbers, words = sample.contents(record)
    if numbers or not words or sample.width == 1:
        return False
    beside = [cell for j, cell in enumerate(record.cells) if j not in sample.numeric]
    only_units = all(map(UNIT.fullmatch, record.cells)) or (len(beside) > 1 and not any(beside))
    return only_units or words > max(1, len(sample.numeric) / 2)


def _is_data_with_gaps(sample: Sample, record: Record) -> bool:
    spelt = any(record.cells[j] for j in sample.numeric if j < len(record.cells))
    return spelt and _is_wide(sample, record) and not sample.contents(record).words


def _is_run(sample: Sample, position: int) -> bool:
    """Say whether a record names columns by number, as 0, 1, 2 or 2019, 2020 do."""
    own = sample.records[position].cells
    columns = [j for j in sample.numeric if j < len(own) and is_number(own[j])]
    first, *rest = (
        [cell for j in columns for cell in record.cells[j : j + 1] if is_number(cell)]
        for record in sample.records[position:]
    )
    if not rest or not _rises_evenly(first) or any(map(_rises_evenly, rest[:3])):
        return False
    below = [cell for row in rest for cell in row]
    if all(map(YEAR.fullmatch, first)):
        return not all(map(YEAR.fullmatch, below))
    fractional = sum(not cell.lstrip("-").isdecimal() for cell in below) > len(below) / 2
    from_zero = first[:2] == ["0", "1"]
    return (from_zero and len(first) > 3) or (fractional and (from_zero or len(first) > 2))


def _rises_evenly(cells: list[str]) -> bool:
    if len(cells) < 2 or not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    steps = set(np.diff([int(cell) for cell in cells]).tolist())
    return len(steps) == 1 and min(steps) > 0 and (len(cells) > 2 or steps == {1})


def _has_row_names(sample: Sample, top: Top) -> bool:
    """Say whether rows start with a name that the header leaves out, as R writes them."""
    rows = sample.records[top.start :]
    names = [row.cells[0] for row in rows]
    numbers = [int(name) for name in names if name.isdecimal() and len(name) < 10]
    counted = len(numbers) == len(names) and numbers == sorted(numbers)
    distinct = len(set(names)) == len(names) and (counted or 0 not in sample.numeric)
    return distinct and any(row.reach == sample.width for row in rows)
