"""A population of graph partitions, each of a random half of the rows, and how well they agree.

Halves come in disjoint pairs, so what the two of a pair agree on is in the distribution, not in
the draw. Each half is partitioned at every resolution, and its rows vote for the others' groups.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array
from scipy.special import entr
from tqdm.auto import tqdm

from gpucluster.backend.simd.threads import allowed_threads, run_tasks
from gpucluster.grouping.graph import Graph, symmetric
from gpucluster.grouping.modularity import ladder
from gpucluster.solvers.clock import Clock

N_PAIRS = 8
N_VOTERS = 8
ROWS_PER_RESOLUTION = 160  # past a resolution of 32, which gives groups of about 30 rows
COARSEST = -13  # power of two, at which hardly an edge is cut
PLATEAU = 0.005  # in merit
DETAIL = 0.25
"""A partition's merit is its stability times this power of its entropy. With none, two or three
coarse groups nearly always win."""


def merit(stability: np.ndarray | float, entropy: np.ndarray | float) -> np.ndarray:
    return np.asarray(stability * entropy**DETAIL)


def entropy_of(sizes: np.ndarray) -> float:
    return float(entr(sizes / sizes.sum()).sum())


def chance_agreement(dimension: np.ndarray) -> np.ndarray:
    """Return the adjusted Rand index of two arbitrary tilings of a space of this dimension.

    Measured on Gaussians and boxes: 0.62 on a line, 0.49 in a plane, 0.23 in five dimensions.
    """
    return 0.8 * 0.78**dimension


@dataclass(frozen=True, eq=False)
class Halves:
    """P halves at R resolutions. Halves 2i and 2i + 1 are a pair."""

    graph: Graph
    resolutions: np.ndarray  # (R,), falling
    members: np.ndarray  # (P, n) bool
    labels: np.ndarray  # (R, P, n) int32: the group of every row, member or not

    @classmethod
    def draw(cls, graph: Graph, rng: np.random.Generator, clock: Clock, verbose: bool) -> Self:
        """Partition `N_PAIRS` pairs of halves, or as many as there is time for."""
        finest = np.log2(max(32, len(graph) / ROWS_PER_RESOLUTION)).round()
        resolutions = 2.0 ** np.arange(finest, COARSEST - 1, -1)
        firsts = rng.permuted(np.tile(np.arange(len(graph)) % 2 == 0, (N_PAIRS, 1)), axis=1)
        members = np.stack([firsts, ~firsts], axis=1).reshape(2 * N_PAIRS, -1)
        seeds = rng.integers(1, 2**31, len(members)).tolist()
        labels = np.empty((len(resolutions), *members.shape), np.int32)
        done = np.zeros(len(members), bool)

        def work(p: int) -> None:
            if p < 2 or not clock.expired:
                labels[:, p], done[p] = _levels(graph, members[p], resolutions, seeds[p]), True
                bar.update()

        with tqdm(total=len(members), unit=" halves", disable=not verbose) as bar:
            run_tasks(work, range(len(members)), allowed_threads())
        whole = done.reshape(-1, 2).all(axis=1).repeat(2)
        counts = labels[:, whole].max(axis=2)
        n_levels = min(len(counts), (counts != counts[-1]).any(axis=1).sum() + 3)  # the rest repeat
        return cls(graph, resolutions[:n_levels], members[whole], labels[:n_levels, whole])

    @cached_property
    def entropies(self) -> np.ndarray:
        """The mean entropy of each resolution's partitions."""
        return np.array([np.mean([entropy_of(np.bincount(p)) for p in at]) for at in self.labels])

    @cached_property
    def agreements(self) -> np.ndarray:
        """How well pairs agree at each resolution: 0 is chance, and 1 is exactly."""
        pairs = self.labels.reshape(len(self.labels), -1, 2, len(self.graph))
        rand = np.array([np.mean([_adjusted_rand(*pair) for pair in at]) for at in pairs])
        # However many dimensions there are, 2^b tiles of an elongated cloud use about 1 + b.
        chance = chance_agreement(np.minimum(self.graph.dimension, 1 + self.entropies / np.log(2)))
        return (rand - chance) / (1 - chance)

    @property
    def merits(self) -> np.ndarray:
        return np.where(self.entropies > 0, merit(self.agreements, self.entropies), -1)

    @property
    def best(self) -> int:
        """The position of the resolution of most merit; the middle one of a plateau."""
        (level,) = np.nonzero(self.merits >= self.merits.max() - PLATEAU)
        return int(level[len(level) // 2])

    @property
    def agreement(self) -> float:
        return float(self.agreements[self.best])

    @property
    def n_groups(self) -> float:
        """How many equal groups would have the entropy of the best resolution's."""
        return float(np.exp(self.entropies[self.best]))

    def recurrence(self, cells: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """Return how well each set of cells recurs, given as ``(S, K)`` bool and each row's cell.

        That is its Jaccard index with the likest group of a half at any resolution, averaged over
        the halves (Hennig). A set without rows gets 0.
        """
        sums, n_cells = csr_array(sets, dtype=np.float32), sets.shape[1]
        sizes = sums @ np.bincount(cells, minlength=n_cells).astype(np.float32)
        best = np.zeros((len(self.members), len(sets)))
        for levels in self.labels:
            for half, groups in enumerate(levels):
                table = _table(cells, groups, n_cells).astype(np.float32)
                shared = sums @ table
                unions = np.maximum(sizes[:, None] + table.sum(axis=0) - shared, 1)
                best[half] = np.maximum(best[half], (shared / unions).max(axis=1))
        return best.mean(axis=0)


def _levels(graph: Graph, members: np.ndarray, resolutions: np.ndarray, seed: int) -> np.ndarray:
    targets, weights = graph.arcs(members)
    targets = np.maximum(members.cumsum() - 1, 0)[targets]
    levels = ladder(symmetric(targets[members], weights[members]), resolutions, seed)
    voters, says = targets[:, :N_VOTERS], weights[:, :N_VOTERS]
    voted = [_vote(level[voters], says) for level in levels]
    return np.array(voted + voted[-1:] * (len(resolutions) - len(voted)))


def _vote(ballots: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each row's label of most weight."""
    winners = ballots[:, 0].copy()
    (split,) = (ballots != ballots[:, :1]).any(axis=1).nonzero()
    ballots = ballots[split]
    support = np.einsum("nij,nj->ni", ballots[:, :, None] == ballots[:, None], weights[split])
    winners[split] = ballots[np.arange(len(split)), support.argmax(axis=1)]
    return winners


def _table(a: np.ndarray, b: np.ndarray, n_a: int) -> np.ndarray:
    n_b = int(b.max()) + 1
    return np.bincount(a.astype(np.int64) * n_b + b, minlength=n_a * n_b).reshape(n_a, n_b)


def _adjusted_rand(a: np.ndarray, b: np.ndarray) -> float:
    """As scikit-learn's, without its checks, and 0 where both have one group."""
    table = _table(a, b, int(a.max()) + 1)
    both, in_a, in_b, in_all = (
        float((sizes * (sizes - 1)).sum())
        for sizes in (table, table.sum(1), table.sum(0), table.sum())
    )
    expected = in_a * in_b / in_all
    return (both - expected) / max((in_a + in_b) / 2 - expected, 1)
