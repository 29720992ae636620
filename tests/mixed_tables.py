"""A generated table with every kind of column."""

import numpy as np
import pandas as pd

PLANS = np.array(["monthly", "two years", "yearly"])
TOWNS = np.array(["Bern", "Genève", "Zürich"])
PERIODS = {"hour": 24}


def customers(n=300, seed=0):
    """Return a frame and its three groups. Only `town` is unrelated to them."""
    rng, groups = np.random.default_rng(seed), np.arange(n) % 3

    def mostly(levels):
        return levels[np.where(rng.random(n) < 0.95, groups, rng.integers(3, size=n))]

    columns = {
        "plan": mostly(PLANS),
        "spend": rng.normal(1000 + 300 * groups, 40),
        "hour": rng.normal(8 * groups, 1.2) % 24,
        "pays": mostly(np.array(["card", "cash", "transfer"])),
        "town": rng.choice(TOWNS, n),
    }
    return pd.DataFrame(columns), groups


def as_codes(frame):
    """Return such a frame as an array with codes of 10, 20 and 30, and the parameters for it."""
    text = frame.select_dtypes(exclude="number")
    codes = {name: 10.0 + 10 * cells.astype("category").cat.codes for name, cells in text.items()}
    X = frame.assign(**codes).to_numpy(np.float64)
    return np.where(frame.isna(), np.nan, X), {
        "categorical_features": [0, 3, 4],
        "periods": {2: 24},
    }
