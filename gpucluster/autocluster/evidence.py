"""Gather the evidence for groups in a sample: halves of the neighbour graph, and covers."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpucluster.autocluster import covers
from gpucluster.autocluster.completion import completed
from gpucluster.autocluster.covers import Cover, factored
from gpucluster.autocluster.looks import Looks
from gpucluster.autocluster.metric import MOST_COLUMNS
from gpucluster.autocluster.stability import LIKELY, Halves
from gpucluster.autocluster.ties import Untied, untied
from gpucluster.backend.records import Array
from gpucluster.data import Chunk, ResidentRows, Rows, importance_sample
from gpucluster.data.resolution import resolution_floor
from gpucluster.data.scales import distance_scales
from gpucluster.data.validation import EXTENTS
from gpucluster.search import mixture_search
from gpucluster.search.mixture_operators import packed, sizes_of
from gpucluster.search.mixture_search import Found, MixtureSearch
from gpucluster.search.mixtures import MixtureSpace, affordable_types
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.covariance import COVARIANCE_TYPES, CovarianceRule
from gpucluster.solvers.iteration import Schedule

GRAPH_ROWS = (10_000, 20_000)
ROWS_PER_GROUP = 100  # with fewer in the smaller graph, the larger is built
LEAST_ROWS = 8  # whose halves can disagree
ABOUT = 1.15  # the factor by which a graph may miscount its groups
N_COMPONENTS = 64  # that valleys may need for an odd shape


@dataclass(frozen=True)
class Effort:
    """The size of a search for a mixture."""

    least: int = 1
    most: int = N_COMPONENTS
    patience: int | None = None


TO_COMPLETE = Effort(most=12, patience=2)  # for the mixture that fills holes


@dataclass(frozen=True, eq=False)
class Inquiry:
    """One search for the groups of `sample`. If it is `sampled`, its weights come from a draw."""

    sample: Rows
    sampled: bool
    n_groups: int | None
    clock: Clock
    rng: np.random.Generator
    verbose: bool = False

    def population(self) -> tuple[Untied, tuple[Looks, Halves] | None]:
        """Return the graph's rows and, if there are enough to halve, the first look at them."""
        for size in GRAPH_ROWS:
            drawn = importance_sample(self._complete, size, self.rng, self.n_groups or 1)
            sampled = self.sampled or drawn.n_rows < self.sample.n_rows
            rows = untied(drawn, self._scales, GRAPH_ROWS[1], self.rng, sampled=sampled)
            if rows.real.n_rows < LEAST_ROWS:
                return rows, None
            looks = self._looks(rows)
            halves = looks.first()
            crowded = ROWS_PER_GROUP * (self.n_groups or halves.n_groups) > size
            if not crowded or self.sample.n_rows <= size or self.clock.expired:
                break
        return rows, (looks, halves)

    def _looks(self, rows: Untied) -> Looks:
        few = rows.real.n_features <= MOST_COLUMNS
        steps = rows.spread.steps / self._scales if few else None
        X = self._points(rows)
        return Looks(rows.real.backend, X, steps, self.clock, self.rng, self.verbose)

    def by_graph(self, rows: Untied, halves: Halves) -> Cover:
        seed = int(self.rng.integers(1, 2**31))
        return covers.by_graph(rows.real, self._scales, halves, self.n_groups, seed)

    def by_valleys(self, rows: Untied, halves: Halves | None, *, check: bool) -> Cover:
        """Seek valleys. A short search of the graph's `rows` will do to `check` a firm graph."""
        effort, k = Effort(), self.n_groups or 1
        if halves and halves.agreement >= LIKELY:
            if check:
                effort = Effort(most=int(np.clip(4 * halves.n_groups, 10, effort.most)), patience=8)
            # Many groups need as many components, though on a sample BIC would settle for a blur.
            if (most := int(ABOUT * halves.n_groups)) > effort.most:
                effort = replace(effort, least=int(halves.n_groups / ABOUT), most=most)
        effort = replace(effort, least=max(effort.least, k), most=max(effort.most, 2 * k))
        searched = rows.spread if check else self._untied()
        if searched.n_rows < effort.least:  # repeats have to serve
            searched = self._complete
        found = self._search(searched, effort, self.clock)
        return covers.by_valleys(searched, found, sampled=self._is_drawn(searched))

    def by_centres(self, rows: Untied, n_groups: int) -> Cover:
        return covers.by_centres(rows.real, self._scales, n_groups, self.rng)

    @cached_property
    def _scales(self) -> np.ndarray:
        """The columns' scales, all widened if a far row of little weight would overflow in them."""
        scales, rows = distance_scales(self.sample), self._complete

        def reaches(chunk: Chunk) -> list[float]:
            extents = (abs(tile.block.X).max(axis=0) for tile in chunk.tiles(len(scales)))
            return [(chunk.backend.download(extent) / scales).max() for extent in extents]

        return scales * max(1, max(rows.reduce(reaches)) / EXTENTS[rows.dtype.name].most)

    def _points(self, rows: Untied) -> Array:
        """Return the rows as the graph measures them. No column gains a say by being spread."""
        scales = self._scales
        if rows.spread is not rows.real:
            before, after = (each.backend.download(each.chunk.block.X.var(axis=0)) for each in rows)
            scales = scales * np.sqrt(
                np.divide(after, before, where=after > before, out=np.ones(len(scales)))
            )
        return rows.spread.chunk.rescaled(scales).block.X

    @cached_property
    def _complete(self) -> Rows:
        if not self.sample.has_missing:
            return self.sample
        sample = importance_sample(self.sample, self.sample.n_rows, self.rng)
        few = importance_sample(sample, GRAPH_ROWS[0] // 2, self.rng)
        found = self._search(few, TO_COMPLETE, self.clock.part(0.3))
        return completed(sample, factored(sample.backend, found), self.rng)

    def _untied(self) -> Rows:
        """Return the whole sample with no tie that is a valley. Streamed rows stay as they are."""
        sample = self._complete
        if not isinstance(sample, ResidentRows):
            return sample
        size = max(sample.n_rows, GRAPH_ROWS[1])
        return untied(
            sample, self._scales, size, self.rng, sampled=self.sampled, always=True
        ).spread

    def _is_drawn(self, rows: Rows) -> bool:
        """Tell whether a heavy one of these rows is one piece of evidence, not several."""
        return self.sampled or rows is not self.sample

    def _search(self, rows: Rows, effort: Effort, clock: Clock) -> Found:
        floor, shrinkage = resolution_floor(rows), mixture_search.SHRINKAGE
        # A sphere would depend on the columns' units.
        kinds = [COVARIANCE_TYPES[name] for name in affordable_types(rows) if name != "spherical"]
        rules = [CovarianceRule.for_rows(rows, kind, floor, shrinkage) for kind in kinds]
        space = MixtureSpace(rules, effort.least, effort.most, "bic", thorough=False)
        schedule = Schedule(500, mixture_search.LEAST_GAIN, clock)
        search = MixtureSearch(space, schedule, patience=effort.patience, verbose=self.verbose)
        found = search.run(rows, rows, self.rng, sampled=self._is_drawn(rows))
        return replace(found, mixture=packed(found.mixture, sizes_of(found.mixture)[0]))
