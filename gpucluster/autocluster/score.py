"""One score for every candidate: a weighted sum of its measures, and of products of two.

``benchmarks/fit_score.py`` fits the weights in ``weights.csv``, so that the softmax of the scores
tells how likely each candidate is to be the closest to a data set's classes.
"""

import csv
import math
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path

import numpy as np

from gpucluster.autocluster.measures import Measures

TABLE = Path(__file__).with_name("weights.csv")


@cache
def shipped_weights() -> dict[str, float]:
    with TABLE.open(newline="") as file:
        return {row["term"]: float(row["weight"]) for row in csv.DictReader(file)}


def terms_of(measures: Measures, terms: Iterable[str]) -> np.ndarray:
    """Return the ``(C, T)`` values of terms such as ``"stability * detail"``."""
    return np.column_stack([math.prod(measures[f] for f in term.split(" * ")) for term in terms])


def score(measures: Measures, weights: Mapping[str, float]) -> np.ndarray:
    return np.einsum("ct,t->c", terms_of(measures, weights), [*weights.values()])
