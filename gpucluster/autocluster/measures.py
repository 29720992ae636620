"""What can be said of each candidate without knowing the classes. Every measure has shape (C,)."""

import numpy as np
from scipy.special import entr

from gpucluster.autocluster.graph import local_dimension
from gpucluster.autocluster.labels import group_means, group_sums, in_one_sequence
from gpucluster.autocluster.population import Population

Measures = dict[str, np.ndarray]
PROBE_ROWS = 500
DENSITY_DIMENSIONS = 5  # more would only magnify the noise in a density


class Groups:
    """The G groups of all candidates, in one sequence."""

    def __init__(self, population: np.ndarray) -> None:
        self.labels, self.firsts = in_one_sequence(population)
        self.sizes = np.bincount(self.labels.ravel())
        self.shares = self.sizes / population.shape[1]
        self.counts = np.diff(self.firsts, append=len(self.sizes))
        self.entropy = self.total(entr(self.shares))

    def sums(self, by_row: np.ndarray) -> np.ndarray:
        """Add up ``(n, C)`` values over each group's rows."""
        return np.bincount(self.labels.T.ravel(), by_row.ravel())

    def total(self, by_group: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_group, self.firsts)

    def mean(self, by_group: np.ndarray) -> np.ndarray:
        """Average over each candidate's rows."""
        return self.total(by_group * self.shares)

    def least(self, by_group: np.ndarray) -> np.ndarray:
        return np.minimum.reduceat(by_group, self.firsts)


def measure(population: Population, likeness: np.ndarray) -> Measures:
    """Measure the candidates, given their ``(C, C)`` adjusted Rand indices with one another."""
    groups = Groups(population.labels)
    return (
        of_sizes(groups)
        | of_halves(population)
        | of_peers(likeness, population.families)
        | of_borders(population, groups)
        | of_means(population.views[0].coordinates, groups)
    )


def of_sizes(groups: Groups) -> Measures:
    return {
        "entropy": groups.entropy,
        "log_count": np.log(groups.counts),
        "evenness": groups.entropy / np.log(groups.counts),
        "largest": -groups.least(-groups.shares),
        "detail": 1 - groups.mean(groups.shares),  # the share of pairs of rows that it tells apart
    }


def of_halves(population: Population) -> Measures:
    """Split-half stability (Dudoit and Fridlyand), at the resolution likest to a candidate."""
    pairs, halves = population.pairs, population.halves
    to_halves = pairs.adjusted_rand(population.labels, halves.reshape(-1, halves.shape[-1]))
    to_halves = to_halves.reshape(-1, *halves.shape[:-1]).mean(axis=2)  # (C, graphs, R)
    within_pairs = np.array(
        [
            np.mean(
                [pairs.adjusted_rand(*two).diagonal() for two in zip(h[::2], h[1::2], strict=True)],
                axis=0,
            )
            for h in halves
        ]
    )
    recurrence = to_halves.max(axis=2)
    stability = within_pairs[np.arange(len(halves)), to_halves.argmax(axis=2)]
    return {
        "recurrence": recurrence.mean(axis=1),
        "stability": (recurrence * stability).mean(axis=1),
        "best_stability": (recurrence * stability).max(axis=1),
        "typicality": to_halves.mean(axis=(1, 2)),
    }


def of_peers(likeness: np.ndarray, families: np.ndarray) -> Measures:
    """Agreement with the other candidates: all, the closest, and those of k-means and Ward."""
    others = np.maximum(likeness - np.eye(len(likeness)), 0)
    return {
        "agreement": others.mean(axis=1),
        "support": (others**8).mean(axis=1) ** (1 / 8),
        "centres_support": np.sort(others * (families == "centres"), axis=1)[:, -3:].mean(axis=1),
    }


def of_borders(population: Population, groups: Groups) -> Measures:
    """How many arcs leave the groups, and how far the density falls where they do."""
    by_row, cuts, depths = np.ascontiguousarray(population.labels.T), [], []
    for view in population.views[:2]:
        targets, weights = view.graph.arcs()
        leaving = np.zeros(by_row.shape, np.float32)
        for rank, weight in enumerate((weights[0] / weights[0].sum()).astype(np.float32)):
            leaving += (by_row[targets[:, rank]] != by_row) * weight
        radii = np.log(view.near.squares[:, :10].mean(axis=1) + 1e-12) / 2
        radii = (radii + radii[targets[:, :5]].sum(axis=1)) / (1 + targets[:, :5].shape[1])
        log_density = -radii[:, None] * min(local_dimension(view.near.squares), DENSITY_DIMENSIONS)
        inside = group_sums(groups.labels, log_density)[:, 0] / groups.sizes
        cut = groups.sums(leaving)
        # A group that no arc leaves counts as lying in a deep valley.
        at_border = (groups.sums(leaving * log_density) + 0.3 * (inside - 2)) / (cut + 0.3)
        cuts.append(cut / groups.sizes / (1 - groups.shares))
        depths.append(np.clip(inside - at_border, -1, 2))
    cut, depth = np.mean(cuts, axis=0), np.mean(depths, axis=0)
    return {
        "worst_cut": np.sqrt(-groups.least(-cut)),
        "leaky_groups": np.log1p(groups.total(np.sqrt(cut))),
        "clean_entropy": groups.total(entr(groups.shares) * np.exp(-cut / 0.005)),
        "valley": groups.mean(depth),
        "least_valley": groups.least(depth),
    }


def of_means(coordinates: np.ndarray, groups: Groups) -> Measures:
    """How well the groups' means, and one covariance for all, account for the rows."""
    Z = coordinates.astype(np.float64)
    (n, d), means, total = Z.shape, group_means(groups.labels, Z), Z.T @ Z / len(Z)
    roots = np.split(means * np.sqrt(groups.shares)[:, None], groups.firsts[1:])
    between = np.array([root.T @ root for root in roots])
    freedom = np.maximum(n - groups.counts, 1)[:, None, None]
    within = (n * (total - between) + 2 * total) / (freedom + 2)
    ridge = 1e-3 * total.trace() / d * np.eye(d)
    # The gain in classification log-likelihood, for each row.
    gain = (np.linalg.slogdet(total + ridge)[1] - np.linalg.slogdet(within + ridge)[1]) / 2
    gain -= groups.entropy

    probes = np.linspace(0, n - 1, min(n, PROBE_ROWS)).astype(int)
    squares = (
        means.astype(np.float32) @ (-2 * coordinates[probes].T)
        + (means**2).astype(np.float32).sum(axis=1)[:, None]
    )
    at_own = groups.labels[:, probes], np.arange(len(probes))
    own, squares[at_own] = squares[at_own], np.inf
    margins = np.array([part.min(axis=0) for part in np.split(squares, groups.firsts[1:])]) - own
    margins /= abs(margins).mean(axis=1, keepdims=True) + 1e-30
    return {
        "explained": between.trace(axis1=1, axis2=2) / total.trace(),
        "likelihood": np.arcsinh(gain - (groups.counts - 1) * (d + 1) / n),  # less AIC's penalty
        "likelihood_share": gain / (abs(gain).max() + 0.3),
        "convexity": (margins > 0).mean(axis=1),
        "crowding": np.log(np.exp(-((margins / 0.3) ** 2)).mean(axis=1) + 0.01),
    }
