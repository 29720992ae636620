"""Gaussian mixtures at many sizes, and their components joined where no valley parts them."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from gpucluster.autocluster.candidates.centres import as_rows, centres_of
from gpucluster.autocluster.graph import Graph
from gpucluster.autocluster.labels import numbered
from gpucluster.backend import Backend
from gpucluster.backend.records import RowScores
from gpucluster.data.resolution import resolution_floor
from gpucluster.solvers.covariance import COVARIANCE_TYPES, CovarianceRule
from gpucluster.solvers.em import em, from_partition
from gpucluster.solvers.iteration import Schedule

ROWS_PER_COLUMN = {"tied": 8, "full": 25}  # that each type of covariance needs
MOST_COLUMNS = 12
ROWS_PER_COMPONENT = 8
N_CUTS = 6


def by_mixtures(backend: Backend, Z: np.ndarray, starts: np.ndarray, kind: str) -> RowScores:
    """Run EM from each partition that is coarse enough, on as many columns as the rows allow."""
    n, sizes = len(Z), starts.max(axis=1) + 1
    Z = Z[:, : np.clip(n // ROWS_PER_COLUMN[kind], 2, MOST_COLUMNS)]
    most = min(n / ROWS_PER_COMPONENT, 40 if Z.shape[1] <= 3 else 15)  # a shape takes many
    rows, starts = as_rows(backend, Z), starts[sizes <= max(most, sizes.min())]
    floor = resolution_floor(rows) + 1e-4 * rows.summary.variance
    rule = CovarianceRule.for_rows(rows, COVARIANCE_TYPES[kind], floor, shrinkage=1)
    run = em(rows, from_partition(rows, centres_of(starts, Z), rule), rule, Schedule(25, 2e-3))
    return rows.chunk.gaussian_rows(backend.factor(run.state.mixtures))


def by_valleys(graph: Graph, components: np.ndarray, log_density: np.ndarray) -> list[np.ndarray]:
    """Join the components of one mixture by persistence, as ToMATo does (Chazal et al.).

    Two components meet in a pass: the highest edge between them, at its lower end. Going down from
    the highest pass, an island joins a higher one unless its peak stands far enough above the pass.
    """
    components, targets = numbered(components), graph.arcs()[0]
    k, sizes = components.max() + 1, np.bincount(components)
    peaks = log_density[np.lexsort([log_density, components])][sizes.cumsum() - 1 - sizes // 4]
    passes, heights = (
        np.full((k, k), -np.inf),
        np.minimum(log_density[:, None], log_density[targets]),
    )
    np.maximum.at(passes, (components[:, None], components[targets]), heights)
    passes = np.minimum(passes, passes.T)  # a stray row's arcs lead only one way
    pairs = sorted(np.argwhere(np.triu(passes > -np.inf, 1)).tolist(), key=lambda at: -passes[*at])

    def islands(tolerance: float) -> tuple[np.ndarray, list[float]]:
        joined, summits, depths = DisjointSet(range(k)), peaks.copy(), []
        for i, j in pairs:
            a, b = joined[i], joined[j]
            if a != b and (depth := min(summits[a], summits[b]) - passes[i, j]) < tolerance:
                joined.merge(a, b)
                summits[[a, b]] = max(summits[a], summits[b])
                depths.append(depth)
        return np.array([joined[i] for i in range(k)])[components], depths

    coarsest, depths = islands(np.inf)
    tolerances = np.sort([depth for depth in depths if depth > 0])
    at_gaps = np.argsort(-np.diff(np.sqrt(tolerances), prepend=0))[:N_CUTS]
    return [coarsest, *(islands(tolerance)[0] for tolerance in tolerances[at_gaps])]
