"""The papers' experiments, one module for each paper.

A module's docstring starts with its heading, and its ``figures(study)`` yields `Figure` rows.
"""

import resource
import sys
import time
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.datasets import make_blobs


@dataclass(frozen=True)
class Figure:
    """One row of the table. `holds` checks what docs/papers.md claims, where it claims anything."""

    experiment: str
    paper: str
    ours: str
    holds: bool | None = None


@dataclass(frozen=True)
class Study:
    """Where the data files are, and how much work to do."""

    folder: Path
    quick: bool = False

    def seeds(self, count: int) -> range:
        """Return `count` seeds, or a tenth of them in a quick study."""
        return range(max(1, count // 10) if self.quick else count)

    def table(self, name: str) -> pd.DataFrame:
        return pd.read_csv(self.folder / name)

    def dataset(self, name: str) -> tuple[np.ndarray, np.ndarray | None]:
        """Return a file's complete numeric rows, and their classes if it has any."""
        table = self.table(name)
        classes = table.pop("label") if "label" in table else None
        X = table.select_dtypes("number").dropna()
        return X.to_numpy(np.float64), None if classes is None else classes[X.index].to_numpy()

    def large_run(self, estimator: Any, name: str | None = None) -> Iterable[Figure]:
        """Time a fit in a process of its own, on a file or on 200,000 x 8 blobs, unless quick."""
        if self.quick:
            return
        X = self.dataset(name)[0] if name else make_blobs(200_000, 8, centers=8, random_state=0)[0]
        with ProcessPoolExecutor(1, get_context("forkserver")) as process:
            seconds, gigabytes = process.submit(_cost_of_fit, estimator, X).result()
        source = name.partition(".")[0] if name else "blobs"
        yield Figure(
            f"`{type(estimator).__name__}` on {source}, {len(X):,} x {X.shape[1]}",
            "",
            f"{seconds:.1f} s, {gigabytes:.2f} GB",
        )


def median_and_range(values: Iterable[float], style: str = "g") -> str:
    """Format results over seeds as "median (least to most)", or as one number if all agree."""
    least, median, most = (f"{value:{style}}" for value in np.quantile(list(values), [0, 0.5, 1]))
    return median if least == most else f"{median} ({least} to {most})"


def _cost_of_fit(estimator: Any, X: np.ndarray) -> tuple[float, float]:
    start = time.perf_counter()
    estimator.fit(X)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes on macOS, else KiB
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9
