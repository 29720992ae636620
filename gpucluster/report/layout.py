"""Fit figures and a user's text into the lines of a terminal."""

import math
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from os.path import commonprefix

import numpy as np

from gpucluster.tables.messages import printable

SHORTEST_CUT = 24  # less of a quotation than this says nothing


def one_line(text: str, most: int | None = None) -> str:
    """Return text without control characters or line breaks, cut to `most` columns."""
    text = " ".join(printable(text if most is None else text[: 8 * most]).split())
    if most is None or columns_of(text) <= most:
        return text
    n_kept = sum(end <= most - 3 for end in accumulate(map(columns_of, text)))
    return text[:n_kept].rstrip() + "..."


def distinct_labels(names: Sequence[str], most: int) -> list[str]:
    """Cut names to about `most` columns, keeping the parts in which they differ."""
    whole = [one_line(name) for name in names]
    labels = [one_line(name, most) for name in whole]
    for label, n_alike in Counter(labels).items():
        alike = [j for j, own in enumerate(labels) if own == label and own != whole[j]]
        if n_alike > 1:
            shared = len(commonprefix([whole[j] for j in alike]))  # noqa: RUF071 (not paths)
            for j in alike:
                start = max(0, min(len(whole[j]) - (most - 3), shared - most // 4))
                labels[j] = one_line("..." * (start > 0) + whole[j][start:], most)
    counts = Counter(labels)
    return [f"{own} ({j})" if counts[own] > 1 else own for j, own in enumerate(labels, 1)]


def columns_of(text: str) -> int:
    """Return how wide text is on a terminal, where East Asian characters take two columns."""
    return len(text) + sum(unicodedata.east_asian_width(c) in "WF" for c in text)


def percent(share: float) -> str:
    """Write a share so that 0% means none and 100% means all."""
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def figures(values: Sequence[float], digits: int = 4, also: Sequence[float] = ()) -> list[str]:
    """Write numbers alike, with enough digits to show how they differ; and `also` like them.

    NaN is written as a dash.
    """
    if np.isnan(values).any():
        known = [value for value in values if not math.isnan(value)]
        texts = iter(figures(known, digits) if known else ())
        return ["-" if math.isnan(value) else next(texts) for value in values] + ["-"] * len(also)
    largest, spread = float(np.abs(values).max()), float(np.ptp(values))
    values = [*values, *also]
    if not largest:
        return ["0"] * len(values)
    magnitude = math.floor(math.log10(largest))
    if spread > 1e-12 * largest:
        digits = max(digits, magnitude - math.floor(math.log10(spread)) + 2)
    if not -4 <= magnitude < 12:
        return [f"{value:.{digits - 1}e}" for value in values]
    return [f"{value:z.{max(0, digits - 1 - magnitude)}f}" for value in values]


def align(lines: Sequence[Sequence[str]]) -> list[str]:
    """Set cells flush right under each other."""
    widths = [max(map(columns_of, cells)) for cells in zip(*lines, strict=True)]
    return [
        "  ".join(" " * (w - columns_of(cell)) + cell for cell, w in zip(line, widths, strict=True))
        for line in lines
    ]


def pack(phrases: Sequence[str], width: int, n_lines: int) -> list[str]:
    """Fill lines with as many of the first phrases as fit. A quotation may be cut short."""
    lines = [""]
    for phrase in phrases:
        left = width - columns_of(lines[-1]) - 2
        last_chance = len(lines) == n_lines and phrase.endswith('"') and left >= SHORTEST_CUT
        if not lines[-1]:
            lines[-1] = one_line(phrase, width)
        elif columns_of(phrase) <= left or last_chance:
            lines[-1] += f"; {one_line(phrase, left)}"
        elif len(lines) < n_lines:
            lines.append(one_line(phrase, width))
        else:
            break
    return lines
