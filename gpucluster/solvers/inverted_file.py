"""Approximate neighbours of all rows, through an inverted file whose lists k-means makes."""

import numpy as np

from gpucluster.backend import Backend
from gpucluster.backend.neighbours import Neighbours, Round, Search
from gpucluster.backend.records import Array, Block
from gpucluster.data import Chunk, ResidentRows
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import lloyd
from gpucluster.solvers.starts.seeding import kmeans_plus_plus

EXACT_ROWS = 8000  # up to which lists would save little
LISTS_PER_ROOT = 2  # of the number of rows
ROWS_PER_LIST = 24  # that k-means is trained on
N_STEPS = 4
N_PROBES = 8


def approximate_neighbours(
    backend: Backend, X: Array, k: int, rng: np.random.Generator, n_probes: int = N_PROBES
) -> Neighbours:
    """Find each row's `k` nearest others, among the rows of the lists that are nearest to it."""
    xp, (n, d) = backend.xp, X.shape
    if n <= EXACT_ROWS:
        return backend.nearest_rows(X, k)
    n_lists = int(LISTS_PER_ROOT * n**0.5)
    drawn = np.sort(rng.permutation(n)[: ROWS_PER_LIST * n_lists])
    chunk = Chunk(
        backend, Block(backend.take(X, backend.upload(drawn))), backend.upload(np.zeros(d))
    )
    training = ResidentRows(chunk, np.zeros(d, X.dtype))
    seeds = kmeans_plus_plus(training, np.array([n_lists]), rng)
    centres = lloyd(training, seeds, Schedule(N_STEPS), reseed=False).state.points[0]
    probes = backend.nearest_rows(centres.astype(X.dtype), n_probes, X).positions

    def by_list(rank: int) -> tuple[Array, np.ndarray]:
        lists = xp.ascontiguousarray(probes[:, rank])
        counts = backend.download(xp.bincount(lists, minlength=n_lists))
        return xp.argsort(lists, kind="stable").astype(np.int32), counts

    members, sizes = by_list(0)
    rounds = (Round.of(backend, *by_list(rank), sizes) for rank in range(n_probes))
    return backend.neighbours(Search(X, xp.arange(n, dtype=np.int32), X, members), rounds, k)
