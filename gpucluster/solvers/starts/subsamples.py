"""Many small samples of the rows, on which EM runs as one population."""

from dataclasses import dataclass, replace

import numpy as np

from gpucluster.backend.formulas import inverse_cdf
from gpucluster.backend.records import Array
from gpucluster.backend.states import Mixtures, Progress
from gpucluster.data import Chunk, ResidentRows, Rows
from gpucluster.solvers.covariance import CovarianceRule
from gpucluster.solvers.em import em, require_memory, score
from gpucluster.solvers.iteration import Schedule, concatenate
from gpucluster.solvers.starts.mixtures import STARTERS, UnitFreeRows, kmeans, random_assignment
from gpucluster.solvers.starts.seeding import seeding_sample

N_STEPS, TOL = 100, 1e-4
SHRINKAGE = 2.0  # imaginary rows with the pooled covariance, in each component
LEAST_SIZE, MOST_SIZE = 60, 2000  # of a sample, by default
FEW_ROWS = 3  # a sample that has fewer of a group cannot be relied on to show it


@dataclass(frozen=True)
class Sampling:
    n_subsamples: int = 40
    subsample_size: int | None = None

    def size(self, rows: Rows, n_components: int) -> int:
        """Return a sample's rows: by default, four times what the covariances need."""
        needed = 4 * n_components * (rows.n_features + 1)
        size = self.subsample_size or max(LEAST_SIZE, min(needed, MOST_SIZE), 4 * n_components)
        return min(size, int(rows.summary.n_observations))


def gathered(like: Rows, X: Array) -> ResidentRows:
    """Return ``(n, d)`` points as rows of weight 1, with the offset and units of `like`."""
    rows = ResidentRows(Chunk.load(like.backend, X, None, like.offset), like.offset)
    rows.units = like.units
    return rows


class Subsamples:
    """The samples lie end to end in `rows`. Model ``i * count + j`` is start i on sample j."""

    def __init__(
        self,
        rows: Rows,
        sizes: np.ndarray,
        rule: CovarianceRule,
        sampling: Sampling,
        rng: np.random.Generator,
    ) -> None:
        n_slots, self.count = int(sizes.max()), sampling.n_subsamples
        self.sizes = sizes.repeat(self.count)
        size, n_models = sampling.size(rows, n_slots), len(self.sizes)
        remedy = "Lower n_subsamples, subsample_size or the number of starts."
        require_memory(rows, rule.kind, n_models, n_slots, remedy)
        per_row = n_models * (n_slots + 16) + 32 * rows.n_features
        rows.backend.require(self.count * size * per_row, f"EM on {n_models} samples", remedy)

        source = self.source = seeding_sample(rows, n_slots, rng)
        positions = _draw(rows.backend.download(source.chunk.weights), self.count, size, rng)
        self.identities = positions * size + _repeats_so_far(positions)
        self.rows = gathered(rows, source.take(positions.ravel()).X)
        self.rule = replace(rule, shrinkage=SHRINKAGE)
        owners = rows.xp.arange(self.count * size) // size
        self.masks = owners == rows.xp.arange(n_models)[:, None] % self.count

    def first_guesses(self, init: str, rng: np.random.Generator) -> Mixtures:
        """Start every model from a "random" assignment of its sample, or from "kmeans" on it."""
        if init == "random":
            return random_assignment(self.rows, self.sizes, self.rule, rng, self.masks)
        unit_free = UnitFreeRows(self.rows)
        centres = kmeans(unit_free.rows, self.sizes, rng, masks=self.masks)
        return unit_free.mixtures(centres, self.rule)

    def fit(self, starts: Mixtures, masks: Array) -> Progress:
        """Run EM from each start, on the rows of its mask."""
        return em(self.rows, replace(starts, masks=masks), self.rule, Schedule(N_STEPS, TOL)).state

    def with_rare_groups(
        self, starts: Mixtures, rule: CovarianceRule, rng: np.random.Generator
    ) -> Mixtures:
        """Replace a start by a likelier one from k-means, if that has a group the samples miss.

        A lone row is no group.
        """
        source, xp, size = self.source, self.source.xp, self.identities.shape[1]
        rivals = STARTERS["kmeans"](source, self.sizes[:: self.count], rule, rng)
        several = rivals.weights * source.summary.n_observations > 1.5
        rare = (several & (rivals.weights * size < FEW_ROWS)).any(axis=1)
        both, n_starts = concatenate(xp, [starts, rivals]), len(starts)
        scores = score(source, both).log_likelihood
        likelier = scores[n_starts:] > scores[:n_starts]
        return both[xp.arange(n_starts) + n_starts * (rare & likelier)]

    def unions(self, chosen: np.ndarray) -> Array:
        """Return a mask for each row of sample numbers. A row in several samples counts once."""
        size = self.identities.shape[1]
        masks = np.zeros((len(chosen), self.rows.n_rows), bool)
        for mask, samples in zip(masks, np.sort(chosen, axis=1), strict=True):
            firsts = np.unique(self.identities[samples], return_index=True)[1]
            mask[samples[firsts // size] * size + firsts % size] = True
        return self.rows.backend.upload(masks)


def _draw(weights: np.ndarray, count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw ``(count, size)`` positions by weight, at even steps through shuffled rows.

    A row repeats, side by side, only if it weighs more than a step.
    """
    decks = rng.permuted(np.tile(np.arange(len(weights)), (count, 1)), axis=1)
    levels = (np.arange(size) + rng.random((count, 1))) / size
    return np.take_along_axis(decks, inverse_cdf(np, weights[decks], levels), axis=1)


def _repeats_so_far(positions: np.ndarray) -> np.ndarray:
    places = np.arange(positions.shape[1])
    changes = np.diff(positions, axis=1, prepend=-1) != 0
    return places - np.maximum.accumulate(places * changes, axis=1)
