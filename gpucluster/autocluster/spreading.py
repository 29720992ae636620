"""Spread each tied value of a column over the stretch that it stands for.

A value on a grid stands for its cell. A pile among continuous values, such as zeros or a cap,
reaches across any gap beside it, and is then thinned to the density of the values there. Neither
leaves a valley.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import entr

from gpucluster.autocluster.graph import neighbours_reach
from gpucluster.backend import Backend
from gpucluster.backend.records import Array
from gpucluster.data import Chunk

MOST_COLUMNS = 64  # beyond which no column's ties can divide the rows
FULL = 1 / 4  # of a column's values
NEAR, FAR = 1 / 16, 1 / 4
"""Beside m tied rows, the gap ends after `NEAR` m others, and density is measured to `FAR` m."""


@dataclass(frozen=True, eq=False)
class Spread:
    down: np.ndarray  # (n, d)
    up: np.ndarray  # (n, d)

    @classmethod
    def of(cls, chunk: Chunk, scales: np.ndarray, *, always: bool = False) -> Self | None:
        """Return how far each value spreads, or None if none does.

        A grid stays as it is if its step is shorter than the way to a row's neighbours. All ties
        stay if the columns that are full of them hold more bits than it takes to number the rows:
        their patterns then hardly recur by chance, and those that do, as of words, are the groups.
        That holds for the graph alone. One column's gap is a valley, so valleys ask for `always`.
        """
        backend, X = chunk.backend, chunk.block.X
        n, d = X.shape
        if d > MOST_COLUMNS:
            return None
        order = backend.xp.argsort(X, axis=0)
        values = X[order, backend.upload(np.arange(d))]
        run = 1 + int(NEAR * min(n, 1 / NEAR**2))
        if not bool(((values[run:] == values[:-run]) & (values[0] < values[-1])).any()):
            return None
        gaps = backend.download(values[1:] - values[:-1]).astype(np.float64)
        down, up, piles, sizes = _reaches(gaps / scales)
        moved = piles | (down + up > neighbours_reach(n, d))
        commonest = np.maximum(sizes.max(axis=0) / n, 1 / 2)  # so a column has a bit at most
        information = (entr(commonest) + entr(1 - commonest)) @ (moved.mean(axis=0) > FULL)
        if not moved.any() or (information > np.log(n) and not always):
            return None
        spread, order = cls(np.empty((n, d)), np.empty((n, d))), backend.download(order)
        np.put_along_axis(spread.down, order, down * moved * scales, axis=0)
        np.put_along_axis(spread.up, order, up * moved * scales, axis=0)
        return spread

    def applied(
        self, backend: Backend, X: Array, rows: np.ndarray, rng: np.random.Generator
    ) -> Array:
        """Return a copy of X in which the `rows` of a mask have moved."""
        shifts = (self.down + self.up) * rng.random(X.shape) - self.down
        return X + backend.upload((shifts * rows[:, None]).astype(X.dtype))


def _reaches(gaps: np.ndarray) -> tuple[np.ndarray, ...]:
    """From the gaps in sorted columns: each value's reach down and up, the piles, and its count."""
    (n, d), tied = (len(gaps) + 1, gaps.shape[1]), gaps == 0
    ranks, columns, edge = np.arange(n)[:, None], np.arange(d), np.zeros((1, d), bool)
    firsts = np.maximum.accumulate(ranks * ~np.vstack([edge, tied]))
    lasts = np.minimum.accumulate(np.where(np.vstack([tied, edge]), n, ranks)[::-1])[::-1]
    sizes = lasts - firsts + 1
    # Measured from the middle, so that a wild value at either end rounds no others together.
    below, above = gaps[: n // 2][::-1].cumsum(axis=0)[::-1], gaps[n // 2 :].cumsum(axis=0)
    values = np.vstack([-below, np.zeros(d), above])

    def side(start: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the gap to cross, and the width that the tie would have at the density there."""
        near, far = (
            np.clip(start + step * np.ceil(share * sizes).astype(int), 0, n - 1)
            for share in (NEAR, FAR)
        )
        gap, further = (abs(values[at, columns] - values) for at in (near, far))
        on_grid = sizes[near, columns] >= NEAR * sizes  # the next tie comes half the way
        return gap * np.where(on_grid, 0.5, 1) * (sizes > 1), (further - gap) / (
            FAR - NEAR
        ) * ~on_grid

    (down, width_below), (up, width_above) = side(firsts, -1), side(lasts, 1)
    lowest, highest = firsts == 0, lasts == n - 1
    return (
        np.where(
            lowest, np.maximum(up, width_above - up), np.maximum(down, ~highest * width_below / 2)
        ),
        np.where(
            highest, np.maximum(down, width_below - down), np.maximum(up, ~lowest * width_above / 2)
        ),
        width_below + width_above > 0,
        sizes,
    )
