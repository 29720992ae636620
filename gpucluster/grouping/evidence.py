"""Weigh the two kinds of evidence for groups: density valleys, and a stable neighbour graph.

The rule. The graph's groups count if its halves agree clearly, or if rows that it has not seen
show a valley beside one. The partition of more merit then wins, and valleys win a draw.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpucluster.backend.simd.threads import one_blas_thread
from gpucluster.data import ResidentRows, Rows, importance_sample
from gpucluster.data.resolution import resolution_floor
from gpucluster.data.scales import distance_scales
from gpucluster.grouping.completion import completed
from gpucluster.grouping.covers import Cover, by_centres, by_graph, by_valleys, factored
from gpucluster.grouping.dips import has_valley
from gpucluster.grouping.graph import Graph
from gpucluster.grouping.merge_tree import count_certain
from gpucluster.grouping.stability import Halves, entropy_of, merit
from gpucluster.grouping.ties import untied
from gpucluster.grouping.tree import cut_tree, leaves_of
from gpucluster.search import mixture_search
from gpucluster.search.mixture_operators import packed, sizes_of
from gpucluster.search.mixture_search import Found, MixtureSearch
from gpucluster.search.mixtures import MixtureSpace, affordable_types
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.covariance import COVARIANCE_TYPES, CovarianceRule
from gpucluster.solvers.iteration import Schedule

DOUBTFUL, LIKELY, CLEAR, SURE = 0.1, 0.3, 0.45, 0.75  # agreements; a cloud's stays below `CLEAR`
PLAIN_COLUMNS = 3
"""In so few, groups are often long shapes, which modularity cuts at their necks. The graph is then
judged by its worst group. Short of `SURE`, it overrules valleys only if it is `CLEAR`, wins by
twice the margin of a draw, and has as many groups as certain valleys divide."""
DRAW = 0.06  # in merit: a consensus is measured on the very halves that made it
FEW_COLUMNS, MOST_COLUMNS = 8, 64
"""Valleys are always sought in up to the first, and in up to the second if the graph is unclear."""
GRAPH_ROWS = (5_000, 20_000)
LEAST_ROWS = 8  # whose halves can disagree
ROWS_PER_GROUP = 100  # with fewer in the smaller graph, the larger is built
MOST_SIDE_BY_SIDE = 3  # doubtful groups in each dimension; more are slices
N_TO_COMPLETE = 12  # the most components of the mixture that fills holes
ABOUT = 1.15  # the factor by which a graph may miscount its groups
N_COMPONENTS = 64  # that valleys may need for an odd shape


@dataclass(frozen=True, eq=False)
class Grouping:
    """One search for the groups of `sample`. If it is `sampled`, its weights come from a draw."""

    sample: Rows
    sampled: bool
    n_groups: int | None
    clock: Clock
    rng: np.random.Generator
    verbose: bool = False

    def run(self) -> Cover:
        (rows, halves), k = self._population(), self.n_groups
        cover = (
            self._weigh(rows, halves) if halves else self._by_valleys(self._untied(), N_COMPONENTS)
        )
        if k:  # the evidence came from spread rows, and may leave a group none of the real ones
            real = importance_sample(self._complete, GRAPH_ROWS[1], self.rng, k)
            if not cover.fills(real.chunk, k):
                centres = by_centres(real, self._scales, k, self.rng)
                if centres.n_groups == k:
                    cover = self._judged(centres, rows, halves)[0] if halves else centres
        if halves is None:  # too few rows to leave any out
            return replace(cover, n_groups=k or 1, stability=np.ones(2 * len(cover.tree) + 1))
        return cover

    def _weigh(self, rows: ResidentRows, halves: Halves) -> Cover:
        clear = halves.agreement >= CLEAR
        believed = clear or self.n_groups is not None or self._has_valley(rows, halves)
        if rows.n_features > (FEW_COLUMNS if clear else MOST_COLUMNS):
            graph, of_graph = self._judged(self._by_graph(rows, halves), rows, halves)
            if of_graph > -np.inf:
                return graph if believed else replace(graph, n_groups=1)

        plain = rows.n_features <= PLAIN_COLUMNS
        sure = halves.agreement >= SURE if plain else clear
        # Valleys that only check a sure graph need fewer rows and components.
        most = np.clip(4 * halves.n_groups, 16, N_COMPONENTS) if sure else N_COMPONENTS
        least = 1.0
        # Many groups need as many components, though on a sample BIC would settle for a blur.
        if halves.agreement >= LIKELY and ABOUT * halves.n_groups > most:
            least, most = halves.n_groups / ABOUT, ABOUT * halves.n_groups
        searched = rows if sure else self._untied(always=True)
        valleys = self._by_valleys(searched, int(most), int(least))
        enough = valleys.n_groups >= (self.n_groups or 2)
        valleys, of_valleys = self._judged(valleys, rows, halves, prune=sure)
        favoured = plain and not sure and enough and of_valleys > -np.inf
        if not believed or (favoured and not clear):
            return valleys
        graph, of_graph = self._judged(self._by_graph(rows, halves), rows, halves)
        if favoured and graph.n_groups < min(valleys.n_groups, count_certain(valleys.tree)):
            return valleys
        if of_valleys + DRAW * (1 + favoured) >= of_graph and (enough or self.n_groups):
            return valleys
        return replace(graph, found=replace(graph.found, history=valleys.found.history))

    def _has_valley(self, rows: ResidentRows, halves: Halves) -> bool:
        """Tell whether a doubtful graph's partition is more than a way to slice the rows."""
        sliced = np.log(halves.n_groups) > halves.graph.dimension * np.log(MOST_SIDE_BY_SIDE)
        if halves.agreement < DOUBTFUL or sliced:
            return False
        with one_blas_thread():
            return has_valley(rows.backend, rows.chunk.rescaled(self._scales).block.X, halves)

    @cached_property
    def _scales(self) -> np.ndarray:
        return distance_scales(self.sample)

    @cached_property
    def _complete(self) -> Rows:
        if not self.sample.holed:
            return self.sample
        sample = importance_sample(self.sample, self.sample.n_rows, self.rng)
        few = importance_sample(sample, GRAPH_ROWS[0], self.rng)
        found = self._search(few, 1, N_TO_COMPLETE, self.clock.part(0.3), patience=2)
        return completed(sample, factored(sample.backend, found), self.rng)

    def _untied(self, *, always: bool = False) -> Rows:
        """Return rows to take evidence from. Streamed ones are searched as they are."""
        sample = self._complete
        if not isinstance(sample, ResidentRows):
            return sample
        size = max(sample.n_rows, GRAPH_ROWS[1])
        return untied(sample, self._scales, size, self.rng, sampled=self.sampled, always=always)

    def _population(self) -> tuple[ResidentRows, Halves | None]:
        """Return the graph's rows, and its halves if there are enough rows to halve."""
        source = self._untied()
        for size in GRAPH_ROWS:
            rows = importance_sample(source, size, self.rng, self.n_groups or 1)
            if not isinstance(source, ResidentRows):
                rows = untied(rows, self._scales, size, self.rng, sampled=True)
            if rows.n_rows < LEAST_ROWS:
                return rows, None
            graph = Graph.of(rows.backend, rows.chunk.rescaled(self._scales).block.X)
            halves = Halves.draw(graph, self.rng, self.clock.part(0.5), self.verbose)
            crowded = ROWS_PER_GROUP * (self.n_groups or halves.n_groups) > size
            if not crowded or source.n_rows <= size or self.clock.expired:
                break
        return rows, halves

    def _by_graph(self, rows: ResidentRows, halves: Halves) -> Cover:
        return by_graph(rows, self._scales, halves, self.n_groups, int(self.rng.integers(1, 2**31)))

    def _is_drawn(self, rows: Rows) -> bool:
        """Tell whether a heavy one of these rows is one piece of evidence, not several."""
        return self.sampled or rows is not self.sample

    def _search(
        self, rows: Rows, least: int, most: int, clock: Clock, patience: int | None = None
    ) -> Found:
        floor, shrinkage = resolution_floor(rows), mixture_search.SHRINKAGE
        # A sphere would depend on the columns' units.
        kinds = [COVARIANCE_TYPES[name] for name in affordable_types(rows) if name != "spherical"]
        rules = [CovarianceRule.for_rows(rows, kind, floor, shrinkage) for kind in kinds]
        space = MixtureSpace(rules, least, most, "bic", thorough=False)
        schedule = Schedule(500, mixture_search.LEAST_GAIN, clock)
        search = MixtureSearch(space, schedule, patience=patience, verbose=self.verbose)
        found = search.run(rows, rows, self.rng, sampled=self._is_drawn(rows))
        return replace(found, mixture=packed(found.mixture, sizes_of(found.mixture)[0]))

    def _by_valleys(self, rows: Rows, most: int, least: int = 1) -> Cover:
        least = max(least, self.n_groups or 1)
        if rows.n_rows < least:  # repeats have to serve
            rows = self._complete
        found = self._search(rows, least, max(most, 2 * (self.n_groups or 1)), self.clock)
        return by_valleys(rows, found, sampled=self._is_drawn(rows))

    def _judged(
        self, cover: Cover, rows: ResidentRows, halves: Halves, *, prune: bool = False
    ) -> tuple[Cover, float]:
        """Return the cover with its nodes' stability, and its merit.

        Arbitrary slices recur with an index of about 1/2, so that is worth nothing. With `prune`,
        valleys short of certain are given up where the merit is clearly the higher for it.
        """
        mixture = factored(rows.backend, cover.found)
        cells = rows.backend.download(rows.chunk.gaussian_rows(mixture).labels[0])
        leaves = leaves_of(cover.tree)
        stability = halves.recurrence(cells, leaves)
        sizes = leaves @ np.bincount(cells, minlength=leaves.shape[1])
        strict = cover.evidence == "graph" and rows.n_features <= PLAIN_COLUMNS

        def merit_of(n_groups: int) -> float:
            nodes = np.unique(cut_tree(cover.tree, n_groups))
            mean = sizes[nodes] @ stability[nodes] / rows.n_rows
            typical = stability[nodes].min() if strict else mean
            return float(merit(2 * typical - 1, entropy_of(sizes[nodes])))

        k = min(self.n_groups or cover.n_groups, leaves.shape[1])
        if self.n_groups and not cover.fills(rows.chunk, self.n_groups):
            return replace(cover, n_groups=k, stability=stability), -np.inf
        if prune and not self.n_groups:
            merits = {n: merit_of(n) for n in range(min(k, count_certain(cover.tree)), k + 1)}
            k = max(n for n, worth in merits.items() if worth + DRAW >= max(merits.values()))
        return replace(cover, n_groups=k, stability=stability), merit_of(k)
