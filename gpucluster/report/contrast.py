"""From a tally to what sets each cluster apart.

A column, or one value of a column, is as telling as its correlation with being in the cluster::

    r = (mean inside - mean outside) / deviation * sqrt(p (1 - p))

where p is the share of the rows that are inside. So numbers and text rank on one scale.
"""

import heapq
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple
from itertools import islice
from typing import NamedTuple

import numpy as np
import polars as pl

from gpucluster.report.description import Cluster, Description, Level, Phase, Trait, Value
from gpucluster.report.levels import Angles, Counts
from gpucluster.report.space import Space
from gpucluster.report.sums import Sums
from gpucluster.report.tally import Tally

N_TRAITS = 5
LEAST_EFFECT = 0.2  # standard deviations; a smaller difference is hard to see in a histogram
LEAST_EXCESS = 0.1  # of a value's share in a cluster over its share outside
FEWEST_ROWS = 3
# For a column that the clusters know nothing of, r √n is a standard normal score.
LEAST_SCORE = 4.0


class Fact(NamedTuple):
    telling: bool  # it is large enough to see, and beyond chance
    r: float
    record: Trait | Value


def description(
    space: Space,
    tally: Tally,
    names: Sequence[str],
    opaque: bool,
    origins: Mapping[str, str] | None = None,
    asked: Sequence[str] = (),
) -> Description:
    """Describe the clusters of the rows that were counted.

    `origins` gives the user's column behind each encoded one, and a cluster has one fact about
    each of the user's columns. Those `asked` for are reported even where they tell nothing.
    """
    k, stability = space.estimator.n_clusters_, getattr(space.estimator, "stability_", None)
    sizes, nearest, typical = tally.sizes[1:].tolist(), space.nearest(), tally.typical
    origins, wordy = origins or {}, _wordy(tally)
    context = [_amounts(name, sums) for name, sums in tally.extra_sums.items()]
    context += [
        _values(name, counts, tally.sizes[1:], granted=name not in [*wordy, *tally.extra_sums])
        for name, counts in tally.values.items()
        if counts is not None
    ]
    own_columns = [_levels(names[j], counts) for j, counts in tally.levels.counts.items()]
    own_columns += [_phases(names[j], angles) for j, angles in tally.levels.angles.items()]
    prose = max(wordy, key=lambda name: typical.texts[name].str.len_chars().sum(), default=None)
    examples = [] if prose is None else typical.texts[prose].to_list()
    starts, clusters = np.searchsorted(typical.labels, np.arange(k + 1)), []
    for j, size in enumerate(sizes):
        own = slice(starts[j], starts[j + 1])
        extra = _chosen([column[j] for column in context if j in column], asked)
        said = {record.column for record in extra}
        others = [column[j] for column in own_columns if j in column]
        traits = _unsaid(_ranked(_traits(tally.sums, j, names), others), said, origins)
        clusters.append(
            Cluster(
                cluster=j,
                size=size,
                share=size / max(1, int(tally.sizes.sum())),
                stability=None if stability is None else float(stability[j]),
                nearest=nearest[j],
                traits=list(islice(traits, N_TRAITS)),
                extra=extra,
                typical_rows=typical.rows[own].tolist(),
                examples=list(dict.fromkeys(filter(None, examples[own]))),
            )
        )
    n_outliers = int(tally.sizes[0])
    return Description(
        clusters, n_outliers, list(names), tally.sums, tally.levels, opaque, origins, asked, prose
    )


def _chosen(facts: list[Fact], asked: Sequence[str]) -> list[Trait | Value]:
    """Return the strongest fact of each column that was asked for, and of the most telling."""
    strongest: dict[str, Fact] = {}
    for fact in sorted(facts, key=lambda fact: (not fact.telling, -fact.r)):
        strongest.setdefault(fact.record.column, fact)
    return [
        fact.record
        for rank, (column, fact) in enumerate(strongest.items())
        if column in asked or (fact.telling and rank < N_TRAITS)
    ]


def _ranked(numbers: Iterator[Fact], others: list[Fact]) -> Iterator[Trait | Value]:
    """Yield a cluster's telling traits, the strongest first.

    The first need not be beyond chance, which nothing is in a handful of rows.
    """
    others = sorted((fact for fact in others if fact.r > 0), key=lambda fact: -fact.r)
    for rank, fact in enumerate(heapq.merge(numbers, others, key=lambda fact: -fact.r)):
        if fact.telling or not rank:
            yield fact.record


def _unsaid(
    traits: Iterator[Trait | Value], said: set[str], origins: Mapping[str, str]
) -> Iterator[Trait | Value]:
    for trait in traits:
        if (origin := origins.get(trait.column, trait.column)) not in said:
            said.add(origin)
            yield trait


class _Contrast:
    """One cluster against the other rows, in each column of numbers."""

    def __init__(self, sums: Sums, cluster: int) -> None:
        n, inside, own = sums.counts.sum(axis=0), sums.counts[cluster], sums.total(cluster)
        with np.errstate(invalid="ignore", divide="ignore"):
            self.mean, self.others = own / inside, (sums.overall - own) / (n - inside)
            self.effects = (self.mean - self.others) / sums.deviation
            self.r = abs(self.effects) * np.sqrt(inside * (n - inside)) / n
        self.visible, self.sure = abs(self.effects) >= LEAST_EFFECT, self.r * n**0.5 >= LEAST_SCORE

    def trait(self, j: int, name: str) -> Trait:
        return Trait(name, float(self.mean[j]), float(self.others[j]), float(self.effects[j]))


def _traits(sums: Sums, cluster: int, names: Sequence[str]) -> Iterator[Fact]:
    """Yield a cluster's strongest column of numbers, and then its other telling ones."""
    contrast = _Contrast(sums, cluster)
    visible = np.flatnonzero(contrast.visible)
    best = visible[np.argsort(-contrast.r[visible], kind="stable")]
    best = best[contrast.sure[best] | (np.arange(len(best)) == 0)]
    if not len(best) and sums.counts[cluster].any():
        best = _most_divided(sums, contrast.mean)
    telling = contrast.visible & contrast.sure
    return (Fact(bool(telling[j]), contrast.r[j], contrast.trait(j, names[j])) for j in best)


def _most_divided(sums: Sums, mean: np.ndarray) -> np.ndarray:
    """Return the column in which the clusters lie farthest from one that is amid them, if any."""
    spread = np.zeros(len(mean))
    with np.errstate(invalid="ignore", divide="ignore"):
        for cluster, counts in enumerate(sums.counts):
            gaps = ((sums.total(cluster) / counts - mean) / sums.deviation) ** 2
            spread += np.where(np.isnan(gaps), 0, gaps * counts)
    spread /= np.maximum(sums.counts.sum(axis=0), 1)
    return np.flatnonzero((spread == spread.max()) & (spread >= LEAST_EFFECT**2))[:1]


def _amounts(column: str, sums: Sums) -> dict[int, Fact]:
    """Return a fact about one column of numbers, for each cluster that can be compared in it."""
    contrasts = (_Contrast(sums, cluster) for cluster in range(len(sums.counts)))
    return {
        cluster: Fact(bool(c.visible[0] and c.sure[0]), c.r[0], c.trait(0, column))
        for cluster, c in enumerate(contrasts)
        if np.isfinite(c.r[0])
    }


def _values(column: str, counts: pl.DataFrame, sizes: np.ndarray, granted: bool) -> dict[int, Fact]:
    """Return each cluster's most over-represented value, or if `granted` else its commonest."""
    counts = counts.with_columns(total=pl.col("n").sum().over("value")).sort("value")
    labels, n, total = (counts[name].to_numpy() for name in ("cluster", "n", "total"))
    n_rows, inside = float(sizes.sum()), sizes[labels].astype(np.float64)
    with np.errstate(invalid="ignore", divide="ignore"):
        share, others = n / inside, (total - n) / (n_rows - inside)
        r = (share - others) * np.sqrt(inside * (n_rows - inside) / (total * (n_rows - total)))
    telling = (
        (n >= FEWEST_ROWS) & (share - others >= LEAST_EXCESS) & (r * n_rows**0.5 >= LEAST_SCORE)
    )
    order = np.lexsort([np.where(telling, r, share), telling])
    order = order[(telling | granted)[order]]
    best = dict(zip(labels[order].tolist(), order.tolist(), strict=True))  # the last of each
    return {
        cluster: Fact(
            bool(telling[i]),
            np.nan_to_num(r[i]),
            Value(column, counts["value"][i], float(share[i]), float(others[i])),
        )
        for cluster, i in best.items()
    }


def _levels(column: str, counts: Counts) -> dict[int, Fact]:
    """Return each cluster's most over-represented level of a category that was clustered on."""
    clusters, codes = counts.table.nonzero()
    values = pl.Series(counts.names, dtype=pl.String).gather(codes)
    cells = pl.DataFrame({"cluster": clusters, "value": values, "n": counts.table[clusters, codes]})
    facts = _values(column, cells, counts.table.sum(axis=1), granted=True)
    return {j: fact._replace(record=Level(*astuple(fact.record))) for j, fact in facts.items()}


def _phases(column: str, angles: Angles) -> dict[int, Fact]:
    """Return each cluster's mean direction. Its effect is between mean points in the circle."""
    waves, facts = angles.waves, {}
    for cluster in range(len(waves.counts)):
        contrast = _Contrast(waves, cluster)
        effect = float(angles.effect(contrast.mean, contrast.others))
        if np.isfinite(effect):
            n, inside = waves.counts[:, 0].sum(), waves.counts[cluster, 0]
            r = abs(effect) * np.sqrt(inside * (n - inside)) / n
            mean, others = angles.direction(np.stack([contrast.mean, contrast.others])).tolist()
            telling = abs(effect) >= LEAST_EFFECT and r * n**0.5 >= LEAST_SCORE
            facts[cluster] = Fact(telling, r, Phase(column, mean, others, effect))
    return facts


def _wordy(tally: Tally) -> list[str]:
    """Return the columns of text whose rows mostly differ."""
    return [
        name
        for name, counts in tally.values.items()
        if counts is None or 2 * counts["value"].n_unique() > tally.sizes[1:].sum()
        if name not in tally.extra_sums
    ]
