"""What `fit` and `predict` share: a table on the way in, and results on the way out."""

import json
import sys
from argparse import Namespace
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from time import perf_counter
from typing import Any

from gpucluster.backend import Backend
from gpucluster.cli.labelling import MISSING, OUTLIER, Labeller
from gpucluster.cli.methods import find_method
from gpucluster.cli.scaling import scaling_name
from gpucluster.cli.summary import Cluster, Summary
from gpucluster.persistence.atomic import atomic_writer
from gpucluster.persistence.scaling import final_step, unscale
from gpucluster.tables.columns import Selection
from gpucluster.tables.features import Features, gather
from gpucluster.tables.messages import count, listing, say
from gpucluster.tables.opening import open_table
from gpucluster.tables.output import Output, takes_one_column
from gpucluster.tables.table import Hints, Table

PLOT_DPI = 130


def read_table(options: Namespace, scratch: Path) -> Table:
    hints = Hints(**{hint.name: getattr(options, hint.name) for hint in fields(Hints)})
    return open_table(options.file, hints, scratch)


def collect(table: Table, selection: Selection, estimator: Any, scratch: Path) -> Features:
    """Return the rows that the estimator can label, and say how many it cannot."""
    features = gather(table, selection, scratch)
    if n_left := selection.survey.n_rows - len(features):
        where = listing([f"{name} ({n:,})" for name, n in selection.gaps.items()])
        say(f"No cluster for {count(n_left, 'row')} with a missing value: {where}.")
    return features


@dataclass(frozen=True)
class Job:
    options: Namespace
    backend: Backend
    table: Table
    selection: Selection
    features: Features
    scratch: Path

    def deliver(self, model: Any, fit_seconds: float | None = None) -> None:
        """Label the rows, write them and draw them if asked, and print the summary."""
        options, labeller = self.options, Labeller(model, self.features)
        started = perf_counter()
        if options.output is None:
            for _ in labeller.batches(confidence=False):
                pass
        else:
            self._write(labeller, options.output)
        summary = self._summarise(labeller, fit_seconds or perf_counter() - started)
        if options.plot is not None:
            self._draw(model, options.plot)
        text = json.dumps(asdict(summary), indent=2) if options.json else str(summary)
        if not options.json and sys.stderr.isatty():
            say("")
        print(text, file=sys.stderr if options.output == "-" else sys.stdout)

    def _write(self, labeller: Labeller, name: str) -> None:
        whole = not takes_one_column(name)
        added = (labels.columns(nulls=whole) for labels in labeller.batches(confidence=whole))
        Output(self.table, self.selection, added, self.scratch).write(name)
        if name != "-":
            say(f"Wrote the labelled rows to {name}.")

    def _draw(self, model: Any, name: str) -> None:
        if not len(self.features):
            say(f"Did not draw {name}: no row is complete.")
            return
        from matplotlib.figure import Figure

        from gpucluster.plot import overview

        figure = overview(model, self.features.X, figure=Figure())
        with atomic_writer(name) as file:
            figure.savefig(file, format=Path(name).suffix[1:].lower(), dpi=PLOT_DPI)
        say(f"Drew the clusters in {name}.")

    def _by_column(self, numbers: list[float]) -> dict[str, Any]:
        names = self.selection.used
        return {
            name: numbers[span] if name in self.table.vectors else numbers[span.start]
            for name, span in zip(names, self.table.spans(names), strict=True)
        }

    def _summarise(self, labeller: Labeller, seconds: float) -> Summary:
        model, names = labeller.model, self.selection.used
        estimator, fitting = final_step(model), self.options.command == "fit"
        centres = unscale(model, estimator.cluster_centers_).tolist()
        return Summary(
            file=self.table.name,
            method=find_method(type(estimator).__name__),
            estimator=type(estimator).__name__,
            backend=self.backend.name,
            backend_description=self.backend.description,
            seconds=round(seconds, 3),
            seed=estimator.random_state if fitting else None,
            scale="none" if model is estimator else scaling_name(model[0]),
            columns=names,
            left_out=self.selection.left_out,
            n_rows=self.selection.survey.n_rows,
            n_missing=labeller.n_labelled(MISSING),
            n_outliers=labeller.n_labelled(OUTLIER),
            n_search_rows=getattr(estimator, "n_search_rows_", None) if fitting else None,
            n_clusters=labeller.n_clusters,
            clusters=[
                Cluster(label, size, self._by_column(centre))
                for label, (size, centre) in enumerate(zip(labeller.sizes, centres, strict=True))
            ],
        )
