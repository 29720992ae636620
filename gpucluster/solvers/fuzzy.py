"""Fuzzy c-means (Bezdek 1981)."""

from gpucluster.backend.records import Centres
from gpucluster.data import Rows
from gpucluster.solvers.iteration import Run, Schedule, repeated
from gpucluster.solvers.lloyd import move_centres, moving


def fuzzy_cmeans(rows: Rows, centres: Centres, m: float, schedule: Schedule) -> Run[Centres]:
    """Move every centre to the mean of the rows weighted by u^m, until the models settle.

    Each model sees the rows that pass its mask and its cutoff. It is done when moving its centres
    lowers its objective by at most the share ``schedule.tol``, which trimmed rows cannot inflate
    as they would the variance.
    """
    rule = moving(rows, schedule.stopping())
    return move_centres(rows, centres, repeated(rows, "fuzzy", m), rule, schedule)
