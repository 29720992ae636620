"""``gpucluster predict``: label a table's rows with a saved model."""

from argparse import Namespace
from pathlib import Path

import gpucluster
from gpucluster.backend import select_backend
from gpucluster.cli.destinations import check_destinations
from gpucluster.cli.job import Job, collect, read_table
from gpucluster.cli.methods import missing_parameter, with_alternative
from gpucluster.estimators.bases.mixed_table import schema_of
from gpucluster.persistence.scaling import final_step
from gpucluster.tables.columns import match_columns
from gpucluster.tables.output import check_fits


def run(options: Namespace, scratch: Path) -> None:
    model = gpucluster.load(options.saved)
    check_destinations(options, final_step(model))
    model = with_alternative(model, options.alternative)
    estimator = final_step(model)
    estimator.set_params(backend=options.backend, **missing_parameter(estimator, options.missing))
    if options.backend == "cupy":
        select_backend("cupy")  # a missing GPU is named before the table is read
    table = read_table(options, scratch)
    selection = match_columns(table, model, options, schema_of(estimator))
    check_fits(options.output, table, selection)
    features = collect(table, selection, estimator, scratch)
    Job(options, table, selection, features, scratch).deliver(model)
