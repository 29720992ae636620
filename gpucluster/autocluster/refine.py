"""Look in all rows for the groups that are too small for the sample to show.

Each round draws rows, with a preference for those that the mixture explains badly, and gives each
new island among them a component. The first round is small, and the last finds nothing new.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpucluster.autocluster.components import Components
from gpucluster.autocluster.graph import N_ARCS, local_dimension
from gpucluster.autocluster.islands import LEAST_ROWS, Islands, islands
from gpucluster.autocluster.null import null_samples
from gpucluster.autocluster.progress import Progress
from gpucluster.autocluster.repeats import Distinct
from gpucluster.autocluster.sample import Sample, Source, scaled
from gpucluster.autocluster.views import View
from gpucluster.backend import Backend
from gpucluster.backend.neighbours import Neighbours
from gpucluster.backend.records import Array, Centres
from gpucluster.data import importance_sample
from gpucluster.data.sampling import SPARSE_ROWS, Pilots
from gpucluster.solvers.inverted_file import approximate_neighbours

FIRST_ROWS = 40_000
MOST_ROWS, MOST_VALUES = 400_000, 2**25  # of a round, which bound its memory
LEAST_DEPTH = 4.0  # of a valley; chance gaps in a smooth density stay below it
MARGIN = 1.0  # over the deepest valley of a null sample
LARGEST = 0.03  # share of all weight; of a larger island, the sample has already judged
DETACHED = 0.01  # the share of its edges that leave an island which lies outside all other groups


class Round(NamedTuple):
    """Distinct rows, and their graph."""

    backend: Backend
    X: Array  # scaled, on the backend
    near: Neighbours  # on the host
    weights: np.ndarray
    counts: np.ndarray  # of copies that are evidence


@dataclass(frozen=True, eq=False)
class Refinement:
    source: Source
    sample: Sample
    view: View  # the sample's first
    progress: Progress
    rng: np.random.Generator

    def of(self, components: Components, most_rows: int | None) -> tuple[Components, int]:
        """Return the mixture with its new components, and the most rows that a round took.

        The islands become groups of its first partition.
        """
        rows, n_rows = self.source.rows, 0
        largest = most_rows or max(FIRST_ROWS, min(MOST_ROWS, MOST_VALUES // rows.n_features))
        size = min(FIRST_ROWS, largest)
        while not self.progress.clock.expired:
            self.progress.enter("seeking small groups")
            grown = self._grown(components, self._round(components, size))
            n_rows = min(size, rows.n_rows)
            if grown is None:
                break
            components = grown
            if size >= rows.n_rows or size == most_rows:
                break
            size = largest
        return components, n_rows

    def _round(self, components: Components, size: int) -> Round:
        rows, scales, backend = self.source.rows, self.source.scales, self.source.rows.backend
        row_weight = rows.summary.row_weight
        if self.sample.whole:
            weights = self.sample.weights
            return Round(backend.host, self.sample.X, self.view.near, weights, weights / row_weight)
        # A light component of the sample may stand for a group that is yet to be seen whole.
        least = min(SPARSE_ROWS / size, components.weights.max())
        points = components.means[components.islands | (components.weights >= least)]
        centres = Centres((points + rows.offset / scales)[None], np.ones((1, len(points)), bool))
        drawn = importance_sample(rows, size, self.rng, pilots=Pilots(scales, centres))
        chunk = self.source.completed(drawn, self.rng).chunk
        distinct = Distinct.of(chunk, scales)
        chunk = chunk if len(distinct.positions) == len(chunk) else chunk.subset(distinct.positions)
        X = scaled(chunk, scales)
        X = self.sample.ties.coarse(backend, X).spread(backend, X, self.rng)
        near = approximate_neighbours(backend, X, N_ARCS, self.rng).map(backend.download)
        # The weight that a drawn row has for the rows it stands for is no evidence.
        counts = distinct.counts if drawn.n_rows < rows.n_rows else distinct.weights / row_weight
        return Round(backend, X, near, distinct.weights, counts)

    def _grown(self, components: Components, rows: Round) -> Components | None:
        if len(rows.X) <= 2 * LEAST_ROWS:
            return None
        host, least_depth, nearest, grown = rows.backend.host, LEAST_DEPTH, None, None
        for tentative in True, False:
            found = islands(host, rows.near, rows.counts, least_depth)
            if not len(found.cuts):
                return None
            if nearest is None:
                nearest = components.scores(rows.backend, rows.X)[0]
            found = found.only(_new(found, components.groups[0, nearest], rows.weights))
            if not len(found.cuts):
                return None
            grown = components.with_islands(rows.backend, rows.X, rows.weights, nearest, found)
            if tentative and (least_depth := self._depth_by_chance(grown)) < found.depths.min():
                break
        return grown

    def _depth_by_chance(self, grown: Components) -> float:
        """Columns with long tails have valleys of their own, as a null sample shows.

        Rare islands are left out of it, or their values would make such tails.
        """
        host, sample = self.source.rows.backend.host, self.sample
        ordinary = ~grown.islands[grown.scores(host, sample.X)[0]]
        X = self.view.coordinates if sample.spherical else sample.X
        X = next(null_samples(X[ordinary] if ordinary.mean() > 0.5 else X, self.rng))
        X = X[np.unique(X.astype(np.float64) @ self.rng.random(X.shape[1]), return_index=True)[1]]
        if len(X) <= 2 * LEAST_ROWS:
            return LEAST_DEPTH
        near = host.nearest_rows(X, N_ARCS)
        if local_dimension(near.squares) < 1.5:  # on a line, any gap parts the graph
            return np.inf
        depths = islands(host, near, np.ones(len(X)), LEAST_DEPTH - MARGIN).depths
        return float(depths.max(initial=LEAST_DEPTH - MARGIN) + MARGIN)


def _new(found: Islands, groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Mark the islands that are new groups.

    One that holds most of a group is that group. One that is tied to a group which is not mostly
    islands is a clump within it, as near copies of a text are within their topic.
    """
    labels, width, totals = found.labels, len(found.cuts) + 1, np.bincount(groups, weights)
    pairs, which = np.unique(groups.astype(np.int64) * width + labels + 1, return_inverse=True)
    known = (pairs % width)[2 * np.bincount(which, weights) > totals[pairs // width]]
    in_archipelago = (2 * np.bincount(groups, weights * (labels >= 0)) > totals)[groups]
    free = np.bincount(labels + 1, in_archipelago - 0.5, width) >= 0
    free[1:] |= found.cuts < DETACHED
    small = np.bincount(labels + 1, weights) <= LARGEST * weights.sum()
    free &= small | (np.bincount(labels + 1) <= 2 * LEAST_ROWS)
    free[[0, *known]] = False
    return free[1:]
