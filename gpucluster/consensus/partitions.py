"""The partitions that a consensus is drawn from: many fine k-means runs, or the user's labels."""

from typing import Any, NamedTuple, Self

import numpy as np

from gpucluster.backend.device_input import to_host
from gpucluster.backend.records import Array, Centres
from gpucluster.consensus.accumulation import Ensemble, Lookup
from gpucluster.data import Chunk, ResidentRows
from gpucluster.data.rows import PerRow
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.lloyd import lloyd
from gpucluster.solvers.starts.seeding import kmeans_plus_plus, seeding_sample


class Partitions(NamedTuple):
    """H sets of centres, for rows whose columns are divided by `scales`."""

    points: np.ndarray  # (H, K, d)
    used: np.ndarray  # (H, K) bool
    scales: np.ndarray  # (d,)

    @classmethod
    def fit(
        cls, rows: ResidentRows, sizes: np.ndarray, schedule: Schedule, rng: np.random.Generator
    ) -> tuple[Self, Ensemble]:
        """Run k-means with each of `sizes`, and return the runs with their clusters of `rows`."""
        # The units stand in for the deviation of a constant column.
        scales = np.maximum(np.sqrt(rows.summary.variance), rows.units)
        standardised = seeding_sample(rows, int(sizes.max()), rng).rescaled(scales)
        run = lloyd(standardised, kmeans_plus_plus(standardised, sizes, rng), schedule)
        centres = run.state.map(rows.backend.download)
        runs = cls(centres.points, centres.active, scales)

        weights = rows.backend.download(rows.chunk.weights) / np.float64(rows.summary.row_weight)
        codes = rows.collect(lambda tile: runs.codes(tile).T, len(sizes), host=True)
        ensemble = Ensemble(np.ascontiguousarray(codes.T), weights, rows.n_features)
        # Only clusters that have rows stay, so that every new row has a vote.
        used = np.zeros_like(runs.used)
        used.flat[np.flatnonzero(ensemble.sizes)] = True
        return runs._replace(used=used), ensemble

    def codes(self, tile: Chunk) -> Array:
        """Return the rows' ``(H, n)`` clusters, numbered in one sequence."""
        firsts = np.arange(0, self.used.size, self.used.shape[1], dtype=np.int32)[:, None]
        labels = tile.rescaled(self.scales).assign_rows(Centres(self.points, self.used)).labels
        return labels + tile.backend.upload(firsts)

    def voter(self, lookup: Lookup, n_groups: int) -> PerRow:
        """Return the function that gives each row the group that its clusters vote for."""
        values_per_row = len(self.points) + n_groups + len(self.scales)

        def label(chunk: Chunk) -> Array:
            xp, local = chunk.backend.xp, lookup.map(chunk.backend.upload)
            tiles = chunk.tiles(values_per_row)
            return xp.concatenate([local.label(xp, self.codes(tile), n_groups) for tile in tiles])

        return label


def as_codes(partitions: Any) -> np.ndarray:
    """Number the clusters of all partitions in one sequence."""
    if hasattr(partitions, "columns"):
        partitions = partitions.to_numpy()
    given = partitions if np.iterable(partitions) else []
    each = [to_host(labels) for labels in given]
    shapes = {labels.shape for labels in each}
    if len(shapes) != 1 or each[0].ndim != 1 or not each[0].size:
        raise ValueError(
            "partitions must have shape (n_partitions, n_samples), with a label for every sample "
            f"in every partition, but its rows have shapes {sorted(shapes)}."
        )
    codes, n_clusters = np.empty((len(each), len(each[0])), np.int64), 0
    for number, labels in enumerate(each):
        try:
            names, codes[number] = np.unique(labels, return_inverse=True)
            complete = (names == names).all() and names[0] is not None
        except TypeError:
            complete = False
        if not complete:
            raise ValueError(
                f"Partition {number} has missing labels, or labels of mixed types. Give every "
                "sample a number, or every sample a string."
            )
        codes[number] += n_clusters
        n_clusters += len(names)
    return codes
