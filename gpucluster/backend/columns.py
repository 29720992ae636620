"""Operations on the columns of a table: arithmetic, and the gaps between their values."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from gpucluster.backend.formulas import inverse_cdf
from gpucluster.backend.memory import spans
from gpucluster.backend.records import Array, Block
from gpucluster.backend.threads import allowed_threads, run_tasks

Operation: TypeAlias = Literal["add", "subtract", "multiply", "divide"]

RUN_VALUES = 1024
CACHED_VALUES = 2**17


def by_column(operation: Callable[..., Array], X: Array, operands: Array, out: Array) -> None:
    """Compute ``operation(X, operands, out=out)``, with one operand for each column.

    NumPy starts its inner loop again on every row, which for two columns takes fifteen times as
    long as the arithmetic. So short rows are laid end to end.
    """
    n_joined, done = RUN_VALUES // X.shape[1], 0
    if isinstance(X, np.ndarray) and X.flags.c_contiguous and 1 < n_joined <= len(X):
        done, shape = len(X) - len(X) % n_joined, (-1, n_joined * X.shape[1])
        operands_joined = np.tile(operands, n_joined)
        operation(X[:done].reshape(shape), operands_joined, out=out[:done].reshape(shape))
    operation(X[done:], operands, out=out[done:])


def quantile_levels(n_gaps: int) -> np.ndarray:
    return (np.arange(n_gaps + 1) + 0.5) / (n_gaps + 1)


def typical_gaps(probe: Block, n_gaps: int) -> np.ndarray:
    weights = np.ones(len(probe.X)) if probe.weights is None else probe.weights

    def measure(columns: np.ndarray) -> np.ndarray:
        masses = weights if (weights == weights[0]).all() else weights[columns.argsort(axis=1)]
        columns.sort(axis=1)  # missing values come last
        ranks = inverse_cdf(np, masses * ~np.isnan(columns), quantile_levels(n_gaps))
        gaps = np.diff(np.take_along_axis(columns, np.atleast_2d(ranks), axis=1))
        n_open = (gaps > 0).sum(axis=1)
        mean_log = np.log(np.where(gaps > 0, gaps, 1)).sum(axis=1) / np.maximum(n_open, 1)
        return np.where(n_open > 0, np.exp(mean_log), np.inf)

    return _of_columns(measure, probe.X)


def median_gaps(probe: Block) -> np.ndarray:
    def measure(columns: np.ndarray) -> np.ndarray:
        columns.sort()
        gaps = np.fmax(np.diff(columns, prepend=columns[:, :1]), 0)  # a missing value is a tie
        gaps.sort()
        return gaps[np.arange(len(gaps)), ((gaps == 0).sum(axis=1) + gaps.shape[1] - 1) // 2]

    X, weights = probe.X, probe.weights
    return _of_columns(measure, X if weights is None or not weights.any() else X[weights > 0])


def _of_columns(measure: Callable[[np.ndarray], np.ndarray], X: np.ndarray) -> np.ndarray:
    """Return a number for each column. `measure` gets a few at a time, as rows of a copy."""
    result = np.empty(X.shape[1])

    def work(columns: slice) -> None:
        result[columns] = measure(X[:, columns].T.astype(np.float64, order="C"))

    run_tasks(work, list(spans(X.shape[1], len(X), CACHED_VALUES)), allowed_threads())
    return result
