"""A population of graph partitions, each of a random half of the rows, and how well they agree.

Halves come in disjoint pairs, so what the two of a pair agree on is in the distribution, not in
the draw.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Self

import numpy as np
from scipy.sparse import csr_array
from scipy.special import entr
from tqdm.auto import tqdm

from gpucluster.autocluster.graph import Graph
from gpucluster.autocluster.levels import levels_of, resolutions_for
from gpucluster.autocluster.likeness import label_counts, likeness
from gpucluster.backend.threads import allowed_threads, run_tasks
from gpucluster.solvers.clock import Clock

N_PAIRS = 8  # in a round
THREADED_ROWS = 1500  # in a smaller graph, threads only contend for Python's lock
MOST_ERROR = 0.02  # in agreement
OTHER_COUNT = 4 / 3  # the factor in the number of groups from which an answer is another
PLATEAU = 0.003  # in merit
DOUBTFUL, LIKELY, SURE = 0.1, 0.3, 0.75  # agreements
MARGIN = LIKELY / 2  # in agreement, by which groups must beat a surrogate's
MANY_DIMENSIONS = 8  # from which `chance_agreement` is only a worst case, that of a long cloud
MANY_GROUPS = 4  # with fewer, the luck of one boundary decides how a surrogate agrees
MEASURED_BAR = 0.2  # an agreement above a surrogate's that independent rows of a cloud do not reach


def entropy_of(sizes: np.ndarray) -> np.ndarray:
    return entr(sizes / sizes.sum(axis=-1, keepdims=True)).sum(axis=-1)


def chance_agreement(dimension: np.ndarray | float) -> np.ndarray:
    """Return the adjusted Rand index of two arbitrary tilings of a space of this dimension.

    Measured on Gaussians and boxes: 0.62 on a line, 0.49 in a plane, 0.23 in five dimensions.
    """
    return 0.8 * np.power(0.78, dimension)


@dataclass(frozen=True, eq=False)
class Halves:
    """P halves at R resolutions. Halves 2i and 2i + 1 are a pair."""

    graph: Graph
    resolutions: np.ndarray  # (R,), falling
    members: np.ndarray  # (P, n) bool
    labels: np.ndarray  # (R, P, n) int16: the group of every row, member or not
    surrogate: "Halves | None" = None
    """Those of like rows without groups. They measure chance at the finer resolutions."""

    @classmethod
    def draw(
        cls, graph: Graph, rng: np.random.Generator, clock: Clock, verbose: bool, n_rounds: int = 4
    ) -> Self:
        """Partition halves in rounds, until the best agreement is well measured or time is up."""
        drawn: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        n_threads = allowed_threads() if len(graph) >= THREADED_ROWS else 1

        def work(task: tuple[int, np.ndarray, int]) -> None:
            position, members, seed = task
            if position < 2 or not clock.expired:
                drawn[position] = members, levels_of(graph, members, seed)
                bar.update()

        with tqdm(unit=" halves", disable=not verbose) as bar:
            for start in range(0, 2 * N_PAIRS * n_rounds, 2 * N_PAIRS):
                firsts = rng.permuted(np.tile(np.arange(len(graph)) % 2 == 0, (N_PAIRS, 1)), axis=1)
                members = np.stack([firsts, ~firsts], axis=1).reshape(2 * N_PAIRS, -1)
                seeds = rng.integers(1, 2**31, len(members)).tolist()
                run_tasks(work, zip(count(start), members, seeds), n_threads)
                halves = cls._of(graph, [drawn[p] for p in sorted(drawn) if p ^ 1 in drawn])
                if clock.expired or halves._error <= MOST_ERROR:
                    break
        return halves

    @classmethod
    def _of(cls, graph: Graph, drawn: list[tuple[np.ndarray, np.ndarray]]) -> Self:
        members, levels = zip(*drawn, strict=True)
        labels = np.stack(levels, axis=1)
        counts = labels.max(axis=2)
        n_levels = (counts != counts[-1]).any(axis=1).sum() + 3  # the rest repeat
        return cls(
            graph, resolutions_for(len(graph))[:n_levels], np.array(members), labels[:n_levels]
        )

    @cached_property
    def entropies(self) -> np.ndarray:
        """The mean entropy of each resolution's partitions."""
        return np.array(
            [entropy_of(label_counts(at, int(at.max()) + 1)).mean() for at in self.labels]
        )

    @property
    def agreements(self) -> np.ndarray:
        """How well pairs agree at each resolution: 0 is chance, and 1 is exactly."""
        return self._of_pairs.mean(axis=1)

    @property
    def merits(self) -> np.ndarray:
        """Each resolution's agreement, times a credit for detail, without which two groups win.

        In many dimensions the credit is the share of pairs of rows that are told apart. In few,
        where tiles can agree by luck, it is nearer that share's root. If the halves agree clearly
        at any resolution, the others get -1, so that a small, firm group is not lost to tiles.
        """
        clear = self.agreements >= self._bars
        counted = clear if clear.any() else self.entropies > 0
        return np.where(counted, self.agreements * self._credits, -1)

    @property
    def best(self) -> int:
        """The position of the resolution of most merit; the middle one of a plateau."""
        (level,) = np.nonzero(self.merits >= self.merits.max() - PLATEAU)
        return int(level[len(level) // 2])

    @property
    def agreement(self) -> float:
        return float(self.agreements[self.best])

    @property
    def clear(self) -> bool:
        return bool(self.agreement >= self._bars[self.best])

    @property
    def may_be_overrated(self) -> bool:
        """Tell whether chance is only assumed, and tiles of a thin cloud could agree as well."""
        most = SURE if self._fine[self.best] else self._bars[self.best] + MARGIN
        return bool(self.surrogate is None and self.agreement < most)

    @property
    def may_be_underrated(self) -> bool:
        """Tell whether the evidence is weak, but could be clear if chance were measured."""
        likest = self._likenesses[self._fine].mean(axis=1).max(initial=0)
        weak = self.merit < LIKELY or not self.clear
        return bool(weak and self.graph.dimension >= MANY_DIMENSIONS and likest >= MEASURED_BAR)

    def beside(self, surrogate: Self) -> Self | None:
        """Return these halves with chance measured, if that shows many groups clearly.

        Merit that rises to the finest resolution shows only that rows have close fellows.
        """
        measured = replace(self, surrogate=surrogate)
        return measured if measured.clear and measured.best and self._fine[measured.best] else None

    @property
    def n_groups(self) -> float:
        """How many equal groups would have the entropy of the best resolution's."""
        return float(np.exp(self.entropies[self.best]))

    @property
    def merit(self) -> float:
        return float(self.merits[self.best])

    def recurrence(self, cells: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """Return how well each set of cells recurs, given as ``(S, K)`` bool and each row's cell.

        That is its Jaccard index with the likest group of a half at any resolution, averaged over
        the halves (Hennig). A set without rows gets 0.
        """
        sums, n_cells = csr_array(sets, dtype=np.float32), sets.shape[1]
        sizes = sums @ np.bincount(cells, minlength=n_cells).astype(np.float32)
        best = np.empty((len(self.members), len(sets)))

        def work(half: int) -> None:
            counts = self.labels[:, half].max(axis=1).astype(int) + 1
            groups = self.labels[:, half] + (counts.cumsum() - counts)[:, None]  # in one sequence
            table = label_counts((groups + cells * counts.sum()).ravel(), n_cells * counts.sum())
            table = table.reshape(n_cells, -1).astype(np.float32)
            shared = sums @ table
            unions = sizes[:, None] + table.sum(axis=0) - shared
            best[half] = (shared / np.maximum(unions, 1)).max(axis=1)

        run_tasks(work, range(len(best)), allowed_threads())
        return best.mean(axis=0)

    @cached_property
    def _likenesses(self) -> np.ndarray:
        rounds = np.split(self.labels, range(2 * N_PAIRS, len(self.members), 2 * N_PAIRS), axis=1)
        return np.hstack([[likeness(at[::2], at[1::2]) for at in labels] for labels in rounds])

    @cached_property
    def _of_pairs(self) -> np.ndarray:
        # However many dimensions there are, 2^b tiles of an elongated cloud use about 1 + b.
        chance = chance_agreement(np.minimum(self.graph.dimension, 1 + self.entropies / np.log(2)))
        if other := self.surrogate:  # its best, with at least half as many groups
            least = np.minimum(self.entropies - np.log(2), other.entropies[0])[:, None]
            best = (other._likenesses.mean(axis=1) * (other.entropies >= least)).max(axis=1)
            chance = np.where(self._fine, np.minimum(best, SURE), chance)
        return (self._likenesses - chance[:, None]) / (1 - chance[:, None])

    @property
    def _fine(self) -> np.ndarray:
        return self.entropies >= np.log(MANY_GROUPS)

    @property
    def _bars(self) -> np.ndarray:
        """Agreements that structureless rows do not reach: 0.45 in a plane, 0.3 in many."""
        assumed = LIKELY * (1 + chance_agreement(self.graph.dimension))
        return np.where(self._fine & (self.surrogate is not None), MEASURED_BAR, assumed)

    @property
    def _credits(self) -> np.ndarray:
        return (1 - np.exp(-self.entropies)) ** (1 - chance_agreement(self.graph.dimension))

    @property
    def _error(self) -> float:
        """The largest standard error of the best agreement, and of any that might overtake it."""
        errors = self._of_pairs.std(axis=1) / np.sqrt(len(self.members) / 2)
        hopes = self.agreements + errors
        unlike = abs(self.entropies - self.entropies[self.best]) > np.log(OTHER_COUNT)
        rivals = unlike & (hopes * self._credits >= self.merit)
        rivals[self.best] = True
        return float(errors[rivals & (hopes >= DOUBTFUL)].max(initial=0))
