"""Starts for latent class models: brief k-means partitions of the encoded rows."""

import numpy as np

from gpucluster.backend.records import Array
from gpucluster.data import ResidentRows
from gpucluster.data.mixed.encoding import Encoding, encoded
from gpucluster.data.mixed.schema import Schema
from gpucluster.data.mixed.totals import layout_of
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.latent import partition_totals
from gpucluster.solvers.lloyd import lloyd
from gpucluster.solvers.starts.seeding import kmeans_plus_plus

N_LLOYD_STEPS = 3


def starting_totals(
    rows: ResidentRows, schema: Schema, sizes: np.ndarray, rng: np.random.Generator, clock: Clock
) -> Array:
    """Return the ``(P, K, F)`` totals of a partition of each size."""
    points = encoded(rows, Encoding.of(rows, schema), filled=True)
    centres = kmeans_plus_plus(points, sizes, rng, clock=clock)
    centres = lloyd(points, centres, Schedule(N_LLOYD_STEPS, clock=clock)).state
    labels = rows.xp.concatenate(points.reduce(lambda c: [c.assign_rows(centres).labels]), axis=1)
    return partition_totals(rows, layout_of(schema), labels, sizes)
