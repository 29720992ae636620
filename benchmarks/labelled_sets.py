"""Public data sets with classes, and how a clustering of one is scored."""

import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

MOST_ROWS = 10_000  # of a battery's set


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    X: np.ndarray
    classes: np.ndarray  # 0 marks noise, which is left out of the score

    @property
    def k(self):
        return len(set(self.classes) - {0})

    @property
    def kind(self):
        return self.name.split("_")[0]

    def rand(self, labels):
        scored = self.classes != 0
        return adjusted_rand_score(self.classes[scored], labels[scored])


@dataclass(frozen=True, eq=False)
class Result:
    labels: np.ndarray
    seconds: float

    @classmethod
    def of(cls, cluster, *arguments):
        start = time.perf_counter()
        labels = cluster(*arguments)
        return cls(labels, time.perf_counter() - start)

    @property
    def k(self):
        return len(set(self.labels) - {-1})


def battery(folder):
    """Read the CSV files with a `label` column in FOLDER/battery, or else in FOLDER."""
    folder = folder / "battery" if (folder / "battery").is_dir() else folder
    cases = []
    for path in sorted(folder.glob("*.csv*")):
        table = pd.read_csv(path)
        if "label" in table and len(table) <= MOST_ROWS:
            classes = table.pop("label").to_numpy()
            cases.append(Case(path.name.split(".")[0], table.to_numpy(float), classes))
    if not cases:
        raise SystemExit(f"{folder} has no CSV file with a label column and few enough rows.")
    return cases


def real(folder):
    """Read X and y from FOLDER/real's table_*.npz, text_*.npz and wide_*.npz."""
    cases = []
    for path in sorted((folder / "real").glob("*.npz")):
        with np.load(path) as arrays:
            classes = np.unique(arrays["y"], return_inverse=True)[1] + 1
            cases.append(Case(path.stem, arrays["X"], classes))
    if not cases:
        raise SystemExit(f"{folder / 'real'} has no .npz file.")
    return cases
