"""One measure for both kinds of evidence: how well a cover's groups recur in halves of the rows."""

from dataclasses import dataclass, replace

import numpy as np

from gpucluster.autocluster.covers import Cover, factored
from gpucluster.autocluster.merge_tree import count_certain
from gpucluster.autocluster.stability import Halves, entropy_of
from gpucluster.autocluster.tree import cut_tree, leaves_of
from gpucluster.data import ResidentRows

PLAIN_COLUMNS = 3
"""In so few, groups are often long shapes, which modularity cuts at their necks. The graph is then
judged by its worst group, and is firm only if it is `SURE`."""
SLICE = 0.5  # about how well an arbitrary slice of the rows recurs
DRAW = 0.06  # in merit, as a consensus is measured on the halves that made it; twice if not firm


@dataclass(frozen=True, eq=False)
class Judge:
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
