"""Expectation-maximisation for Gaussian mixtures."""

import math
from dataclasses import replace

import numpy as np

from gpucluster.backend.records import Centres
from gpucluster.backend.states import Mixtures, Progress
from gpucluster.backend.updates import TINY
from gpucluster.data import Rows
from gpucluster.solvers.covariance import CovarianceRule, CovarianceType
from gpucluster.solvers.iteration import JudgedSteps, Run, Schedule, repeated
from gpucluster.solvers.trace import Trace

WORKING_COPIES = 8  # of a population's covariances, at the peak of an EM step


def require_memory(
    rows: Rows, kind: CovarianceType, n_models: int, n_components: int, remedy: str
) -> None:
    """Refuse a population whose covariances do not fit in memory."""
    n_values = n_models * math.prod(kind.shape(n_components, rows.n_features))
    purpose = (
        f"EM on {n_models} mixture(s) of {n_components} {kind.name} covariances "
        f"in {rows.n_features} dimensions"
    )
    rows.backend.require(WORKING_COPIES * 8 * n_values, purpose, remedy)


def from_partition(rows: Rows, centres: Centres, rule: CovarianceRule) -> Mixtures:
    """Fit one component to the rows nearest each centre."""
    centres = centres.map(rows.backend.upload)
    moments = rows.assign(centres, rule.kind.scatter).moments
    return rows.backend.maximise(centres, moments, rule.smoothing)


def score(rows: Rows, mixtures: Mixtures) -> Progress:
    """Return the mixtures unchanged, with their own scores."""
    mixtures = mixtures.map(rows.backend.upload)
    sums = rows.gaussian(rows.backend.factor(mixtures), moments=False)
    weight = rows.xp.maximum(sums.weight, TINY)
    return Progress(mixtures, sums.log_likelihood / weight, sums.entropy / weight)


def em_step(rows: Rows, mixtures: Mixtures, rule: CovarianceRule) -> Progress:
    return em(rows, mixtures, rule, Schedule(1)).state


def em(
    rows: Rows,
    mixtures: Mixtures,
    rule: CovarianceRule,
    schedule: Schedule,
    trace: Trace | None = None,
) -> Run[Progress]:
    """Run EM until a step changes the mean log-likelihood by less than ``schedule.tol``."""
    backend, expect, stopping = rows.backend, repeated(rows, "gaussian"), schedule.stopping()
    start, shape = Progress(mixtures), (mixtures.weights.shape[1], rule.kind.scatter)
    n_models, last = len(mixtures), -np.inf if trace is None else trace.resumed_from
    if not schedule.max_iter or last > -np.inf:
        status = np.zeros((n_models, 2), np.int32)
        start = Progress(mixtures, np.full(n_models, last), np.zeros(n_models), status)
    steps = JudgedSteps(rows, start.map(backend.upload), schedule, shape)
    while steps.running:
        sums = expect(backend.factor(steps.state.mixtures, steps.state.status))
        after = backend.improve(steps.state, sums, rule.smoothing, stopping)
        if trace is not None:
            trace.add(after.log_likelihood)
        steps.judge(after)
    run = steps.run()
    return replace(run, state=replace(run.state, status=None))
