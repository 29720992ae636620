"""From a tally to what sets each cluster apart.

A column, or one value of a column, is as telling as its correlation with being in the cluster::

    r = (mean inside - mean outside) / deviation * sqrt(p (1 - p))

where p is the share of the rows that are inside. So numbers and text rank on one scale.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from gpucluster.report.description import Cluster, Description, Trait, Value
from gpucluster.report.space import Space
from gpucluster.report.tally import Sums, Tally

N_TRAITS = 5
LEAST_EFFECT = 0.2  # standard deviations; a smaller difference is hard to see in a histogram
LEAST_EXCESS = 0.1  # of a value's share in a cluster over its share outside
FEWEST_ROWS = 3
# For a column that the clusters know nothing of, r √n is a standard normal score.
LEAST_SCORE = 4.0


def description(space: Space, tally: Tally, names: Sequence[str], opaque: bool) -> Description:
    """Describe the clusters of the rows that were counted."""
    k, stability = space.estimator.n_clusters_, getattr(space.estimator, "stability_", None)
    sizes, nearest, typical = tally.sizes[1:].tolist(), space.nearest(), tally.typical
    traits = _traits(tally.sums, names, n_granted=1)
    context: list[Sequence[Sequence[tuple[float, Trait | Value]]]]
    context = [_traits(sums, [name], n_granted=0) for name, sums in tally.extra_sums.items()]
    context += [
        _values(name, n, tally.sizes[1:]) for name, n in tally.values.items() if n is not None
    ]
    prose, starts = _prose(tally), np.searchsorted(typical.labels, np.arange(k + 1))
    clusters = []
    for j, size in enumerate(sizes):
        own = slice(starts[j], starts[j + 1])
        found = sorted(
            (pair for column in context for pair in column[j]), key=lambda pair: -pair[0]
        )
        strongest: dict[str, Trait | Value] = {}
        for _, fact in found:
            strongest.setdefault(fact.column, fact)
        clusters.append(
            Cluster(
                cluster=j,
                size=size,
                share=size / max(1, int(tally.sizes.sum())),
                stability=None if stability is None else float(stability[j]),
                nearest=nearest[j],
                traits=[trait for _, trait in traits[j]],
                extra=list(strongest.values())[:N_TRAITS],
                typical_rows=typical.rows[own].tolist(),
                examples=list(dict.fromkeys(filter(None, prose[own]))),
            )
        )
    with np.errstate(invalid="ignore"):
        means = tally.sums.totals / tally.sums.counts
    scores = (means - tally.sums.mean) / tally.sums.deviation
    return Description(clusters, int(tally.sizes[0]), list(names), means, scores, opaque)


def _traits(sums: Sums, names: Sequence[str], n_granted: int) -> list[list[tuple[float, Trait]]]:
    """Return each cluster's most telling columns of numbers, with their correlations.

    The first `n_granted` need not be beyond chance, which nothing is in a handful of rows.
    """
    n, total, deviation = sums.counts.sum(axis=0), sums.totals.sum(axis=0), sums.deviation
    found = []
    for inside, own in zip(sums.counts, sums.totals, strict=True):
        with np.errstate(invalid="ignore", divide="ignore"):
            mean, others = own / inside, (total - own) / (n - inside)
            effects = (mean - others) / deviation
            r = abs(effects) * np.sqrt(inside * (n - inside)) / n
            telling = np.flatnonzero(abs(effects) >= LEAST_EFFECT)
        best = telling[np.argsort(-r[telling], kind="stable")[:N_TRAITS]]
        best = best[((r * n**0.5)[best] >= LEAST_SCORE) | (np.arange(len(best)) < n_granted)]
        if n_granted and not len(best) and inside.any():
            best = _most_divided(sums, mean)
        figures = np.c_[mean[best], others[best], effects[best]].tolist()
        found.append([(r[j], Trait(names[j], *f)) for j, f in zip(best, figures, strict=True)])
    return found


def _most_divided(sums: Sums, mean: np.ndarray) -> np.ndarray:
    """Return the column in which the clusters lie farthest from one that is amid them, if any."""
    with np.errstate(invalid="ignore", divide="ignore"):
        gaps = ((sums.totals / sums.counts - mean) / sums.deviation) ** 2
        spread = np.nansum(gaps * sums.counts, axis=0) / sums.counts.sum(axis=0)
    return np.flatnonzero((spread == np.nanmax(spread)) & (spread >= LEAST_EFFECT**2))[:1]


def _values(
    column: str, counts: pl.DataFrame, sizes: np.ndarray
) -> list[list[tuple[float, Value]]]:
    """Return each cluster's most over-represented value, if it has one, with its correlation."""
    counts = counts.with_columns(total=pl.col("n").sum().over("value")).sort("value")
    labels, n, total = (counts[name].to_numpy() for name in ("cluster", "n", "total"))
    n_rows, inside = float(sizes.sum()), sizes[labels].astype(np.float64)
    with np.errstate(invalid="ignore", divide="ignore"):
        share, others = n / inside, (total - n) / (n_rows - inside)
        r = (share - others) * np.sqrt(inside * (n_rows - inside) / (total * (n_rows - total)))
    telling = (
        (n >= FEWEST_ROWS) & (share - others >= LEAST_EXCESS) & (r * n_rows**0.5 >= LEAST_SCORE)
    )
    found: list[list[tuple[float, Value]]] = [[] for _ in sizes]
    for i in sorted(np.flatnonzero(telling).tolist(), key=lambda i: r[i]):
        value = Value(column, counts["value"][i], float(share[i]), float(others[i]))
        found[labels[i]] = [(r[i], value)]
    return found


def _prose(tally: Tally) -> list[str | None]:
    """Return the typical rows' cells in the wordiest column whose rows mostly differ."""
    columns = [
        tally.typical.texts[name]
        for name, counts in tally.values.items()
        if counts is None or 2 * counts["value"].n_unique() > tally.sizes[1:].sum()
        if name not in tally.extra_sums
    ]
    return max(columns, key=lambda cells: cells.str.len_chars().sum()).to_list() if columns else []
