"""Sums over the groups of partitions. A population is a ``(P, n)`` array of labels."""

import numpy as np
from scipy.sparse import csc_array

LEAST_ROWS = 3  # of a piece of a micro-cluster
MOST_PIECES = 500  # a piece for an alternative has at least one in so many rows


def numbered(labels: np.ndarray) -> np.ndarray:
    """Number the groups from 0 with no gaps, in the order of their labels."""
    return (np.bincount(labels) > 0).cumsum(dtype=np.int32)[labels] - 1


def in_one_sequence(population: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give no two partitions a label in common. Return the labels, and each partition's first."""
    counts = population.max(axis=1).astype(np.int32) + 1
    firsts = counts.cumsum(dtype=np.int32) - counts
    return population + firsts[:, None], firsts


def group_sums(labels: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Add up the rows of each group, given ``(n,)`` labels or ``(P, n)`` in one sequence."""
    by_row = np.atleast_2d(labels).T.ravel()
    starts = np.arange(0, len(by_row) + 1, len(by_row) // len(X))
    return csc_array((np.ones(len(by_row), X.dtype), by_row, starts)) @ X


def group_means(labels: np.ndarray, X: np.ndarray) -> np.ndarray:
    return group_sums(labels, X) / np.maximum(np.bincount(labels.ravel()), 1)[:, None]


def pooled_covariance(labels: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Return the covariance within the groups, shrunk to a sphere as few rows need.

    That also keeps a column that is derived from others from being blown up by its inverse.
    """
    (n, d), away = X.shape, X - group_means(labels, X)[labels]
    covariance = away.T @ away
    return covariance * d / (covariance.trace() or 1) + (0.003 + d / n) * np.eye(d)


def whitener_of(covariance: np.ndarray) -> np.ndarray:
    """Return W such that rows with this covariance are round as ``X @ W``."""
    return np.linalg.inv(np.linalg.cholesky(covariance)).T


def intersection(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the partition whose groups are the rows that share a group in both."""
    return np.unique(a.astype(np.int64) * (int(b.max()) + 1) + b, return_inverse=True)[1]


def majority(parts: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the commonest label in each part."""
    width = int(labels.max()) + 1
    pairs, counts = np.unique(parts.astype(np.int64) * width + labels, return_counts=True)
    pairs, commonest = (
        pairs[np.argsort(counts, kind="stable")],
        np.zeros(parts.max() + 1, np.int32),
    )
    commonest[pairs // width] = pairs % width  # the last that is written stays
    return commonest


def refinement(
    population: np.ndarray, micro: np.ndarray, background: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cut micro-clusters along the borders of partitions, so that each has one group in each.

    Return each row's piece, or -1 for `background`, and the pieces' ``(P, K)`` groups.
    A piece of a stray row or two is
    none. For the first partition its rows are left out as -1, unless its group has no larger
    piece. For the others it stays in the piece that it was to be cut from.
    """
    first = population[0]
    pieces, kept = micro, ~background | (np.bincount(first, ~background) < LEAST_ROWS)[first]
    for index, labels in enumerate(population):
        cut = intersection(pieces, labels)
        sizes, largest = np.bincount(cut, kept)[cut], np.zeros(labels.max() + 1)
        np.maximum.at(largest, labels, sizes)
        if index == 0:
            pieces, kept = cut, kept & (sizes >= np.minimum(largest[labels], LEAST_ROWS))
            continue
        least = np.clip(largest[labels], LEAST_ROWS, max(LEAST_ROWS, len(micro) // MOST_PIECES))
        apart = (sizes >= least) & (labels != majority(pieces, labels)[pieces])
        pieces = numbered(np.where(apart, pieces.max() + 1 + cut, pieces))
    pieces[kept] = numbered(pieces[kept])
    groups = [numbered(majority(pieces[kept], labels[kept])) for labels in population]
    return np.where(kept, pieces, -1), np.array(groups)
