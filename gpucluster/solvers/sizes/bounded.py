"""K-means within size limits: steps with prices, and then steps with an exact assignment."""

import operator
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from gpucluster.backend.memory import Memory
from gpucluster.backend.missing.sums import ObservedSums, cell_counts, completed
from gpucluster.backend.records import AssignSums, Centres
from gpucluster.backend.states import Descent, Stopping
from gpucluster.data import Chunk, Rows
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import moving
from gpucluster.solvers.sizes.clusters import Clusters
from gpucluster.solvers.sizes.prices import FINE, Limits, Pricing, cheapest, priced_lloyd
from gpucluster.solvers.sizes.relocation import spread_by_size
from gpucluster.solvers.sizes.transport import transport

BYTES_PER_EDGE = 64


@dataclass(frozen=True, eq=False)
class Bounded:
    """One model, on the host."""

    points: np.ndarray  # (K, d)
    prices: np.ndarray  # (K,)
    labels: np.ndarray  # (n,)
    sums: AssignSums  # of those clusters, about those points
    n_iter: int
    converged: bool


def bounded_kmeans(
    rows: Rows, sample: Rows, starts: Centres, limits: Limits, schedule: Schedule
) -> Bounded:
    """Take priced steps on `sample` from each start, and finish the best on all `rows`.

    The exact steps end when moving the centres would gain at most ``schedule.tol`` of the sum of
    squares. After a true sample, the centres stay where it put them.
    """
    backend, K = rows.backend, starts.points.shape[1]
    remedy = "Divide the rows into fewer clusters first, and then each of those."
    Memory().require(BYTES_PER_EDGE * K**2, f"Limiting the sizes of {K:,} clusters", remedy)
    starts, pricing = spread_by_size(sample, starts, limits, schedule.tol), Pricing(sample, limits)
    run = priced_lloyd(pricing, starts.points, schedule)
    best = int(run.state.costs.argmin())
    model, n_iter = run.state[best : best + 1].map(backend.download), int(run.n_iter[best])
    pricing = pricing if sample is rows else Pricing(rows, limits)
    points, prices = model.points[0], model.prices[0]
    rule, everything = moving(rows, Stopping(1, 0.0)), np.ones((1, K), bool)
    while True:
        points = points.astype(rows.dtype).astype(np.float64)
        model = replace(model, points=points[None], prices=prices[None]).map(backend.upload)
        model = pricing.settle(model, FINE)
        prices = backend.download(model.prices)[0].copy()
        clusters = Clusters(rows, np.asarray(rows.collect(cheapest(points, prices), host=True)), K)
        transport(clusters, points, prices, limits)
        sums = _sums(clusters, points)
        before = Descent(Centres(points[None], everything).map(backend.upload))
        after = backend.move(before, sums, rule).map(backend.download)
        moved, sums = after.centres.points[0], sums.map(backend.download)
        gain = (cell_counts(sums)[0] * (moved - points) ** 2).sum()
        settled = after.converged[0] or gain <= (schedule.tol or 0) * sums.squares.sum()
        converged = settled or sample.n_rows < rows.n_rows
        if converged or n_iter >= schedule.max_iter:
            return Bounded(points, prices, clusters.labels(), sums, n_iter, converged)
        points, n_iter = moved, n_iter + 1
        if schedule.on_step is not None:
            schedule.on_step()


def _sums(clusters: Clusters, points: np.ndarray) -> AssignSums:
    """Return the sums of the clusters, none of which is empty, as those of one model."""
    rows = clusters.rows
    found = clusters.each(partial(_about_own_centre, points), range(len(points)))
    parts = [reduce(operator.add, runs) for runs in found.values()]
    if rows.has_missing:  # complete rows then count their values too
        nothing = next(part for part in parts if isinstance(part, ObservedSums))
        parts = [nothing.map(rows.xp.zeros_like) + part for part in parts]
    sums = parts[0].map(lambda *arrays: rows.xp.concatenate(arrays, axis=1), *parts[1:])
    return completed(rows.xp, sums, rows.backend.upload(points[None])) if rows.has_missing else sums


def _about_own_centre(points: np.ndarray, cluster: int, chunk: Chunk) -> AssignSums:
    return chunk.assign(Centres(points[None, None, cluster], np.ones((1, 1), bool)))
