"""Find and explain the segments of an incomplete table: ``python examples/segments.py``."""

from pathlib import Path

import numpy as np
import polars as pl

import gpucluster

table = pl.read_csv(Path(__file__).with_name("penguins.csv"), null_values="NA")
X = table.select(pl.selectors.ends_with("_mm", "_g")).cast(pl.Float64)

# Lose a tenth of the values. Dropping the incomplete rows would lose a third of the penguins.
lost = np.random.default_rng(0).random(X.shape) < 0.1
X = pl.DataFrame(np.where(lost, np.nan, X), X.columns)

model = gpucluster.AutoCluster(missing="use", random_state=0).fit(X)
print(gpucluster.describe(model, X, extra=table.select("species", "island")))
