"""Lloyd's k-means algorithm."""

import numpy as np

from gpucluster.backend.records import Array, Centres
from gpucluster.backend.states import Descent, Moving, Stopping
from gpucluster.backend.updates import mean_shifts
from gpucluster.data import Rows
from gpucluster.solvers.iteration import JudgedSteps, Run, Schedule, repeated
from gpucluster.solvers.reseeding import fused_reseeding, with_reseeding


def lloyd(rows: Rows, centres: Centres, schedule: Schedule, *, reseed: bool = True) -> Run[Centres]:
    """Move every centre to the mean of its rows until the models settle.

    A model is done when its centres' squared moves add up to at most ``schedule.tol`` times the
    columns' mean variance, or when none moves by more than rounding: its labels then repeat.
    With `reseed` an empty cluster takes over the worst-fitted row; without, it stays put.
    """
    scales = None if centres.ranges is None else _mean_variances(rows, centres.ranges)
    rule = moving(rows, schedule.stopping(rows.summary.variance.mean() if scales is None else 1))
    start = centres.map(rows.backend.upload)
    fused = fused_reseeding(rows, start.active.shape[1]) if reseed else None
    assign = fused or repeated(rows, "assign")
    steps = JudgedSteps(rows, Descent(start, None, scales), schedule, (start.active.shape[1], None))
    while steps.running:
        sums = assign(steps.state.centres)
        if reseed and not fused:
            sums = with_reseeding(rows, steps.state.centres, sums)
        steps.judge(rows.backend.move(steps.state, sums, rule))
    return moved(start, steps.run())


def _mean_variances(rows: Rows, ranges: Array) -> Array:
    """Return the columns' mean variance within each range of rows."""
    origins = rows.xp.zeros((len(ranges), 1, 1)) + rows.backend.upload(rows.offset)
    sums = rows.assign(Centres(origins, rows.xp.ones((len(ranges), 1), bool), ranges=ranges))
    shifts = mean_shifts(rows.xp, sums.moments)[:, 0]
    variances = sums.squares[:, 0] / sums.moments.counts[:, 0] - (shifts * shifts).sum(axis=1)
    return rows.xp.maximum(variances, 0) / rows.n_features


def moving(rows: Rows, stopping: Stopping) -> Moving:
    """Return the rule by which centres move among these rows."""
    offset, eps = rows.backend.upload(rows.offset.astype(np.float64)), np.finfo(rows.dtype).eps
    return Moving(stopping, offset, float(eps), rows.reading.spherical)


def moved(start: Centres, run: Run[Descent]) -> Run[Centres]:
    """Return where a run has left the centres, with the slots that were active at its start."""
    return Run(start.at(run.state.centres.points, start.active), run.n_iter, run.converged)
