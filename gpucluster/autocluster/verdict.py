"""Weigh the two kinds of evidence for groups: density valleys, and a stable neighbour graph.

The rule. The graph's groups count if rows that it has not seen show a valley beside one, or if its
halves agree clearly, and not as those of like rows without groups do. They then win, unless valleys
find groups of about as much merit. In a table, each is measured in the metric that suits it.
"""

from dataclasses import replace

import numpy as np

from gpucluster.autocluster.covers import Cover
from gpucluster.autocluster.evidence import Inquiry
from gpucluster.autocluster.judge import DRAW, PLAIN_COLUMNS, Judge
from gpucluster.autocluster.looks import Looks
from gpucluster.autocluster.merge_tree import count_certain
from gpucluster.autocluster.metric import MOST_COLUMNS
from gpucluster.autocluster.stability import SURE, Halves
from gpucluster.autocluster.ties import Untied

MOST_WORK = 10_000 * 8**2
"""Rows x columns^2. Past it, and past 8 columns, valleys are too slow to check a clear graph."""
TRACE = 1.5  # a valley's standard score
FIRM = 0.8  # a stability that slices do not reach


def decide(inquiry: Inquiry) -> Cover:
    """Return the cover that the evidence supports, with the stability of its nodes."""
    (rows, seen), k = inquiry.population(), inquiry.n_groups
    if seen:
        looks, halves = seen
        judge = Judge(rows.real, halves, k)
        cover = _weigh(inquiry, rows, looks, judge)
    else:
        judge, cover = None, inquiry.by_valleys(rows, None, check=True)
    if k and cover.merit == -np.inf:
        centres = inquiry.by_centres(rows, k)
        if centres.n_groups == k:
            cover = judge.rated(centres) if judge else centres
    if judge is None:  # too few rows to leave any out
        return replace(cover, n_groups=k or 1, stability=np.ones(2 * len(cover.tree) + 1))
    return cover


def _weigh(inquiry: Inquiry, rows: Untied, looks: Looks, judge: Judge) -> Cover:
    halves, believed = _firmest(looks, judge.halves, asked=judge.n_groups is not None)
    judge, clear = replace(judge, halves=halves), halves.clear and believed
    wide = rows.real.n_features > MOST_COLUMNS or (clear and _is_large(looks))
    graph = judge.rated(inquiry.by_graph(rows, halves)) if believed or wide else None
    if graph and wide and graph.merit > -np.inf:
        return graph if believed else replace(graph, n_groups=1)

    firm = halves.agreement >= SURE if judge.plain else clear
    found = inquiry.by_valleys(rows, halves if believed or judge.plain else None, check=firm)
    valleys = judge.rated(found, prune=firm)
    k = judge.n_groups or found.n_groups
    settled = valleys.n_groups == k and valleys.least_stability >= FIRM
    if 1 < k <= len(found.tree) + 1 and not (settled and _prevail(valleys, graph, judge, firm)):
        # Groups that lie side by side may recur only in their own metric.
        other = looks.in_metric_of(found.labels(rows.real.chunk, k)[None], halves)
        if other and looks.improves(other, halves.merit if clear else 0):
            valleys = replace(judge, halves=other).rated(found, prune=firm)
    if graph is None or _prevail(valleys, graph, judge, firm):
        return valleys
    return replace(graph, found=replace(graph.found, history=valleys.found.history))


def _firmest(looks: Looks, halves: Halves, *, asked: bool) -> tuple[Halves, bool]:
    """Return the halves to go by, and whether their groups count. Any do if groups are `asked`."""
    d = looks.X.shape[1]
    table = PLAIN_COLUMNS < d <= MOST_COLUMNS
    tests = [looks.differs_from_shuffle] if table else []
    tests += [looks.beats_blend] if d > PLAIN_COLUMNS and halves.may_be_overrated else []
    believed = (
        asked
        or (halves.clear and not tests)
        or looks.has_valley(halves)
        or (halves.clear and all(passes(halves) for passes in tests))
    )
    # If a sure graph hides more groups, valleys show them.
    if not table or (believed and halves.agreement >= SURE and not _is_large(looks)):
        return halves, believed
    firmer = looks.reshaped(halves, believed=believed and halves.clear)
    return (firmer, True) if firmer else (halves, believed)


def _is_large(looks: Looks) -> bool:
    n, d = looks.X.shape
    return min(n, 10_000) * d**2 > MOST_WORK


def _prevail(valleys: Cover, graph: Cover | None, judge: Judge, firm: bool) -> bool:
    if graph is None:
        return True
    lead = DRAW * (2 if judge.plain and not firm else 1)
    if judge.n_groups:
        return valleys.merit + lead >= graph.merit
    # Whatever the graph adds to valleys beyond doubt is tiles, as of a thin background.
    tiled = judge.plain and graph.n_groups >= valleys.n_groups and _leave_no_doubt(valleys)
    return valleys.n_groups > 1 and (tiled or valleys.merit + lead >= graph.merit)


def _leave_no_doubt(valleys: Cover) -> bool:
    """Tell whether every valley is either certain or hardly a trace."""
    return count_certain(valleys.tree) == 1 + (valleys.tree[:, 2] > TRACE).sum()
