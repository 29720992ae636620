"""Segment customers by their contracts, habits and bills: ``python examples/customers.py``."""

import numpy as np
import polars as pl

import gpucluster

rng = np.random.default_rng(0)
segments = rng.choice(3, 3000, p=[0.5, 0.3, 0.2])


def answers(*favourites):
    """Return a column in which each segment mostly gives its own answer."""
    habitual = rng.random(len(segments)) < 0.85
    return np.where(habitual, np.take(favourites, segments), rng.choice(favourites, len(segments)))


customers = pl.DataFrame(
    {
        "contract": answers("monthly", "one year", "two years"),
        "internet": answers("fibre", "cable", "none"),
        "payment": answers("app", "card", "transfer"),
        "region": rng.choice(["north", "south", "east", "west"], len(segments)),
        "bill": rng.normal(np.take([80, 55, 25], segments), 10),
        "call_hour": rng.normal(np.take([23.5, 18, 10], segments), 2) % 24,
    }
)

model = gpucluster.LatentClassMixture(periods={"call_hour": 24}, random_state=0).fit(customers)
print(gpucluster.describe(model, customers))
