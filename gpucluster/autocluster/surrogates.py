"""Rows like the given ones but without groups, which show what halves agree on by chance."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gpucluster.backend import Backend
from gpucluster.backend.memory import spans
from gpucluster.backend.records import Array

Surrogate: TypeAlias = Callable[[Backend, Array, np.random.Generator], Array]
N_TERMS = 16  # whose sum is about Gaussian


def shuffled(backend: Backend, X: Array, rng: np.random.Generator) -> Array:
    """Keep each column's values, and nothing of how they go together."""
    n, d = X.shape
    order = rng.permuted(np.tile(np.arange(n, dtype=np.int32), (d, 1)), axis=1)
    return X[backend.upload(order.T), backend.upload(np.arange(d))]


def blended(backend: Backend, X: Array, rng: np.random.Generator) -> Array:
    """Keep each column's values and about the columns' correlations, and nothing else.

    A sum of random rows, half of them negated, has the rows' correlations and none of their
    groups. Each column's values are then dealt out in the order of its sums (Iman and Conover).
    """
    xp, (n, d) = backend.xp, X.shape
    terms = backend.upload(rng.permuted(np.tile(np.arange(n), (N_TERMS, 1)), axis=1))
    result = xp.empty((n, d), X.dtype)
    for span in spans(d, n, 4 * backend.tile_values()):
        part = xp.ascontiguousarray(X[:, span])
        sums: Array = sum(part[terms[i]] - part[terms[i + 1]] for i in range(0, N_TERMS, 2))
        order = xp.argsort(xp.ascontiguousarray(sums.T), axis=1)
        result[order, backend.upload(np.arange(d)[span, None])] = xp.sort(part.T, axis=1)
    return result
