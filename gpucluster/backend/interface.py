"""What the rest of the package may ask of a backend.

Every operation is a method of `Backend`. The body here, or in `TensorBackend`, is its form in
array operations, and a backend that has a faster form overrides the method.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from gpucluster.backend import columns, graphs, lottery, neighbours, updates
from gpucluster.backend.columns import Operation
from gpucluster.backend.graphs import Edges, Network
from gpucluster.backend.latent import Classes, LatentSums, Layout, Prior, maximise_classes
from gpucluster.backend.latent_pass import LatentPass
from gpucluster.backend.lottery import Candidates, Odds
from gpucluster.backend.memory import Memory
from gpucluster.backend.missing.passes import MissingPasses
from gpucluster.backend.neighbours import Neighbours, Round, Search
from gpucluster.backend.records import (
    Array,
    AssignSums,
    Block,
    Centres,
    FuzzySums,
    Gaussians,
    GaussianSums,
    Moments,
    PassName,
    ReseedingSums,
    RowScores,
    Scatter,
)
from gpucluster.backend.sparse import SparseMatrix, SparsePasses
from gpucluster.backend.states import Descent, Mixtures, Moving, Progress, Smoothing, Stopping
from gpucluster.backend.stored import Feed

T = TypeVar("T")


class Backend(Memory, ABC):
    """An array module with its passes and updates. The defaults describe the host.

    Each takes and returns arrays of `xp`, writes to none of its arguments, needs a bounded
    amount of scratch memory, and gives the same bits at any thread count.
    """

    name: str
    """The value of ``backend=`` that selects it."""
    description: str
    """What it computes with, as a phrase for reports."""

    @property
    def recorded_name(self) -> str:
        """The name in ``backend_`` and in JSON, which programs compare with."""
        return self.name

    @property
    def host(self) -> "Backend":
        """The backend for work on the host that goes with this one."""
        return self

    def passes(self, block: Block, has_missing: bool) -> "Backend | MissingPasses | SparsePasses":
        """Return what takes the passes over this kind of block."""
        if isinstance(block.X, SparseMatrix):
            return SparsePasses(self)
        return self.missing_passes() if has_missing else self

    def missing_passes(self) -> MissingPasses:
        """Return the passes over the observed values of rows that lack some."""
        return MissingPasses(self, self.whiten)

    def feed(self, stored: np.dtype, offset: np.ndarray, unit: bool) -> Feed | None:
        """Return what brings dense rows of dtype `stored` to the device, if the backend has one.

        It scales them to length 1 if `unit` says so, and takes off `offset`, in that one's dtype.
        """
        return None

    def upload_sparse(self, X: SparseMatrix) -> SparseMatrix:
        """Return sparse rows whose arrays and products are the backend's."""
        return SparseMatrix.moved(X, self.upload)

    @abstractmethod
    def assign(self, block: Block, centres: Centres, scatter: Scatter | None = None) -> AssignSums:
        """Sum over each centre's nearest rows, with second moments if `scatter` asks."""

    def assign_and_label(self, block: Block, centres: Centres) -> tuple[AssignSums, Array]:
        """Return the sums of `assign` and the labels of `assign_rows`, in one pass if it can."""
        return self.assign(block, centres), self.assign_rows(block, centres).labels

    @abstractmethod
    def gaussian(self, block: Block, gaussians: Gaussians, moments: bool = True) -> GaussianSums:
        """Take the E-step, with the moments that the M-step needs unless told otherwise."""

    @abstractmethod
    def fuzzy(self, block: Block, centres: Centres, m: float) -> FuzzySums:
        """Sum what one fuzzy c-means step with fuzzifier `m` needs."""

    @abstractmethod
    def assign_rows(self, block: Block, centres: Centres) -> RowScores:
        """Find each row's nearest centre and its squared distance."""

    @abstractmethod
    def gaussian_rows(self, block: Block, gaussians: Gaussians) -> RowScores:
        """Find each row's likeliest component, and minus the mixture's log density there."""

    @abstractmethod
    def fuzzy_rows(self, block: Block, centres: Centres, m: float) -> RowScores:
        """Find each row's nearest centre and its fuzzy cost."""

    @abstractmethod
    def whiten(self, covariances: Array, least_pivots: Array) -> Array:
        """Factor ``(..., d, d)`` covariances as inverse(C) = W W' with W upper triangular.

        Cholesky pivot j is raised to ``least_pivots[..., j] > 0`` if it falls below, so one
        singular matrix neither stops the batch nor gives NaN.
        """

    def move(self, before: Descent, sums: AssignSums | FuzzySums, rule: Moving) -> Descent:
        """Move the centres of each running model to their rows' means, and judge the step."""
        return updates.move(self.xp, before, sums, rule)

    def factor(self, mixtures: Mixtures, status: Array | None = None) -> Gaussians:
        """Factor the covariances, for a pass. A model that is not running gets no active slot."""
        return updates.factor(self.xp, mixtures, status, self.whiten)

    def maximise(self, centres: Centres, moments: Moments, rule: Smoothing) -> Mixtures:
        """Take the M-step from moments about `centres`."""
        return updates.maximise(self.xp, centres, moments, rule)

    def improve(
        self, before: Progress, sums: GaussianSums, rule: Smoothing, stopping: Stopping
    ) -> Progress:
        """Take the M-step of each running mixture, and judge the change in its log-likelihood."""
        return updates.improve(self.xp, before, sums, rule, stopping)

    def latent(self, block: Block, offset: Array, layout: Layout, classes: Classes) -> LatentSums:
        """Take the E-step of latent class models, over coded rows that are centred on `offset`."""
        return LatentPass(self, self.upload_sparse, layout, block, offset).sums(classes)

    def latent_joint(self, block: Block, offset: Array, layout: Layout, classes: Classes) -> Array:
        """Return the ``(P, K, n)`` log(weight * density) of such rows."""
        return LatentPass(self, self.upload_sparse, layout, block, offset).log_joint(classes)

    def latent_totals(
        self, block: Block, offset: Array, layout: Layout, labels: Array, n_slots: int
    ) -> Array:
        """Sum the sufficient statistics of such rows by their ``(P, n)`` labels."""
        return LatentPass(self, self.upload_sparse, layout, block, offset).totals(labels, n_slots)

    def latent_maximise(self, totals: Array, prior: Prior) -> Classes:
        """Take the M-step of latent class models."""
        return maximise_classes(self.xp, totals, prior)

    def repeated(
        self, name: PassName, block: Block, offset: Array, *options: Any
    ) -> Callable[[Any], Any] | None:
        """Return a pass that is cheaper to call again and again, if the backend has one.

        It takes models that still lie `offset` from the rows. Each call may overwrite the sums of
        the last. `options` are those that follow the models in the pass's own method.
        """
        return None

    def reseeding_pass(
        self, block: Block, offset: Array, n_slots: int
    ) -> Callable[[Centres], ReseedingSums] | None:
        """Return a `repeated` assign pass that also reseeds, if the backend has a fused form."""
        return None

    def line_length(self, block: Block, ranges: Array | None) -> int:
        """Return the most rows that a model sees, given `Centres.ranges`."""
        return len(block.X) if ranges is None else int(np.diff(self.download(ranges)).max())

    def greedy_seeds(
        self, block: Block, offset: Array, levels: Array, cap: float, ranges: Array | None = None
    ) -> Array | None:
        """Return the ``(P, K, d)`` centres of greedy k-means++, if the backend has a fused form.

        `levels` are the ``(P, K, trials)`` random numbers of its draws, in [0, 1).
        `ranges` are as in `Centres`.
        """
        return None

    def steps_per_look(self, n_features: int, n_slots: int, scatter: Scatter | None) -> int | None:
        """Return how many solver steps to queue before waiting for the models' status.

        A number promises that such a `repeated` pass skips a model with no active slot.
        """
        return None

    def each(self, function: Callable[[int, slice], T], works: Sequence[np.ndarray]) -> list[T]:
        """Return ``function(population, models)`` in order, for runs that cover every population.

        They may be run side by side. `works` has for each population the ``(P,)`` pairs of a row
        and a parameter that a pass of each model visits.
        """
        return [function(index, slice(None)) for index in range(len(works))]

    def take(self, array: Array, rows: slice | Array) -> Array:
        """Return ``array[rows]``."""
        return array[rows]

    def by_column(
        self, operation: Operation, X: Array, operands: Array, out: Array | None = None
    ) -> Array:
        """Combine X with float64 `operands`, which have the shape of its last axes.

        The result is float64, or else is the table `out`, to whose dtype they are first rounded.
        """
        function = getattr(self.xp, operation)
        if out is None:
            return function(X, operands)
        columns.by_column(function, X, operands.astype(out.dtype, copy=False), out)
        return out

    def largest(self, values: Array, count: int) -> Array:
        """Return the positions of up to `count` largest of each row of values, in any order."""
        return np.argpartition(-values, min(count, values.shape[1]) - 1, axis=1)[:, :count]

    def candidates(self, costs: Array, weights: Array | None, start: int, odds: Odds) -> Candidates:
        """Return, on the host, the rows from position `start` on that a sample may draw."""
        return lottery.candidates(costs, weights, start, odds)

    def typical_gaps(self, probe: Block, n_gaps: int) -> np.ndarray:
        """Return the geometric mean of the open gaps between `n_gaps` + 1 quantiles of each column.

        It is on the host, and infinite for a column without gaps.
        """
        return columns.typical_gaps(probe, n_gaps)

    def median_gaps(self, probe: Block) -> np.ndarray:
        """Return the lower median of the gaps between each column's values, or 0, on the host."""
        return columns.median_gaps(probe)

    def neighbours(self, search: Search, rounds: Iterable[Round], k: int) -> Neighbours:
        """Find each query's `k` nearest rows, in the lists that it visits."""
        return neighbours.neighbours(self, search, rounds, k)

    def nearest_rows(
        self, X: Array, k: int, queries: Array | None = None, own: np.ndarray | None = None
    ) -> Neighbours:
        """Find exactly the `k` nearest rows of X to each query, or to each other row of X.

        `own` has for each query a position in X that does not count.
        """
        X, everyone = self.xp.ascontiguousarray(X), np.arange(len(X), dtype=np.int32)
        if queries is None:
            queries, own = X, everyone
        queries, m = self.xp.ascontiguousarray(queries, X.dtype), len(queries)
        own = np.full(m, -1, np.int32) if own is None else own.astype(np.int32)
        order = self.upload(np.arange(m, dtype=np.int32))
        search = Search(queries, self.upload(own), X, self.upload(everyone))
        return self.neighbours(
            search, [Round.of(self, order, np.array([m]), np.array([len(X)]))], k
        )

    def move_nodes(self, network: Network, labels: np.ndarray) -> np.ndarray:
        """Move nodes to the neighbouring group that raises modularity most, until none gains."""
        return graphs.move_nodes(network, labels)

    def contract(self, edges: Edges, labels: np.ndarray) -> Edges:
        """Return the graph whose nodes are the groups of this one's."""
        return graphs.contract(edges, labels)
