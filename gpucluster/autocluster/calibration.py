"""How far a partition can be trusted: its groups' stability, its confidence, and its limits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpucluster.autocluster.components import Components
from gpucluster.autocluster.labels import group_sums, in_one_sequence, majority
from gpucluster.autocluster.sample import Sample
from gpucluster.autocluster.tree import node_sums
from gpucluster.backend import Backend

TEMPERATURES = 2 ** np.arange(0, 9.5, 0.5)
PROBE_ROWS = 500
LEAST_MARGIN = np.log(16)
LEAST_FOR_QUARTILES = 8  # rows
FENCE = 3  # interquartile ranges above the upper quartile: Tukey's "far out"


@dataclass(frozen=True, eq=False)
class Calibration:
    """A cost is minus a log density, as `Components.log_joint` gives it."""

    backend: Backend
    components: Components
    sample: Sample
    halves: np.ndarray  # (halves, R, n): its groups in split-half resamples

    def stability(self, tree: np.ndarray) -> np.ndarray:
        """Return how well each node recurs.

        That is its Jaccard index with the likest group of a half at any resolution, averaged over
        the halves (Hennig). An island is too small for the halves, and is as stable as it is apart.
        """
        shared = node_sums(tree, self._table)
        jaccard = shared / np.maximum(shared[:, -1:] + shared[-1] - shared, 1)
        best = np.maximum.reduceat(jaccard[:, :-1], self._half_groups[1], axis=1).mean(axis=1)
        best[: len(tree) + 1] = np.maximum(best[: len(tree) + 1], self.components.isolation)
        return best.astype(np.float64)

    def temperature(self, groups: np.ndarray) -> float:
        """Return the least temperature at which no more rows are expected to stay than halves keep.

        A mixture in many columns is sure of every row, as it takes the columns to be independent.
        """
        labels, densities = groups[self._likeliest], group_sums(groups, self._probe_densities)
        kept = np.median([_share_kept(labels, levels) for levels in self.halves])
        logs = np.log(densities / densities.max(axis=0) + 1e-300)
        for temperature in TEMPERATURES:
            if (1 / np.exp(logs / temperature).sum(axis=0)).mean() <= kept + 0.01:
                break
        return float(temperature)

    def fences(self, groups: np.ndarray) -> np.ndarray:
        """Return for each group the cost beyond which a row is far out among its rows.

        A group with too few rows in the sample gets the median margin over its lowest cost.
        """
        inside = ~self.sample.background
        labels, lowest = groups[self._likeliest[inside]], np.full(groups.max() + 1, np.inf)
        if len(labels) < LEAST_FOR_QUARTILES:
            return lowest
        np.minimum.at(lowest, groups, -self._log_peaks)
        costs, enough = (
            self._costs[inside] - lowest[labels],
            np.bincount(labels) >= LEAST_FOR_QUARTILES,
        )
        own = _far_out(costs, labels)[enough] if enough.any() else _far_out(costs, 0 * labels)
        margins = np.full(len(lowest), np.median(own))
        margins[np.flatnonzero(enough)] = own[: enough.sum()]
        return lowest + margins

    @cached_property
    def _log_peaks(self) -> np.ndarray:
        return self.components.spheres().log_norms[0]

    @cached_property
    def _scores(self) -> tuple[np.ndarray, np.ndarray]:
        return self.components.scores(self.backend, self.sample.X)

    @property
    def _likeliest(self) -> np.ndarray:
        return self._scores[0]

    @cached_property
    def _probe_densities(self) -> np.ndarray:
        joint = self.components.log_joint(
            self.backend, self.sample.X[:: 1 + len(self.sample.X) // PROBE_ROWS].copy()
        )
        return np.exp((joint - joint.max(axis=0)).astype(np.float64))

    @cached_property
    def _costs(self) -> np.ndarray:
        """The rows' costs as new rows would have them: a mean is nearer to the m rows that made it.

        Without one of them, its squared distance from that row is (m / (m - 1))^2 times as large.
        """
        likeliest, costs = self._scores
        m = np.maximum(np.bincount(likeliest)[likeliest], 2)
        growth = ((m / (m - 1)) ** 2 - 1) * ~self.components.islands[likeliest]
        return costs + growth * np.maximum(costs + self._log_peaks[likeliest], 0)

    @cached_property
    def _half_groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The groups of every half at every level that differs, and each half's first."""
        levels = [each[np.diff(each.max(axis=1), prepend=-1) != 0] for each in self.halves]
        labels, firsts = in_one_sequence(np.vstack([*levels, np.zeros_like(levels[0][0])]))
        return labels, firsts[np.cumsum([0, *map(len, levels[:-1])])]

    @cached_property
    def _table(self) -> np.ndarray:
        """The rows that each component shares with each of those groups, and last with all rows."""
        labels = self._half_groups[0]
        shape = len(self.components.weights), labels.max() + 1
        counts = np.bincount(
            (self._likeliest * shape[1] + labels).ravel(), minlength=np.prod(shape)
        )
        return counts.reshape(shape).astype(np.float32)


def _share_kept(labels: np.ndarray, levels: np.ndarray) -> float:
    """Return the share of rows that stay, at a half's coarsest level with more groups."""
    level = levels[max(0, (levels.max(axis=1) >= len(np.unique(labels))).sum() - 1)]
    return float((majority(level, labels)[level] == labels).mean())


def _far_out(costs: np.ndarray, labels: np.ndarray) -> np.ndarray:
    sizes, ordered = np.bincount(labels), costs[np.lexsort([costs, labels])]
    low, high = (
        ordered[np.minimum(sizes.cumsum() - sizes + q * sizes // 4, len(costs) - 1)] for q in (1, 3)
    )
    return high + np.maximum(FENCE * (high - low), LEAST_MARGIN)
