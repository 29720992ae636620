"""Propose candidates in every view of the sample."""

from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from gpucluster.autocluster.agreement import Pairs
from gpucluster.autocluster.candidates.centres import by_kmeans, by_ward
from gpucluster.autocluster.candidates.graph import by_modularity
from gpucluster.autocluster.candidates.mixtures import by_mixtures, by_valleys
from gpucluster.autocluster.graph import Graph
from gpucluster.autocluster.labels import numbered
from gpucluster.autocluster.views import View
from gpucluster.backend import Backend
from gpucluster.solvers.clock import Clock

N_PAIRS = 2  # of halves, in each graph
MIXTURE_VIEWS = "plain", "pooled"


@dataclass(frozen=True, eq=False)
class Population:
    """C candidates, each of at least two groups, and the evidence that they are measured by."""

    labels: np.ndarray  # (C, n) int16
    families: np.ndarray  # (C,) "graph", "centres" or "valleys"
    views: list[View]
    graph: Graph  # the sum of the views' graphs
    halves: np.ndarray  # (graphs, halves, R, n). Halves 2i and 2i + 1 are a pair.
    micro: np.ndarray  # (n,) micro-clusters
    pairs: Pairs


def propose(
    backend: Backend, views: list[View], size: int | None, clock: Clock, rng: np.random.Generator
) -> Population:
    """Return the population. If a `size` is asked for, some candidates have it."""
    graph = Graph(np.concatenate([view.graph.targets for view in views]))
    graphs = (
        [view.graph for view in views]
        + [graph] * (len(views) > 1)
        + [Graph(views[0].graph.targets, broad=True)]
    )
    graph = graph if len(views) > 1 else graphs[-1]
    levels = by_modularity(backend, graphs, N_PAIRS, rng)
    found = [("graph", labels) for labels in levels[:, 0].reshape(-1, len(graph))]
    for view in views[0], *takewhile(lambda _: not clock.expired, views[1:]):
        ward = by_ward(backend, view.coordinates, size, rng)
        kmeans = by_kmeans(backend, view.coordinates, ward)
        found += [("centres", labels) for labels in (*ward, *kmeans)]
        if view.name in MIXTURE_VIEWS and not clock.expired:
            starts = np.array([*map(numbered, kmeans)])
            tied, full = (
                by_mixtures(backend, view.coordinates, starts, k) for k in ("tied", "full")
            )
            found += [("valleys", labels) for labels in (*tied.labels, *full.labels)]
            for at in {len(full) * 2 // 3, len(full) - 1}:
                joined = by_valleys(view.graph, full.labels[at], -full.costs[at])
                found += [("valleys", labels) for labels in joined]
    families, labels = zip(*((f, numbered(each)) for f, each in found if np.ptp(each)), strict=True)
    whole, pairs = levels[-2, 0], Pairs.draw(levels[-1, 0], rng)
    return Population(
        np.array(labels, np.int16), np.array(families), views, graph, levels[:, 1:], whole[0], pairs
    )
