"""Partitions of a neighbour graph at many resolutions, and of split-half resamples of it."""

import numpy as np

from gpucluster.autocluster.graph import Graph
from gpucluster.backend import Backend
from gpucluster.backend.threads import allowed_threads, map_jobs

THREADED_ROWS = 1500  # in a smaller graph, threads only contend for Python's lock


def resolutions_for(n_rows: int) -> np.ndarray:
    """Return resolutions from that of micro-clusters down to one at which hardly an edge is cut."""
    finest = np.floor(2 * np.log2(np.clip(n_rows / 20, 4, 64))) / 2
    return 2.0 ** np.r_[np.arange(finest, -2, -0.5), -2, -3, -4, -5, -6, -8, -10, -13]


def by_modularity(
    backend: Backend, graphs: list[Graph], n_pairs: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the ``(graphs, 1 + 2 n_pairs, R, n)`` groups of each whole graph and of its halves.

    Halves come in disjoint pairs, so what the two of a pair agree on is in the distribution, not in
    the draw.
    """
    n, jobs = len(graphs[0]), []
    for graph in graphs:
        firsts = rng.permuted(np.tile(np.arange(n) % 2 == 0, (n_pairs, 1)), axis=1)
        for members in None, *np.stack([firsts, ~firsts], axis=1).reshape(-1, n):
            jobs.append((graph, int(rng.integers(2**31)), members))
    resolutions, n_threads = resolutions_for(n), allowed_threads() if n >= THREADED_ROWS else 1
    found = map_jobs(
        lambda job: job[0].partitions(backend, resolutions, *job[1:]),
        jobs,
        [1] * len(jobs),
        n_threads,
    )
    return np.reshape(found, (len(graphs), -1, len(resolutions), n))
