"""Turn cells of the neighbour graph into the components of a mixture."""

from dataclasses import replace

import numpy as np

from gpucluster.backend import Backend
from gpucluster.backend.memory import spans
from gpucluster.backend.records import Array, Centres
from gpucluster.backend.states import LEAST_WEIGHT, Mixtures
from gpucluster.backend.updates import mean_shifts
from gpucluster.data import Chunk, Rows
from gpucluster.data.resolution import RELATIVE_FLOOR
from gpucluster.search.mixture_search import Found
from gpucluster.solvers.criteria import Evidence, bic


def means_of(backend: Backend, X: Array, labels: np.ndarray) -> np.ndarray:
    """Return the ``(K, d)`` mean of each label's rows, on the host."""
    sizes = np.maximum(np.bincount(labels), 1)
    means = np.zeros((len(sizes), X.shape[1]))
    for span in spans(len(X), len(sizes), 4 * backend.tile_values()):
        members = labels[span] == np.arange(len(sizes))[:, None]
        means += backend.download(backend.upload(members.astype(X.dtype)) @ X[span])
    return means / sizes[:, None]


def round_components(chunk: Chunk, cells: np.ndarray) -> tuple[Mixtures, np.ndarray]:
    """Put a round Gaussian on each cell's mean. Return those nearest to any row, and their cells.

    A variance is drawn to the median one as by d more rows. In many columns a row then goes to the
    nearest mean, where a slightly wider component would otherwise take every new row.
    """
    backend, d = chunk.backend, chunk.block.X.shape[1]
    means = means_of(backend, chunk.block.X, cells) + backend.download(chunk.offset)
    scores = chunk.assign_rows(Centres(means[None], np.ones((1, len(means)), bool)))
    nearest, squares = scores.labels[0], scores.costs[0]
    nearest, squares, weights = map(backend.download, (nearest, squares, chunk.weights))
    kept, nearest, sizes = np.unique(nearest, return_inverse=True, return_counts=True)
    scatter = np.bincount(nearest, squares) / d
    typical = max(np.median(scatter / np.maximum(sizes - 1, 1)), RELATIVE_FLOOR)
    variances = np.outer((scatter + d * typical) / (sizes - 1 + d), np.ones(d))
    weights = np.bincount(nearest, weights)
    return Mixtures(weights[None] / weights.sum(), means[None, kept], variances[None]), kept


def finished(rows: Rows, found: Found) -> Found:
    """Take one EM step in the weights and means, on rows that the search may not have seen.

    Covariances stay, as a component would shrink onto any tie among the rows.
    """
    backend, mixture = rows.backend, found.mixture
    sums = rows.gaussian(backend.factor(mixture.map(backend.upload))).map(backend.download)
    assert sums.moments is not None
    weights = np.maximum(sums.moments.counts / sums.weight, LEAST_WEIGHT)
    mixture = replace(mixture, weights=weights, means=mixture.means + mean_shifts(np, sums.moments))
    found = replace(
        found, mixture=mixture, log_likelihood=float(sums.log_likelihood[0] / sums.weight[0])
    )
    if found.by_size:
        return found
    size, n = weights.shape[1], rows.summary.n_observations
    cost = bic(Evidence(found.log_likelihood, 0, found.kind.n_parameters(size, rows.n_features), n))
    history = found.history if len(found.history) else np.array([cost])
    return replace(found, history=history, by_size={size: cost})
