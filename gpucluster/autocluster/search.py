"""The whole search, stage by stage: from rows to a mixture and its partitions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.special import softmax

from gpucluster.autocluster import null
from gpucluster.autocluster.calibration import Calibration
from gpucluster.autocluster.components import Components
from gpucluster.autocluster.labels import numbered
from gpucluster.autocluster.measures import measure
from gpucluster.autocluster.population import propose
from gpucluster.autocluster.progress import Progress
from gpucluster.autocluster.refine import Refinement
from gpucluster.autocluster.sample import Sample, Source
from gpucluster.autocluster.score import score
from gpucluster.autocluster.select import Choice, Selection
from gpucluster.autocluster.tree import cut_tree
from gpucluster.autocluster.views import views_of
from gpucluster.backend import Backend
from gpucluster.solvers.clock import Clock

SAMPLE_ROWS = 5000
N_ALTERNATIVES = 5
LEAST_ROWS = 8  # whose halves can disagree
NEGLIGIBLE, RUINOUS = 0.05, 0.45  # losses in the expected adjusted Rand index


@dataclass(frozen=True)
class Request:
    n_groups: int | None
    most_groups: int
    most_rows: int | None  # of any search
    weights: Mapping[str, float]  # of the score


@dataclass(frozen=True, eq=False)
class Result:
    components: Components
    choices: list[Choice]  # one for each of its partitions
    calibration: Calibration
    n_rows: int  # that the largest search took


def search(
    source: Source, request: Request, progress: Progress, rng: np.random.Generator
) -> Result:
    backend, size = source.rows.backend.host, request.n_groups
    sample = Sample.of(source, SAMPLE_ROWS, size or 1, rng)
    X = sample.X
    if len(X) < LEAST_ROWS or not np.ptp(X, axis=0).any():
        return _without_search(backend, sample, size or 1)
    selection = scored_population(backend, sample, request, progress, rng)
    answer = _answer(selection, size, progress, rng)
    choices = [answer, *selection.alternatives(answer.labels, N_ALTERNATIVES, request.most_groups)]

    # The first partition is a copy of the answer, to which islands are added as groups.
    population, partitions = selection.population, [each.labels for each in (answer, *choices)]
    components = Components.fit(sample, np.array(partitions), population.micro)
    refinement = Refinement(source, sample, population.views[0], progress, rng)
    components, n_rows = refinement.of(components, request.most_rows)
    order = list(range(1, len(partitions)))
    if components.islands.any():
        finer = components.groups[0, components.scores(backend, X)[0]]
        loss = float(np.subtract(*selection.expected_rand(np.array([answer.labels, finer]))))
        if _are_subgroups(backend, components, loss, sample.spherical, progress.clock, rng):
            order.insert(2, 0)
            choices.insert(2, Choice(finer, "graph", choices[:2][-1].gain))
        elif not size or components.groups[0].max() < 2 * size:
            order[0] = 0
    # An alternative that only set strays apart has one group left.
    kept = [at for at, row in enumerate(order) if not at or components.groups[row].any()]
    choices = [choices[at] for at in kept][: 1 + N_ALTERNATIVES]
    components = replace(components, groups=components.groups[order][kept][: len(choices)])
    divided = answer if answer.labels.any() or len(choices) == 1 else choices[1]
    calibration = Calibration(backend, components, sample, selection.halves_for(divided.labels))
    return Result(components, choices, calibration, n_rows)


def _answer(
    selection: Selection, size: int | None, progress: Progress, rng: np.random.Generator
) -> Choice:
    if size and size > 1:
        return selection.of_size(size)
    progress.enter("testing for groups")
    X, spherical = selection.sample.X, selection.sample.spherical
    if (
        size
        or null.statistic(selection.backend, X, spherical, progress.clock, rng) <= null.CRITICAL
    ):
        return Choice(np.zeros(len(X), np.int16), "graph")
    return selection.answer(rng)


def _are_subgroups(
    backend: Backend,
    components: Components,
    loss: float,
    spherical: bool,
    clock: Clock,
    rng: np.random.Generator,
) -> bool:
    """Tell whether the islands dissolve real groups, given what the score expects them to lose.

    Between the two limits the test decides: the groups are real if the islands' means have some.
    """
    means = components.means[components.islands].astype(np.float32)
    if not NEGLIGIBLE < loss < RUINOUS or len(means) < LEAST_ROWS:
        return loss >= RUINOUS
    return null.statistic(backend, means, spherical, clock, rng) > 2 * null.CRITICAL


def scored_population(
    backend: Backend, sample: Sample, request: Request, progress: Progress, rng: np.random.Generator
) -> Selection:
    clock = progress.clock.part(0.5)
    progress.enter("finding neighbours")
    views = views_of(backend, sample.X, sample.ties.spreads, sample.spherical, clock)
    progress.enter("proposing candidates")
    population = propose(backend, views, request.n_groups, clock, rng)
    progress.enter("scoring")
    likeness = population.pairs.adjusted_rand(population.labels, population.labels)
    belief = softmax(score(measure(population, likeness), request.weights))
    return Selection(backend, sample, population, likeness, belief)


def _without_search(backend: Backend, sample: Sample, size: int) -> Result:
    X = sample.X
    labels = numbered(cut_tree(linkage(X, "ward"), size)) if size > 1 else np.zeros(len(X), int)
    components = Components.fit(sample, labels[None], labels)
    calibration = Calibration(backend, components, sample, labels[None, None])
    return Result(components, [Choice(labels, "centres")], calibration, len(X))
