"""Weigh the two kinds of evidence for groups: density valleys, and a stable neighbour graph.

The rule. The graph's groups count if its halves agree clearly, or if rows that it has not seen
show a valley beside one. The partition of more merit then wins, and valleys win a draw.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpucluster.backend.records import Gaussians
from gpucluster.backend.simd.threads import one_blas_thread
from gpucluster.backend.states import Mixtures
from gpucluster.data import ResidentRows, Rows, importance_sample
from gpucluster.data.resolution import resolution_floor
from gpucluster.data.scales import distance_scales
from gpucluster.grouping.cells import round_components
from gpucluster.grouping.communities import Communities
from gpucluster.grouping.completion import completed
from gpucluster.grouping.dips import has_valley
from gpucluster.grouping.graph import Graph
from gpucluster.grouping.merge_tree import count_certain, count_groups, is_flat, merge_tree
from gpucluster.grouping.stability import Halves, entropy_of, merit
from gpucluster.grouping.ties import untied
from gpucluster.grouping.tree import by_group, cut_tree, leaves_of, likeliest
from gpucluster.grouping.valleys import survey
from gpucluster.search import mixture_search
from gpucluster.search.mixture_operators import packed, sizes_of
from gpucluster.search.mixture_search import Found, MixtureSearch
from gpucluster.search.mixtures import MixtureSpace, affordable_types
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.covariance import COVARIANCE_TYPES, CovarianceRule
from gpucluster.solvers.em import as_gaussians
from gpucluster.solvers.iteration import Schedule

DOUBTFUL, CLEAR, SURE = 0.1, 0.45, 0.75  # agreements; one cloud's stays below `CLEAR`
PLAIN_COLUMNS = 3
"""In so few, groups are often long shapes, which modularity cuts at their necks. The graph is then
judged by its worst group. Short of `SURE`, it overrules valleys only if it is `CLEAR`, wins by
twice the margin of a draw, and has as many groups as certain valleys divide."""
DRAW = 0.06  # in merit: a consensus is measured on the very halves that made it
FEW_COLUMNS, MOST_COLUMNS = 8, 64
"""Valleys are always sought in up to the first, and in up to the second if the graph is unclear."""
GRAPH_ROWS = (5_000, 20_000)
LEAST_ROWS = 4
ROWS_PER_GROUP = 100  # with fewer in the smaller graph, the larger is built
MOST_SIDE_BY_SIDE = 3  # doubtful groups in each dimension; more are slices
N_TO_COMPLETE = 12  # the most components of the mixture that fills holes
N_COMPONENTS = 64  # that valleys may need for an odd shape


@dataclass(frozen=True, eq=False)
class Cover:
    """A mixture, the tree that joins its components, and where the evidence cuts that tree."""

    found: Found
    tree: np.ndarray
    n_groups: int
    evidence: str  # "valleys" or "graph"
    stability: np.ndarray | None = None  # of each node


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
        rows, halves = self._population
        if halves is None:
            valleys = self._by_valleys(self._untied, N_COMPONENTS)
            stability = np.ones(2 * len(valleys.tree) + 1)  # too few rows to leave any out
            return replace(valleys, n_groups=self.n_groups or 1, stability=stability)
        clear = halves.agreement >= CLEAR
        believed = clear or self.n_groups is not None or self._has_valley(rows, halves)
        if rows.n_features > (FEW_COLUMNS if clear else MOST_COLUMNS):
            graph, of_graph = self._judged(self._by_graph(halves), rows, halves)
            if of_graph > -np.inf:
                return graph if believed else replace(graph, n_groups=1)

        plain = rows.n_features <= PLAIN_COLUMNS
        sure = halves.agreement >= SURE if plain else clear
        # Valleys that only check a sure graph need fewer rows and components.
        most = np.clip(4 * halves.n_groups, 16, N_COMPONENTS) if sure else N_COMPONENTS
        most = max(most, 1.25 * halves.n_groups * clear)
        valleys = self._by_valleys(rows if sure else self._untied, int(most))
        enough = valleys.n_groups >= (self.n_groups or 2)
        valleys, of_valleys = self._judged(valleys, rows, halves, prune=sure)
        favoured = plain and not sure and enough and of_valleys > -np.inf
        if not believed or (favoured and not clear):
            return valleys
        graph, of_graph = self._judged(self._by_graph(halves), rows, halves)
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
        return completed(sample, self._gaussians(found), self.rng)

    @cached_property
    def _untied(self) -> Rows:
        """The rows that evidence is taken from. Streamed ones are searched as they are."""
        sample = self._complete
        if not isinstance(sample, ResidentRows):
            return sample
        size = max(sample.n_rows, GRAPH_ROWS[1])
        return untied(sample, self._scales, size, self.rng, sampled=self.sampled)

    @cached_property
    def _population(self) -> tuple[ResidentRows, Halves | None]:
        """The graph's rows, and its halves if there are enough rows to halve."""
        for size in GRAPH_ROWS:
            rows = importance_sample(self._untied, size, self.rng, self.n_groups or 1)
            if not isinstance(self._untied, ResidentRows):
                rows = untied(rows, self._scales, size, self.rng, sampled=True)
            if rows.n_rows < LEAST_ROWS:
                return rows, None
            graph = Graph.of(rows.backend, rows.chunk.rescaled(self._scales).block.X)
            halves = Halves.draw(graph, self.rng, self.clock.part(0.5), self.verbose)
            crowded = ROWS_PER_GROUP * (self.n_groups or halves.n_groups) > size
            if not crowded or self._untied.n_rows <= size or self.clock.expired:
                break
        return rows, halves

    def _by_graph(self, halves: Halves) -> Cover:
        communities = Communities(halves, int(self.rng.integers(1, 2**31)))
        groups = communities.at_least(self.n_groups) if self.n_groups else communities.best()
        cells = communities.cells(groups, 2 * (self.n_groups or 1))
        with one_blas_thread():
            mixture, kept = round_components(
                self._population[0].chunk.rescaled(self._scales), cells
            )
        owners = np.zeros(cells.max() + 1, int)
        owners[cells] = groups
        tree = communities.tree(cells, kept, owners[kept], mixture.means[0])
        means, variances = mixture.means * self._scales, mixture.covariances * self._scales**2
        mixture = Mixtures(mixture.weights, means, variances)
        found = Found(mixture, COVARIANCE_TYPES["diag"], np.nan, 1, True, np.empty(0), {})
        n_groups = min(self.n_groups, len(kept)) if self.n_groups else len(set(owners[kept]))
        return Cover(found, tree, n_groups, "graph")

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
        found = search.run(rows, rows, self.rng, sampled=self.sampled or rows is not self.sample)
        return replace(found, mixture=packed(found.mixture, sizes_of(found.mixture)[0]))

    def _by_valleys(self, rows: Rows, most: int) -> Cover:
        least = self.n_groups or 1
        if rows.n_rows < least:  # repeats have to serve
            rows = self._complete
        found = self._search(rows, least, max(most, 2 * least), self.clock)
        mixture, size = self._gaussians(found), found.mixture.weights.shape[1]
        if size == 1:
            return Cover(found, np.empty((0, 4)), 1, "valleys")
        tree = merge_tree(survey(rows, mixture, sampled=self.sampled or rows is not self.sample))
        flat = is_flat(rows, mixture, found.kind.n_parameters(size, rows.n_features))
        return Cover(found, tree, count_groups(tree, flat=flat), "valleys")

    def _judged(
        self, cover: Cover, rows: ResidentRows, halves: Halves, *, prune: bool = False
    ) -> tuple[Cover, float]:
        """Return the cover with its nodes' stability, and its merit.

        Arbitrary slices recur with an index of about 1/2, so that is worth nothing. With `prune`,
        valleys short of certain are given up where the merit is clearly the higher for it.
        """
        mixture, download = self._gaussians(cover.found), rows.backend.download
        cells = download(rows.chunk.gaussian_rows(mixture).labels[0])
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
        if self.n_groups:  # a cover in which one of them has no rows is worth least
            groups = np.unique(cut_tree(cover.tree, k), return_inverse=True)[1]
            if len(set(download(likeliest(rows.chunk, by_group(mixture, groups))))) < self.n_groups:
                return replace(cover, n_groups=k, stability=stability), -np.inf
        elif prune:
            merits = {n: merit_of(n) for n in range(min(k, count_certain(cover.tree)), k + 1)}
            k = max(n for n, worth in merits.items() if worth + DRAW >= max(merits.values()))
        return replace(cover, n_groups=k, stability=stability), merit_of(k)

    def _gaussians(self, found: Found) -> Gaussians:
        backend = self.sample.backend
        return as_gaussians(backend, found.mixture.map(backend.upload)).map(backend.download)
