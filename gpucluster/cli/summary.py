"""What was found, as a record for ``--json`` and as a table for people."""

import math
import shutil
from dataclasses import dataclass

import numpy as np

from gpucluster.tables.messages import count, printable

SIGNIFICANT_DIGITS = 4
MOST_COLUMNS = 40


@dataclass(frozen=True)
class Cluster:
    cluster: int
    size: int
    center: dict[str, float]  # in the file's own units


@dataclass(frozen=True)
class Summary:
    """Its fields are the keys of the JSON object."""

    file: str
    method: str
    estimator: str
    backend: str
    backend_description: str
    seconds: float
    seed: int | None
    scale: str
    columns: list[str]
    left_out: dict[str, str]
    n_rows: int
    n_missing: int
    n_outliers: int
    n_search_rows: int | None
    n_clusters: int
    clusters: list[Cluster]

    def __str__(self) -> str:
        n_used = self.n_rows - self.n_missing
        lines = [
            f"{count(self.n_clusters, 'cluster')} in {count(n_used, 'row')} of {self.file}",
            "",
            *self._table(),
            "",
        ]
        if len(self.columns) > MOST_COLUMNS:
            lines.append(
                f"These are {MOST_COLUMNS} of {len(self.columns):,} columns; --json has all."
            )
        if self.n_outliers:
            lines.append(f"{count(self.n_outliers, 'row')} set aside as outliers, labelled -1.")
        if self.n_missing:
            lines.append(f"{count(self.n_missing, 'row')} with a missing value left unlabelled.")
        if self.n_search_rows and self.n_search_rows < n_used:
            lines.append(f"Searched a sample of {self.n_search_rows:,} rows, then finished on all.")
        lines.append(
            f"{self.estimator} ran in {self.seconds:.1f} s on the {self.backend} backend: "
            f"{self.backend_description}."
        )
        return printable("\n".join(lines))

    def _table(self) -> list[str]:
        """Give each cluster a line, or a column where that alone fits the terminal."""
        sizes = [cluster.size for cluster in self.clusters]
        total = max(1, self.n_rows - self.n_missing)
        shown = [n for n in self.columns[:MOST_COLUMNS] if np.isscalar(self.clusters[0].center[n])]
        fields = [
            ["cluster", *(str(cluster.cluster) for cluster in self.clusters)],
            ["size", *(f"{size:,}" for size in sizes)],
            ["share", *(f"{size / total:.1%}" for size in sizes)],
            *([name, *_figures([c.center[name] for c in self.clusters])] for name in shown),
        ]
        by_cluster = _align([list(line) for line in zip(*fields, strict=True)], names_first=False)
        by_field = _align(fields, names_first=True)
        room = max(shutil.get_terminal_size((100, 24)).columns, len(by_field[0]))
        return by_cluster if len(by_cluster[0]) <= room else by_field


def _figures(values: list[float]) -> list[str]:
    """Write a column's centres alike, with enough digits to show how they differ."""
    largest, spread = float(np.abs(values).max()), float(np.ptp(values))
    if not largest:
        return ["0"] * len(values)
    magnitude = math.floor(math.log10(largest))
    digits = SIGNIFICANT_DIGITS
    if spread > 1e-12 * largest:
        digits = max(digits, magnitude - math.floor(math.log10(spread)) + 2)
    if not -4 <= magnitude < 12:
        return [f"{value:.{digits - 1}e}" for value in values]
    return [f"{value:z.{max(0, digits - 1 - magnitude)}f}" for value in values]


def _align(lines: list[list[str]], names_first: bool) -> list[str]:
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    first = str.ljust if names_first else str.rjust
    return [
        "  ".join([first(line[0], widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in lines
    ]
