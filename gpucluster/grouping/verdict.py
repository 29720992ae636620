"""Weigh the two kinds of evidence for groups: density valleys, and a stable neighbour graph.

The rule. The graph's groups count if rows that it has not seen show a valley beside one, or if its
halves agree clearly, and in a table not as shuffled columns make them. They then win, unless
valleys find groups of about as much merit.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpucluster.data import ResidentRows
from gpucluster.grouping.covers import Cover, factored
from gpucluster.grouping.evidence import Inquiry
from gpucluster.grouping.looks import Looks
from gpucluster.grouping.merge_tree import count_certain
from gpucluster.grouping.stability import SURE, Halves, entropy_of
from gpucluster.grouping.ties import Untied
from gpucluster.grouping.tree import cut_tree, leaves_of

PLAIN_COLUMNS = 3
"""In so few, groups are often long shapes, which modularity cuts at their necks. The graph is then
judged by its worst group, and is firm only if it is `SURE`."""
MOST_COLUMNS = 64  # in which valleys are sought
MOST_WORK = 10_000 * 8**2
"""Rows x columns^2. Past it, and past 8 columns, valleys are too slow to check a clear graph."""
TRACE = 1.5  # a valley's standard score
SLICE = 0.5  # about how well an arbitrary slice of the rows recurs
DRAW = 0.06  # in merit, as a consensus is measured on the halves that made it; twice if not firm


def decide(inquiry: Inquiry) -> Cover:
    """Return the cover that the evidence supports, with the stability of its nodes."""
    (rows, halves), k = inquiry.population(), inquiry.n_groups
    judge = halves and _Judge(rows.real, halves, k)
    cover = _weigh(inquiry, rows, judge) if judge else inquiry.by_valleys(rows, None, check=True)
    if k and cover.merit == -np.inf:
        centres = inquiry.by_centres(rows, k)
        if centres.n_groups == k:
            cover = judge.rated(centres) if judge else centres
    if judge is None:  # too few rows to leave any out
        return replace(cover, n_groups=k or 1, stability=np.ones(2 * len(cover.tree) + 1))
    return cover


def _weigh(inquiry: Inquiry, rows: Untied, judge: "_Judge") -> Cover:
    halves, k, looks = judge.halves, inquiry.n_groups, inquiry.looks(rows)
    n, d = rows.real.n_rows, rows.real.n_features
    table = PLAIN_COLUMNS < d <= MOST_COLUMNS
    believed = (
        k is not None
        or (halves.clear and not table)
        or looks.has_valley(halves)
        or (halves.clear and looks.differs_from_shuffle(halves))
    )
    if table and (firmer := looks.reshaped(halves, believed=believed and halves.clear)):
        halves, believed, judge = firmer, True, replace(judge, halves=firmer)
    clear = halves.clear and believed
    wide = d > MOST_COLUMNS or (clear and min(n, 10_000) * d**2 > MOST_WORK)
    graph = judge.rated(inquiry.by_graph(rows, halves)) if believed or wide else None
    if graph and wide and graph.merit > -np.inf:
        return graph if believed else replace(graph, n_groups=1)

    firm = halves.agreement >= SURE if judge.plain else clear
    valleys = _in_best_light(inquiry.by_valleys(rows, halves, check=firm), looks, judge, prune=firm)
    lead = DRAW * (2 if judge.plain and not firm else 1)
    if (
        judge.plain
        and not k
        and graph
        and graph.n_groups >= valleys.n_groups
        and _leave_no_doubt(valleys)
    ):
        lead = np.inf  # whatever the graph adds is tiles, as of a thin background
    if graph is None or (valleys.merit + lead >= graph.merit and (k or valleys.n_groups > 1)):
        return valleys
    return replace(graph, found=replace(graph.found, history=valleys.found.history))


def _in_best_light(valleys: Cover, looks: Looks, judge: "_Judge", *, prune: bool) -> Cover:
    """Rate the valleys' groups, in their own metric if halves are firmer in that."""
    n_groups = min(judge.n_groups or valleys.n_groups, len(valleys.tree) + 1)
    if n_groups > 1 and judge.rows.n_features <= MOST_COLUMNS:
        other = looks.in_metric_of(valleys.labels(judge.rows.chunk, n_groups)[None], judge.halves)
        if other and looks.is_firmer(other, judge.halves):
            judge = replace(judge, halves=other)
    return judge.rated(valleys, prune=prune)


def _leave_no_doubt(valleys: Cover) -> bool:
    """Tell whether every valley is either certain or hardly a trace."""
    return count_certain(valleys.tree) == 1 + (valleys.tree[:, 2] > TRACE).sum()


@dataclass(frozen=True, eq=False)
class _Judge:
    """Measures any cover by how well its groups recur in the halves of `rows`."""

    rows: ResidentRows
    halves: Halves
    n_groups: int | None  # that are asked for

    @property
    def plain(self) -> bool:
        return self.rows.n_features <= PLAIN_COLUMNS

    def rated(self, cover: Cover, *, prune: bool = False) -> Cover:
        """Return the cover with its nodes' stability, and its merit.

        Merit is stability beyond that of a slice. Of equally firm covers the finer has more, by
        the fourth root of its entropy.

        A valley short of certain is given up if, in many columns, a group that it makes recurs
        less than a slice would; and with `prune`, if the merit is clearly the higher for it.
        """
        rows, asked = self.rows, self.n_groups
        mixture = factored(rows.backend, cover.found)
        cells = rows.backend.download(rows.chunk.gaussian_rows(mixture).labels[0])
        leaves = leaves_of(cover.tree)
        stability = self.halves.recurrence(cells, leaves)
        stability[-1] = 1  # all rows
        sizes = leaves @ np.bincount(cells, minlength=leaves.shape[1])

        def merit_of(n_groups: int) -> float:
            nodes = np.unique(cut_tree(cover.tree, n_groups))
            typical = sizes[nodes] @ stability[nodes] / rows.n_rows
            if self.plain and cover.evidence == "graph":
                typical = stability[nodes].min()
            return float((typical - SLICE) / (1 - SLICE) * entropy_of(sizes[nodes]) ** 0.25)

        k = min(asked or cover.n_groups, leaves.shape[1])
        if cover.evidence == "valleys" and not asked:
            certain = min(k, count_certain(cover.tree))
            if not self.plain:
                parted = cover.tree[::-1][certain - 1 : k - 1, :2].astype(int)
                k = certain + int(np.cumprod(stability[parted].min(axis=1) >= SLICE).sum())
            merits = {n: merit_of(n) for n in range(certain if prune else k, k + 1)}
            k = max(n for n, worth in merits.items() if worth + DRAW >= max(merits.values()))
        merit = -np.inf if asked and not cover.fills(rows.chunk, asked) else merit_of(k)
        return replace(cover, n_groups=k, stability=stability, merit=merit)
