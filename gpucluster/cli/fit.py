"""``gpucluster fit``: find the clusters of a table."""

import sys
from argparse import Namespace
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from scipy.sparse import issparse
from sklearn.pipeline import Pipeline

import gpucluster
from gpucluster.backend import select_backend
from gpucluster.cli.destinations import check_destinations
from gpucluster.cli.job import Job, collect, read_table
from gpucluster.cli.methods import (
    build_estimator,
    find_method,
    k_parameter,
    lacks_k,
    starts_from_points,
    takes_categories,
    with_alternative,
)
from gpucluster.cli.remote import connect, distribute
from gpucluster.cli.scaling import choose_scaler, scaled
from gpucluster.tables.categories import Wishes
from gpucluster.tables.columns import choose_columns
from gpucluster.tables.messages import Mistake, count, say
from gpucluster.tables.output import check_fits

MOST_LABELS_SAVED = 100_000
MIXED = {"categorical_features", "periods"}
SHARED = MIXED | {"backend", "random_state", "verbose", "max_time", "metric", "missing"}
PER_ROW_RESULTS = ("labels_", "outlier_mask_", "scatter_mask_")


def run(options: Namespace, scratch: Path) -> None:
    method = find_method(options.method)
    estimator = build_estimator(method, options, verbose=sys.stderr.isatty())
    check_destinations(options, estimator)
    if estimator.backend == "cupy":
        select_backend("cupy")  # a missing GPU is named before the table is read
    with connect(options.scheduler) as client:
        table = read_table(options, scratch)
        selection = choose_columns(table, options, _wishes(options, estimator))
        check_fits(options.output, table, selection)
        features = collect(table, selection, estimator, scratch)
        job = Job(options, table, selection, features, scratch)
        started = perf_counter()
        with job.naming_rows():
            model = _fit(estimator, job, client)
        seconds = perf_counter() - started
    model = with_alternative(model, options.alternative)
    # Within size limits, a row on a border may have a label that the model would not predict.
    labels = estimator.labels_ if hasattr(estimator, "prices_") else None
    if client is not None or len(features) > MOST_LABELS_SAVED:
        for name in PER_ROW_RESULTS:
            vars(estimator).pop(name, None)
    if options.model is not None:
        gpucluster.save(model, options.model)
        say(f"Saved the model to {options.model}.")
    job.deliver(model, seconds, labels)


def _wishes(options: Namespace, estimator: Any) -> Wishes:
    named = options.categorical or options.period
    # Starting centres have a value for each column of numbers.
    unasked = options.categories == "auto" and not named and starts_from_points(estimator)
    if takes_categories(estimator) and not unasked:
        return Wishes(options.categories, options.categorical, options.period)
    if options.categories == "use" or named:
        raise Mistake("--metric cosine takes plain numbers alone. Drop it, or name no other kind.")
    return Wishes()


def _fit(estimator: Any, job: Job, client: Any) -> Any:
    """Return the fitted model: the estimator, behind a scaler if there is one."""
    _require_rows(job)
    scaler, rows = _prepare(estimator, job, client)
    if lacks_k(estimator, job.options):
        estimator.set_params(**{str(k_parameter(estimator)): _find_k(estimator, rows)})
    estimator.fit(rows).set_params(verbose=False)
    unasked = job.options.k is None and job.options.alternative is None
    if estimator.n_clusters_ == 1 and unasked and k_parameter(estimator):
        say("The rows form one group. To divide them all the same, pass -k.")
    if job.selection.used != job.table.columns or not job.table.unnamed >= set(job.table.columns):
        names = job.table.entries(job.selection.used)
        (scaler or estimator).feature_names_in_ = np.array(names, object)
        if job.selection.is_mixed:
            estimator._name_columns(names)
    return estimator if scaler is None else Pipeline([("scale", scaler), ("cluster", estimator)])


def _prepare(estimator: Any, job: Job, client: Any) -> tuple[Any, Any]:
    """Return the scaler, if there is one, and the rows as the estimator is to get them."""
    X, choice = job.features.X, job.options.scale
    if issparse(X):
        if choice not in ("auto", "none") or client is not None:
            flag = "--scale" if client is None else "--scheduler"
            raise Mistake(f"{flag} would make the sparse rows of {job.table.name} dense. Drop it.")
        if not estimator.__sklearn_tags__().input_tags.sparse:
            raise Mistake(f"{job.table.name} is sparse. Use -m auto, kmeans or genetic-kmeans.")
        return None, X
    if job.selection.is_mixed:
        if choice != "auto":
            say("warning: --scale has no effect. The method scales a mixed table itself.")
        choice = "none"
        estimator.set_params(**_column_parameters(job))
    # A vector's entries share a unit, and scaling them would turn the rows' directions.
    has_vectors = not job.table.vectors.keys().isdisjoint(job.selection.used)
    if choice == "auto" and (has_vectors or getattr(estimator, "metric", None) == "cosine"):
        choice = "none"
    scaler = choose_scaler(choice, estimator, X)
    rows = scaled(X, scaler)
    return scaler, rows if client is None else distribute(client, rows)


def _column_parameters(job: Job) -> dict[str, Any]:
    """Tell the estimator, by position, what the columns of the stored rows are."""
    selection = job.selection
    at = {n: s.start for n, s in zip(selection.used, job.table.spans(selection.used), strict=True)}
    levels = {at[name]: column.levels.tolist() for name, column in selection.categories.items()}
    periods = {at[name]: period for name, period in selection.periods.items()}
    return {"categorical_features": levels, "periods": periods}


def _require_rows(job: Job) -> None:
    n_rows, k = len(job.features), job.options.k or 0
    if n_rows < max(2, k):
        remedy = "Lower -k." if k and n_rows > 1 else "Clustering needs at least two."
        if n_rows < job.selection.survey.n_rows:
            remedy += " For missing values, pass --missing use, or --exclude their columns."
        wanted = f" for {k:,} clusters" if k > 1 else ""
        raise Mistake(f"{job.table.name} has {count(n_rows, 'complete row')}{wanted}. {remedy}")


def _find_k(estimator: Any, rows: Any) -> int:
    """Return a number of clusters for a method that has to be told one."""
    parameters = estimator.get_params()
    for name in ("init", "means_init", "weights_init"):
        if isinstance(parameters.get(name), list | tuple):
            return len(parameters[name])
    finder: Any = gpucluster.AutoCluster()
    if any(isinstance(parameters.get(name), dict) for name in MIXED) and not takes_categories(
        finder
    ):
        finder = gpucluster.LatentClassMixture()
    shared = {name: parameters[name] for name in SHARED & parameters.keys() & vars(finder).keys()}
    k = finder.set_params(**shared).fit(rows).n_clusters_
    name = type(finder).__name__
    say(f"This method needs a number of clusters. {name} finds {k}; -k sets another.")
    return k
