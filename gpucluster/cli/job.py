"""What `fit` and `predict` share: a table on the way in, and results on the way out."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from gpucluster.backend import select_backend
from gpucluster.cli.extras import extras
from gpucluster.cli.labelling import Labeller
from gpucluster.cli.methods import find_method, uses_missing
from gpucluster.cli.scaling import scaling_name
from gpucluster.cli.summary import Run, Summary
from gpucluster.data.validation import RowError, ZeroRowError
from gpucluster.estimators.bases.estimator import backend_name_for
from gpucluster.persistence.atomic import atomic_writer
from gpucluster.persistence.scaling import final_step, unscale
from gpucluster.report.contrast import description
from gpucluster.report.explanation import is_vectors
from gpucluster.report.subject import titled
from gpucluster.tables.columns import Selection
from gpucluster.tables.features import Features, gather
from gpucluster.tables.messages import Mistake, count, listing, say
from gpucluster.tables.opening import open_table
from gpucluster.tables.output import Output, takes_one_column
from gpucluster.tables.table import Hints, Table

PLOT_DPI = 130


def read_table(options: Namespace, scratch: Path) -> Table:
    hints = Hints(**{hint.name: getattr(options, hint.name) for hint in fields(Hints)})
    return open_table(options.file, hints, scratch)


def collect(table: Table, selection: Selection, estimator: Any, scratch: Path) -> Features:
    """Return the rows that the estimator can label, and say how many it cannot."""
    features = gather(table, selection, scratch, incomplete=uses_missing(estimator))
    if not (n_left := selection.survey.n_rows - len(features)):
        return features
    if uses_missing(estimator) or not selection.gaps:
        say(f"No cluster for {count(n_left, 'row')} with no value.")
    else:
        where = listing([f"{name} ({n:,})" for name, n in selection.gaps.items()])
        others = "" if hasattr(estimator, "missing") else ", with a method that takes it,"
        say(f"No cluster for {count(n_left, 'row')} with a missing value: {where}.")
        say(f"--missing use{others} labels a row from the values that it has.")
    return features


@dataclass(frozen=True)
class Job:
    options: Namespace
    table: Table
    selection: Selection
    features: Features
    scratch: Path

    @contextmanager
    def naming_rows(self) -> Iterator[None]:
        """Report a row that an estimator refuses by its place in the file."""
        try:
            yield
        except RowError as error:
            fault = "has a value that is out of range once scaled. Pass --scale none."
            if isinstance(error, ZeroRowError):
                fault = (
                    "is all zeros, so it has no direction for --metric cosine. Remove such rows, "
                    "or use --metric euclidean."
                )
            place = self.table.place(self.features.position(error.row))
            raise Mistake(f"In {self.table.name}, {place} {fault}") from None

    def deliver(self, model: Any, fit_seconds: float | None = None, labels: Any = None) -> None:
        """Label the rows if no `labels` are given, write and draw them, and print the summary."""
        options = self.options
        labeller = Labeller(model, self.features, extras(self.table, self.selection), labels)
        started = perf_counter()
        with self.naming_rows():
            if options.output is None:
                for _ in labeller.batches(confidence=False):
                    pass
            else:
                self._write(labeller, options.output)
        summary = self._summarise(labeller, fit_seconds or perf_counter() - started)
        if options.plot is not None:
            self._draw(model, options.plot)
        text = summary.as_json() if options.json else str(summary)
        if not options.json and sys.stderr.isatty():
            say("")
        print(text, file=sys.stderr if options.output == "-" else sys.stdout)

    def _write(self, labeller: Labeller, name: str) -> None:
        whole = not takes_one_column(name)
        batches = labeller.batches(confidence=whole, anomaly=self.options.anomaly)
        added = (labels.columns(nulls=whole) for labels in batches)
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

    def _summarise(self, labeller: Labeller, seconds: float) -> Summary:
        model, table, names = labeller.model, self.table, self.selection.used
        estimator, fitting = final_step(model), self.options.command == "fit"
        points = unscale(model, estimator.cluster_centers_)
        centres = {
            name: points[:, span if name in table.vectors else span.start]
            for name, span in zip(names, table.spans(names), strict=True)
        }
        for name, column in self.selection.categories.items():
            centres[name] = column.levels[column.coded(np, centres[name]).astype(int)]
        nameless = all(name in table.unnamed or name in table.vectors for name in names)
        schema = labeller.space.schema
        opaque = nameless and is_vectors(self.features.X) and not schema
        found = description(
            labeller.space, labeller.tally, titled(table.entries(names), schema), opaque
        )
        backend = select_backend(backend_name_for(estimator, self.features.X), gpu_required=False)
        run = Run(
            file=self.table.name,
            method=find_method(type(estimator).__name__),
            estimator=type(estimator).__name__,
            backend=backend.recorded_name,
            backend_description=backend.description,
            seconds=round(seconds, 3),
            seed=estimator.random_state if fitting else None,
            scale="none" if model is estimator else scaling_name(model[0]),
            columns=names,
            categories=list(self.selection.categories),
            periods=self.selection.periods,
            left_out=self.selection.left_out,
            n_rows=self.selection.survey.n_rows,
            n_missing=self.selection.survey.n_rows - len(self.features),
            n_outliers=found.n_outliers,
            n_search_rows=getattr(estimator, "n_search_rows_", None) if fitting else None,
            n_clusters=labeller.n_clusters,
            alternatives=[each._asdict() for each in getattr(estimator, "alternatives_", ())]
            * (self.options.alternative is None),
        )
        return Summary(run, found, centres)
