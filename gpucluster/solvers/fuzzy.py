"""Fuzzy c-means (Bezdek 1981)."""

from gpucluster.backend.records import Centres
from gpucluster.backend.states import Descent
from gpucluster.data import Rows
from gpucluster.solvers.iteration import JudgedSteps, Run, Schedule, repeated
from gpucluster.solvers.lloyd import moved, moving


def fuzzy_cmeans(rows: Rows, centres: Centres, m: float, schedule: Schedule) -> Run[Centres]:
    """Move every centre to the mean of the rows weighted by u^m, until the models settle.

    Each model sees the rows that pass its mask and its cutoff. It is done when moving its centres
    lowers its objective by at most the share ``schedule.tol``, which trimmed rows cannot inflate
    as they would the variance.
    """
    start, rule = centres.map(rows.backend.upload), moving(rows, schedule.stopping())
    measure = repeated(rows, "fuzzy", m)
    steps = JudgedSteps(rows, Descent(start), schedule, (start.active.shape[1], None))
    while steps.running:
        steps.judge(rows.backend.move(steps.state, measure(steps.state.centres), rule))
    return moved(start, steps.run())
