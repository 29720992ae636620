"""Turn the result of a search into fitted state, in the user's units."""

from dataclasses import dataclass, replace

import numpy as np

from gpucluster.autocluster.components import Components, whitened
from gpucluster.autocluster.sample import Source
from gpucluster.autocluster.search import Result
from gpucluster.autocluster.tree import tree_over
from gpucluster.backend.states import LEAST_WEIGHT
from gpucluster.backend.updates import mean_shifts
from gpucluster.search.mixture_search import Found
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.covariance import COVARIANCE_TYPES
from gpucluster.solvers.criteria import Evidence, bic

MOST_FINISHING_WORK = 1e10
"""Rows x values in the covariances. Past it, weights and centres are those of the drawn rows."""


@dataclass(frozen=True, eq=False)
class Partition:
    """One way to group the K components."""

    tree: np.ndarray  # (K - 1, 4), in which each group is a node
    n_groups: int
    evidence: str
    score: float
    stabilities: np.ndarray  # (2K - 1,) of the nodes
    temperature: float
    fences: np.ndarray  # (K,) the cost beyond which a row is far out in the component's group


def finished(source: Source, components: Components, clock: Clock) -> tuple[Found, np.ndarray]:
    """Weigh the components by all rows. Return the mixture, and the mean of each component's rows.

    The components themselves stay where they are, or an outlier could drag one away.
    """
    rows, backend = source.rows, source.rows.backend
    mixture = components.in_units(source.scales, rows.offset)
    kind = COVARIANCE_TYPES["diag" if components.whitener is None else "full"]
    whole = rows.n_rows * mixture.covariances.size <= MOST_FINISHING_WORK and not clock.expired
    counted = rows if whole else source.drawn
    sums = counted.gaussian(backend.factor(mixture.map(backend.upload))).map(backend.download)
    assert sums.moments is not None
    centres, weights = (
        mixture.means + mean_shifts(np, sums.moments),
        sums.moments.counts / sums.weight,
    )
    if whole or counted.n_rows == rows.n_rows:
        mixture = replace(mixture, weights=np.maximum(weights, LEAST_WEIGHT))
    size, log_likelihood = weights.shape[1], float(sums.log_likelihood[0] / sums.weight[0])
    n_parameters = kind.n_parameters(size, rows.n_features)
    cost = bic(Evidence(log_likelihood, 0, n_parameters, rows.summary.n_observations))
    return Found(mixture, kind, log_likelihood, 1, True, np.array([cost]), {size: cost}), centres[0]


def partitions_of(result: Result, scales: np.ndarray) -> list[Partition]:
    components, calibration = result.components, result.calibration
    points, whitener = whitened(components.means, components.whitener), components.whitener
    # What a cost gains as densities go from the whitened rows to the user's.
    shift = np.log(scales).sum() - (0 if whitener is None else np.log(whitener.diagonal()).sum())
    found = []
    for groups, choice in zip(components.groups, result.choices, strict=True):
        tree, fences = tree_over(points, groups), calibration.fences(groups)[groups] + shift
        found.append(
            Partition(
                tree,
                int(groups.max()) + 1,
                choice.family,
                choice.gain,
                calibration.stability(tree),
                calibration.temperature(groups),
                fences,
            )
        )
    return found
