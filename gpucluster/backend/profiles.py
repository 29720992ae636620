"""How the rows of pairs of components lie along lines."""

import numpy as np

from gpucluster.backend.formulas import posteriors
from gpucluster.backend.records import Array, Block


def profiles(
    block: Block, log_joint: Array, pairs: Array, normals: Array, edges: Array
) -> tuple[Array, Array]:
    """Sum the masses m: each row's weight w times its posteriors, from the ``(K, n)`` `log_joint`.

    Return each component's ``(3, K)`` sums of m, m w and m log density, and each pair's
    ``(E, edges)`` sums of m clip(edge - normal . x, 0, 1).
    """
    responsibilities, log_density = posteriors(np, log_joint[None])
    weights = np.ones(len(block.X)) if block.weights is None else block.weights.astype(np.float64)
    masses = responsibilities[0] * weights
    of_pairs = masses[pairs[:, 0]] + masses[pairs[:, 1]]
    t = normals @ block.X.astype(np.float64).T
    below = [np.einsum("en,en->e", of_pairs, np.clip(edge[:, None] - t, 0, 1)) for edge in edges.T]
    totals = masses.sum(axis=1), masses @ weights, masses @ log_density[0].astype(np.float64)
    return np.stack(totals), np.stack(below, axis=1)
