"""``gpucluster fit``: find the clusters of a table."""

import sys
from argparse import Namespace
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

import gpucluster
from gpucluster.backend import select_backend
from gpucluster.cli.destinations import check_destinations
from gpucluster.cli.job import Job, read_table
from gpucluster.cli.methods import build_estimator, find_method, k_parameter, lacks_k
from gpucluster.cli.remote import connect, distribute
from gpucluster.cli.scaling import choose_scaler, scaled
from gpucluster.tables.columns import choose_columns
from gpucluster.tables.features import gather
from gpucluster.tables.messages import Mistake, count, say
from gpucluster.tables.output import check_fits

MOST_LABELS_SAVED = 100_000
PER_ROW_RESULTS = ("labels_", "outlier_mask_", "scatter_mask_")


def run(options: Namespace, scratch: Path) -> None:
    method = find_method(options.method)
    estimator = build_estimator(method, options, verbose=sys.stderr.isatty())
    check_destinations(options)
    backend = select_backend(estimator.backend)
    with connect(options.scheduler) as client:
        table = read_table(options, scratch)
        selection = choose_columns(table, options)
        check_fits(options.output, table, selection)
        job = Job(options, backend, table, selection, gather(table, selection, scratch), scratch)
        started = perf_counter()
        model = _fit(estimator, job, client)
        seconds = perf_counter() - started
    if options.model is not None:
        gpucluster.save(model, options.model)
        say(f"Saved the model to {options.model}.")
    job.deliver(model, seconds)


def _fit(estimator: Any, job: Job, client: Any) -> Any:
    """Return the fitted model: the estimator, behind a scaler if there is one."""
    X = job.features.X
    _require_rows(job)
    scaler = choose_scaler(job.options.scale, estimator, X)
    rows = scaled(X, scaler)
    rows = rows if client is None else distribute(client, rows)
    if lacks_k(estimator, job.options):
        estimator.set_params(**{str(k_parameter(estimator)): _find_k(estimator, rows)})
    estimator.fit(rows).set_params(verbose=False)
    if estimator.n_clusters_ == 1 and job.options.k is None and k_parameter(estimator):
        say("The rows form one group. To divide them all the same, pass -k.")
    if client is not None or len(X) > MOST_LABELS_SAVED:
        for name in PER_ROW_RESULTS:
            vars(estimator).pop(name, None)
    if job.selection.used != job.table.columns or not job.table.unnamed >= set(job.table.columns):
        (scaler or estimator).feature_names_in_ = np.array(job.selection.used, object)
    return estimator if scaler is None else Pipeline([("scale", scaler), ("cluster", estimator)])


def _require_rows(job: Job) -> None:
    n_rows, k = len(job.features.X), job.options.k or 0
    if n_rows < max(2, k):
        remedy = "Lower -k." if k and n_rows > 1 else "Clustering needs at least two."
        if n_rows < job.selection.survey.n_rows:
            remedy += " --exclude can leave out the columns with missing values."
        wanted = f" for {k:,} clusters" if k > 1 else ""
        raise Mistake(f"{job.table.name} has {count(n_rows, 'complete row')}{wanted}. {remedy}")


def _find_k(estimator: Any, rows: Any) -> int:
    """Return a number of clusters for a method that has to be told one."""
    parameters = estimator.get_params()
    for name in ("init", "means_init", "weights_init"):
        if isinstance(parameters.get(name), list | tuple):
            return len(parameters[name])
    shared = {name: parameters[name] for name in ("backend", "random_state", "verbose")}
    k = gpucluster.AutoCluster(max_time=parameters.get("max_time"), **shared).fit(rows).n_clusters_
    say(f"This method needs a number of clusters. AutoCluster finds {k}; -k sets another.")
    return k
