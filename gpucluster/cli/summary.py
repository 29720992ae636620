"""What was found, as a record for ``--json`` and as one screen for people."""

import json
import shutil
from dataclasses import asdict, dataclass

import numpy as np

from gpucluster.backend.choice import ALIASES
from gpucluster.report import Description
from gpucluster.report.description import SCREEN
from gpucluster.tables.messages import count, printable

OTHER_LINES = 5  # the title, two blank lines, the table's heading, and the next prompt


@dataclass(frozen=True)
class Run:
    """Its fields are keys of the JSON object."""

    file: str
    method: str
    estimator: str
    backend: str
    backend_description: str
    seconds: float
    seed: int | None
    scale: str
    columns: list[str]
    categories: list[str]  # those of the columns that are
    periods: dict[str, float]
    left_out: dict[str, str]
    n_rows: int
    n_missing: int
    n_outliers: int
    n_search_rows: int | None
    n_clusters: int
    alternatives: list[dict[str, float]]


@dataclass(frozen=True)
class Summary:
    run: Run
    description: Description
    centres: dict[str, np.ndarray]  # by column, in the file's own units; a row for each cluster

    def as_json(self) -> str:
        clusters = [
            asdict(cluster)
            | {
                "center": {
                    name: values.take([j], 0).tolist()[0] for name, values in self.centres.items()
                }
            }
            for j, cluster in enumerate(self.description.clusters)
        ]
        return json.dumps(asdict(self.run) | {"clusters": clusters}, indent=2)

    def __str__(self) -> str:
        run, notes = self.run, self._notes()
        n_used = run.n_rows - run.n_missing
        width, height = shutil.get_terminal_size(SCREEN)
        height = max(height, SCREEN[1]) - OTHER_LINES - sum(1 + len(n) // width for n in notes)
        # The traits give means, which a fuzzy or trimmed model's centres are not quite.
        found, means = self.description, None
        has_levels = bool(found._levels.counts)
        if not has_levels and all(values.ndim == 1 for values in self.centres.values()):
            means = dict(zip(found.columns, found.means.T, strict=True))
        table = found.lines(width, max(2, height), means)
        if run.n_clusters > max(2, height):
            table[-1] += " --json has them all."
        title = f"{count(run.n_clusters, 'cluster')} in {count(n_used, 'row')} of {run.file}"
        return printable("\n".join([title, "", *table, "", *notes]))

    def _notes(self) -> list[str]:
        run, notes = self.run, []
        if run.alternatives:
            each = (f"{i} has {other['n_clusters']:,}" for i, other in enumerate(run.alternatives))
            notes.append(f"Other numbers of clusters, by --alternative: {', '.join(each)}.")
        if run.n_outliers:
            notes.append(f"{count(run.n_outliers, 'row')} set aside as outliers, labelled -1.")
        if run.n_missing:
            notes.append(f"{count(run.n_missing, 'row')} with a missing value left unlabelled.")
        if run.n_search_rows and run.n_search_rows < run.n_rows - run.n_missing:
            notes.append(f"Searched a sample of {run.n_search_rows:,} rows, then finished on all.")
        backend = ALIASES.get(run.backend, run.backend)
        notes.append(
            f"{run.estimator} ran in {run.seconds:.1f} s on the {backend} backend: "
            f"{run.backend_description}."
        )
        return notes
