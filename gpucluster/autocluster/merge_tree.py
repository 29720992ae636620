"""Join a mixture's components into a tree, by the evidence for the valleys between them."""

import numpy as np
from scipy.special import ndtr

from gpucluster.autocluster.valleys import Terrain, excess
from gpucluster.backend.records import Gaussians
from gpucluster.data import Rows
from gpucluster.solvers.criteria import Evidence, aic

SIGNIFICANCE = 0.1
CLEARANCE = 4 / 3  # the ratio of a score to the one below
CERTAIN = 4.5  # a score that chance does not reach
HEIGHT_SLACK = 1.5  # the factor by which a mixture may misjudge the density at its rows
LEAST_ROWS = 2.5  # three, allowing for the soft assignment
LEAST_SCORE = 2.5  # that any valley needs
FLAT_TOP = 3.5  # that the best needs in rows that may be flat, whose chance gaps score just over 3
PEAK_SHARE = 0.5  # of a component's rows, those that vouch for its height


def merge_tree(terrain: Terrain) -> np.ndarray:
    """Return a linkage in SciPy's format whose heights are the standard scores of valleys."""
    n_leaves = len(terrain.heights)
    passes, scores = _flood(terrain)
    pairs = terrain.pairs[passes]
    # Of the pairs with no valley at all, the light and the close join first.
    bulk = terrain.masses[pairs].min(axis=1) * terrain.separations[passes] ** 2
    nodes, tree = np.arange(n_leaves), np.empty((n_leaves - 1, 4))
    for step, merge in enumerate(np.lexsort([bulk, scores])):
        children = np.sort(nodes[pairs[merge]])
        members = np.isin(nodes, children)
        nodes[members] = n_leaves + step
        tree[step] = *children, scores[merge], members.sum()
    return tree


def _flood(terrain: Terrain) -> tuple[np.ndarray, np.ndarray]:
    """Lower the water, and return the valleys at which islands meet, with their scores."""
    islands = np.arange(len(terrain.heights))
    passes, scores = [], []
    for valley in np.lexsort([terrain.separations, -terrain.levels, terrain.blocked]):
        one, other = islands == islands[terrain.pairs[valley], None]
        if not (one & other).any():
            passes.append(valley)
            scores.append(_score(terrain, valley, (one, other)))
            islands[other] = islands[one][0]
    return np.array(passes), np.array(scores)


def _score(terrain: Terrain, valley: int, islands: tuple[np.ndarray, np.ndarray]) -> float:
    """Score a valley by itself, or by how far it lies below both islands.

    Sparse background between two groups has no valley against either, but is one. A stray row
    or two, as in any long tail, is no group.
    """
    if min((terrain.masses / terrain.grains) @ island for island in islands) < LEAST_ROWS:
        return 0.0
    prominence = min(_prominence(terrain, valley, island) for island in islands)
    return max(terrain.scores[valley], prominence)


def _prominence(terrain: Terrain, valley: int, island: np.ndarray) -> float:
    """Score how far the island's highest few components stand above the valley."""
    (members,) = island.nonzero()
    members = members[np.argsort(-terrain.heights[members])]
    masses, floor = PEAK_SHARE * terrain.masses[members], terrain.floors[valley]
    if terrain.scores[valley] < 1:  # no dip within the pair: its lower component is the valley
        lower = min(terrain.pairs[valley], key=terrain.heights.__getitem__)
        ratio = np.exp(terrain.levels[valley] - terrain.heights[lower])
        floor = max(floor, PEAK_SHARE * terrain.masses[lower] * ratio)
    # Volumes are masses over densities, in units that make the valley's density 1.
    depths = np.clip(terrain.heights[members] - terrain.levels[valley], -200, 200)
    volumes = HEIGHT_SLACK * masses * np.exp(-depths)
    grains = np.maximum.accumulate(terrain.grains[members])
    return float((excess(masses.cumsum(), volumes.cumsum(), floor, floor) / np.sqrt(grains)).max())


def is_flat(rows: Rows, mixture: Gaussians, n_parameters: int) -> bool:
    """Tell whether rows spread evenly over their bounding box have a lower AIC than the mixture.

    That is the reference of the gap statistic (Tibshirani, Walther and Hastie). Gaussians fit it
    badly, and put their seams at its chance gaps.
    """
    sums = rows.gaussian(mixture, moments=False).map(rows.backend.download)
    n, (least, most) = rows.summary.n_effective, rows.bounds()
    # No side is so short that a constant column would be likelier in the box.
    precisions = (mixture.whiteners[0] ** 2).reshape(*mixture.means.shape[1:], -1).sum(axis=2)
    sides = np.maximum(most - least, np.sqrt(2 * np.pi / precisions.max(axis=0)))
    box = Evidence(-np.log(sides).sum(), 0, 2 * rows.n_features, n)
    return aic(box) < aic(Evidence(sums.log_likelihood[0] / sums.weight[0], 0, n_parameters, n))


def count_certain(tree: np.ndarray) -> int:
    """Return the number of groups that valleys beyond doubt divide."""
    return 1 + int((tree[:, 2] > CERTAIN).sum())


def count_groups(tree: np.ndarray, *, flat: bool = False) -> int:
    """Return the number of groups that significant valleys divide.

    The mixture puts its seams at chance gaps, so even a level shape has scores of up to about 3,
    but these follow closely on one another. Merges are therefore accepted from the lowest up,
    until one is beyond doubt, or stands clear of the one below and is significant. Rows that
    are `flat` need a better valley to be divided at all.
    """
    scores = tree[:, 2]
    if scores.max(initial=0) < (FLAT_TOP if flat else LEAST_SCORE):
        return 1
    below = np.r_[0, scores][:-1]
    # Corrected for the pairs among the components merged so far, as in Hochberg's step-up rule;
    # or by the step from the score below, as half a squared score has an exponential tail.
    # A cut also answers for the doubtful merges above it, which it leaves open.
    ranks = np.arange(1, len(tree) + 1)
    n_tests = np.maximum(ranks.cumsum(), (scores <= CERTAIN).sum() - ranks)
    by_count = ndtr(-scores) <= SIGNIFICANCE / n_tests
    by_step = np.exp((below**2 - scores**2) / 2) <= SIGNIFICANCE / 2
    significant = (scores > CERTAIN) | by_step | (by_count & (scores > CLEARANCE * below))
    return 1 + int(np.logical_or.accumulate(significant & (scores >= LEAST_SCORE)).sum())
