"""Choose an answer and its alternatives from scored candidates.

The softmax of the scores is a belief about which candidate is right. The best-scored one may be a
fluke, so the choice is the partition closest to the believed ones, as in minimum Bayes risk.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import pdist
from scipy.special import entr

from gpucluster.autocluster.candidates.graph import resolutions_for
from gpucluster.autocluster.graph import symmetric
from gpucluster.autocluster.labels import LEAST_ROWS, intersection, majority, numbered
from gpucluster.autocluster.modularity import ladder
from gpucluster.autocluster.population import Population
from gpucluster.autocluster.sample import Sample
from gpucluster.autocluster.tree import cut_tree
from gpucluster.backend import Backend

N_PARENTS = 32
LEAST_SHARE = 0.05  # of its weight, that an arc keeps if no parent keeps it
ALIKE = 0.9  # the adjusted Rand index from which a partition is no alternative to another
N_RESIZED = 3
CREDIT = 0.3  # the power of the entropy; without it, answers mostly err towards too few groups
SIZED_POWER, SIZE_PULL = 0.4, 3
DOUBT = 0.7  # the power of the belief that alternatives are chosen by, as they are for its mistakes


class Choice(NamedTuple):
    labels: np.ndarray
    family: str
    gain: float = 0.0  # in the expected worth of the best of the partitions chosen so far


@dataclass(frozen=True, eq=False)
class Selection:
    backend: Backend
    sample: Sample
    population: Population
    likeness: np.ndarray  # (C, C) adjusted Rand indices
    belief: np.ndarray  # (C,), which adds up to 1

    def expected_rand(self, labels: np.ndarray) -> np.ndarray:
        """Return the adjusted Rand index that each of ``(P, n)`` partitions is believed to have."""
        return self._to_candidates(labels) @ self.belief

    def answer(self, rng: np.random.Generator) -> Choice:
        """Return the consensus of the candidates about the most central one."""
        children = self._children(self._central, int(rng.integers(2**31)))
        best = self._best(children, self._to_candidates(children))
        return Choice(
            self._without_strays(children[best]), str(self.population.families[self._central])
        )

    def of_size(self, size: int) -> Choice:
        """Return the best partition of this size: a candidate, or a consensus that is cut to it."""
        labels, likeness = self.population.labels, np.maximum(self.likeness, 0)
        off = abs(np.log((labels.max(axis=1) + 1) / size))
        # The size now says much of what the score had to guess.
        belief = self.belief**SIZED_POWER * np.exp(-SIZE_PULL * (off - off.min()))
        central = np.argsort(-(likeness @ belief) * np.exp(-off), kind="stable")[:N_RESIZED]
        starts = dict.fromkeys([*central, self._central])
        resized = {at: self._resized(at, size, belief) for at in starts}
        sized = [
            (at, each)
            for at, each in (*enumerate(labels), *resized.items())
            if each.max() + 1 == size
        ]
        if not sized:  # too few distinct rows
            return Choice(resized[central[0]], "centres")
        at, best = sized[
            (self._to_candidates(np.array([each for _, each in sized])) @ belief).argmax()
        ]
        return Choice(best, str(self.population.families[at]))

    def alternatives(self, answer: np.ndarray, count: int, most_groups: int) -> list[Choice]:
        """Add candidates in turn: the one that raises the expected worth of the best the most."""
        found: list[Choice] = []
        # Squared again: a partition that is believed exactly is a better offer than a vague level.
        labels, worths = self.population.labels, _worth(self.likeness) ** 2
        belief = self.belief**DOUBT / (self.belief**DOUBT).sum()
        (likeness,) = self._to_candidates(answer[None])
        best, free = _worth(likeness) ** 2, (likeness < ALIKE) & (labels.max(axis=1) < most_groups)
        while len(found) < count and free.any():
            gains = np.maximum(worths - best, 0) @ belief
            at = int(np.where(free, gains, -1).argmax())
            found.append(Choice(labels[at], str(self.population.families[at]), float(gains[at])))
            best, free = np.maximum(best, worths[at]), free & (self.likeness[at] < ALIKE)
        return found

    def _children(self, central: int, seed: int) -> np.ndarray:
        """Partition the graph again, with each arc weighted by the parents that keep it.

        That is ensemble clustering for graphs (Poulin and Théberge). The central candidate comes
        last, for a shape that modularity cannot give.
        """
        labels, (targets, weights) = self.population.labels, self.population.graph.arcs()
        says = self.belief * _worth(self.likeness[central])
        parents = np.argsort(-says, kind="stable")[:N_PARENTS]
        by_row = np.ascontiguousarray(labels[parents].T)
        kept = (by_row[targets] == by_row[:, None]) @ np.float32(
            says[parents] / says[parents].sum()
        )
        edges, size = symmetric(targets, weights * (LEAST_SHARE + kept)), labels[central].max() + 1
        resolutions = resolutions_for(len(by_row))
        micro, levels = ladder(self.backend, edges, resolutions[resolutions < max(size, 5)], seed)
        return np.vstack([levels[:, micro], labels[central]])

    def _resized(self, at: int, size: int, belief: np.ndarray) -> np.ndarray:
        """Join or split a candidate's groups, where the believed candidates most agree on it.

        That is evidence accumulation (Fred and Jain), over pieces of micro-clusters.
        """
        labels, parents = self.population.labels, np.argsort(-belief, kind="stable")[:N_PARENTS]
        pieces = intersection(labels[at], self.population.micro)
        votes = np.column_stack([majority(pieces, labels[each]) for each in (at, *parents)])
        distances = pdist(votes, "hamming", w=np.r_[belief.sum(), belief[parents]])
        return numbered(cut_tree(linkage(distances, "average"), size)[pieces])

    def _without_strays(self, labels: np.ndarray) -> np.ndarray:
        """Dissolve a group that is a row or two, or is background, into the nearest others."""
        X, sizes = self.sample.X, np.bincount(labels)
        stray = (sizes < LEAST_ROWS) | (2 * np.bincount(labels, self.sample.background) > sizes)
        stray = stray[labels]
        if stray.any() and len(np.unique(labels[~stray])) > 1:
            labels = labels.copy()
            labels[stray] = labels[~stray][
                self.backend.nearest_rows(X[~stray], 1, X[stray]).positions[:, 0]
            ]
        return numbered(labels)

    def halves_for(self, labels: np.ndarray) -> np.ndarray:
        """Return the split-half resamples of the graph in which a partition recurs best."""
        halves, pairs = self.population.halves, self.population.pairs
        return max(
            halves, key=lambda each: pairs.adjusted_rand(labels[None], np.vstack(each[:2])).max()
        )

    @cached_property
    def _central(self) -> int:
        return self._best(self.population.labels, self.likeness)

    def _best(self, partitions: np.ndarray, likeness: np.ndarray) -> int:
        """Return the partition of most expected worth, with a credit for what it tells."""
        entropies = [entr(np.bincount(each) / len(each)).sum() for each in partitions]
        return int((_worth(likeness) @ self.belief * np.power(entropies, CREDIT)).argmax())

    def _to_candidates(self, labels: np.ndarray) -> np.ndarray:
        return self.population.pairs.adjusted_rand(labels, self.population.labels)


def _worth(adjusted_rand: np.ndarray) -> np.ndarray:
    """Square the index. Coarse partitions are all somewhat alike, and would otherwise win."""
    return np.maximum(adjusted_rand, 0) ** 2
