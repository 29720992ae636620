"""Find latent classes on a sample: the best of one size, or many sizes at once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpucluster.backend.latent import Prior
from gpucluster.data import ResidentRows, Rows
from gpucluster.data.mixed.schema import Schema
from gpucluster.data.mixed.totals import layout_of
from gpucluster.search.evolution import Budget, evolve
from gpucluster.search.latent_classes import SETTLED, ClassEncoding
from gpucluster.search.mixture_search import LEAST_GAIN, MOST_PATIENCES, N_FINALISTS
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.iteration import Schedule
from gpucluster.solvers.latent import latent_em, packed, pooling, prior_for, sizes_of
from gpucluster.solvers.starts.classes import starting_totals

ROWS_PER_LEVEL = 50
"""A sample with fewer cannot tell a category's levels apart, so a search leaves that one out."""
N_TRIAL_STEPS, N_LATER_STEPS = 5, 20


class FoundClasses(NamedTuple):
    totals: np.ndarray  # of one model, with no unused slot
    history: np.ndarray  # the lowest criterion after each generation
    by_size: dict[int, float]  # the lowest criterion for each number of classes


@dataclass(frozen=True)
class ClassSearch:
    least: int  # classes
    most: int
    criterion: str
    population_size: int
    patience: int | None
    """None is 12 for up to 1,000 rows, and falls to 3 at 4,000."""
    verbose: bool

    def run(
        self,
        sample: Rows,
        rows: Rows,
        schema: Schema,
        prior: Prior,
        schedule: Schedule,
        rng: np.random.Generator,
    ) -> FoundClasses:
        """Search on `sample`, and return a start for EM on `rows`."""
        frequencies = prior.layout.by_category(rows.backend.download(prior.frequencies))
        n_levels = np.array([np.count_nonzero(own) for own in frequencies], int)
        thin = (ROWS_PER_LEVEL * n_levels > sample.n_rows) & (sample is not rows)
        if pooled := 0 < thin.sum() < rows.n_features:
            prior, n_levels = pooling(rows, prior, thin), n_levels[~thin]

        clock = schedule.clock.part(0.8 if sample is rows else 0.6)
        space = self.least, self.most, self.population_size, self.criterion
        encoding = ClassEncoding(sample, schema, prior, n_levels, *space, clock)
        patience = self.patience
        if patience is None:  # few rows make generations cheap, and local optima many
            patience = int(np.clip(12_000 // sample.n_rows, 3, 12))
        min_gain = 2 + 2 * LEAST_GAIN * sample.summary.n_effective
        budget = Budget(MOST_PATIENCES * patience, patience, min_gain, clock)
        evolution = evolve(encoding, budget, rng, self.verbose)

        # With no generations, the starts are the search, so each is followed to its end.
        finalists = evolution.population.genomes[: N_FINALISTS if patience else None]
        refined = encoding.scored(latent_em(sample, finalists.totals, prior, schedule).state)
        totals = refined.best(1).genomes.totals
        totals = packed(totals, sizes_of(totals)[0])
        if pooled:  # so that the first estimate of those categories comes from all rows
            totals = latent_em(rows, totals, prior, Schedule(1)).state.totals
        return FoundClasses(totals, evolution.history, dict(sorted(encoding.best_by_size.items())))


def class_partitions(
    sample: ResidentRows,
    schema: Schema,
    sizes: np.ndarray,
    rng: np.random.Generator,
    n_starts: int = 3,
) -> np.ndarray:
    """Return the ``(len(sizes), n)`` labels of coded rows by a latent class model of each size.

    All starts take a few steps as one batch, and the likeliest of each size goes on. A class may
    end with no row, so labels may have gaps.
    """
    backend, chunk, prior = sample.backend, sample.chunk, prior_for(sample, layout_of(schema))
    starts = starting_totals(sample, schema, np.repeat(sizes, n_starts), rng, Clock())
    trials = latent_em(sample, starts, prior, Schedule(N_TRIAL_STEPS)).state
    best = backend.download(trials.log_likelihood).reshape(-1, n_starts).argmax(axis=1)
    totals = trials.totals[backend.upload(best + n_starts * np.arange(len(sizes)))]
    totals = latent_em(sample, totals, prior, Schedule(N_LATER_STEPS, 10 * SETTLED)).state.totals
    classes = backend.latent_maximise(totals, prior)
    labels = [
        backend.latent_joint(tile.block, tile.offset, prior.layout, classes).argmax(axis=1)
        for tile in chunk.tiles(classes.weights.size)
    ]
    return backend.download(sample.xp.concatenate(labels, axis=1)).astype(np.int32)
