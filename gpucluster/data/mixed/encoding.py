"""Coded rows as dense points, for the methods that measure distances.

Each level is a unit vector on an axis of its own. A number or the rank of an ordered level is
standardised to a deviation of one half, which is that of an evenly split yes and no (Gelman
2008). A periodic column is a point on a circle, with the same spread.

Only a column's commonest levels have axes, so the width is bounded. A rarer level lies at the
origin, which changes its distance from a centre by little more than a constant.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from gpucluster.backend.latent import in_own_units
from gpucluster.backend.records import Array
from gpucluster.backend.updates import TINY
from gpucluster.data.chunk import Chunk
from gpucluster.data.local import ResidentRows
from gpucluster.data.mixed.schema import Schema
from gpucluster.data.mixed.totals import layout_of, table_totals
from gpucluster.data.reading import Reading
from gpucluster.data.rows import Rows, WidenedRows

MOST_AXES = 128  # of one category
DEVIATION = 0.5
MOST_RESIDENT_VALUES = 1 << 24


@dataclass(frozen=True, eq=False)
class Encoding:
    """The map. Its fields are arrays, so ``Encoding(**vars(encoding))`` is the same map.

    The axes are the numbers and ranks, then the cosines, the sines, and the levels.
    """

    origin: np.ndarray  # (d,) what the coded rows were centred on, in their dtype
    columns: np.ndarray  # (w,) the column that each axis comes from
    levels: np.ndarray  # (w,) the code of an axis's level, or -1
    shifts: np.ndarray  # (w,) subtracted from a number, a rank, a cosine or a sine
    scales: np.ndarray  # (w,) and then its factor
    means: np.ndarray  # (w,) of the encoded rows
    periods: np.ndarray  # (q,)
    n_levels: np.ndarray  # (d,) of each column, or 0
    places: np.ndarray  # (L,) the axis of each level of each column in turn; -1 none, -2 unseen

    @classmethod
    def of(cls, rows: Rows, schema: Schema) -> Self:
        """Fit the map to coded rows, in one pass."""
        layout, summary = layout_of(schema), rows.summary
        totals = layout.parts(table_totals(rows, layout))
        linear, circular = schema.positions("number", "ordered"), layout.periodic
        turns = np.array([totals.cosines, totals.sines]) / np.maximum(totals.n_angles, TINY)
        spreads = np.r_[summary.variance[linear], np.tile(1 - (turns**2).sum(axis=0), 2)]
        varies = spreads > np.r_[np.zeros(len(linear)), np.full(turns.size, 1e-14)]
        scales = DEVIATION / np.sqrt(np.where(varies, spreads, 1))
        columns, levels, means, places = [linear, circular, circular], [], [], [np.empty(0, int)]
        for j, counts in zip(layout.categories, layout.by_category(totals.levels), strict=True):
            n_kept = 0 if j in linear else min(int((counts > 0).sum()), MOST_AXES)
            kept = np.sort(np.argsort(-counts, kind="stable")[:n_kept])
            places.append(np.where(counts > 0, -1, -2))
            places[-1][kept] = sum(map(len, columns)) + np.arange(n_kept)
            columns.append(np.full(n_kept, j))
            levels.append(kept)
            means.append(counts[kept] / counts.sum())
        n_levels, n_axes = np.zeros(rows.n_features, int), sum(map(len, levels))
        n_levels[layout.categories] = layout.n_levels
        return cls(
            origin=rows.offset,
            columns=np.concatenate(columns),
            levels=np.concatenate([np.full(len(scales), -1), *levels]),
            shifts=np.r_[summary.mean[linear], turns.ravel(), np.zeros(n_axes)],
            scales=np.r_[scales, np.ones(n_axes)],
            means=np.concatenate([np.zeros(len(scales)), *means]),
            periods=layout.periods,
            n_levels=n_levels,
            places=np.concatenate(places),
        )

    @property
    def width(self) -> int:
        return len(self.columns)

    def __call__(self, chunk: Chunk, *, filled: bool = False) -> Chunk:
        """Return the images of coded rows, whose offset is zero. Mind their size: pass a tile.

        A missing value is NaN on all axes of its column, or if `filled` is the column's mean.
        """
        xp = chunk.backend.xp
        X = self.points(xp, chunk.block.X + chunk.offset, chunk.block.X.dtype)
        has_missing = bool(xp.isnan(X.max()))
        if filled and has_missing:
            X, has_missing = xp.where(xp.isnan(X), xp.asarray(self.means, X.dtype), X), False
        block = replace(chunk.block, X=X)
        return replace(chunk, block=block, offset=xp.zeros(self.width), has_missing=has_missing)

    def points(self, xp: Any, coded: Array, dtype: Any = np.float64) -> Array:
        """Return the ``(n, w)`` images of ``(n, d)`` coded points."""
        _, cosines, sines = self._spans()
        (categories,) = self.n_levels.nonzero()
        starts = np.cumsum(self.n_levels)[categories] - self.n_levels[categories]
        codes = coded[:, xp.asarray(categories)] + xp.asarray(starts)
        places = xp.asarray(np.r_[self.places, -2])
        places = places[xp.where(xp.isnan(codes), len(self.places), codes).astype(np.int64)]

        # A level with no axis is written to the first, which is then set right.
        images = xp.zeros((len(coded), self.width), dtype)
        images[xp.arange(len(coded))[:, None], xp.maximum(places, 0)] = 1
        images[:, 0] = (places == 0).any(axis=1)
        measured = coded[:, xp.asarray(self.columns[: sines.stop])]
        for span, wave in (cosines, xp.cos), (sines, xp.sin):
            measured[:, span] = wave(measured[:, span] * xp.asarray(2 * np.pi / self.periods))
        measured -= xp.asarray(self.shifts[: sines.stop])
        images[:, : sines.stop] = measured * xp.asarray(self.scales[: sines.stop])
        if bool((places == -2).any()):
            unknown = xp.zeros(coded.shape, bool)
            unknown[:, xp.asarray(categories)] = places == -2
            images = xp.where(unknown[:, xp.asarray(self.columns)], xp.nan, images)
        return images

    def restored(self, points: np.ndarray) -> np.ndarray:
        """Return the coded rows that are nearest to ``(k, w)`` points, such as centres.

        A category takes its commonest level, and an ordered one the level of its mean rank.
        """
        (linear, cosines, sines), values = self._spans(), points / self.scales + self.shifts
        coded = np.zeros((len(points), len(self.origin)))
        last = self.n_levels[self.columns[linear]] - 1
        ranks = np.clip(values[:, linear].round(), 0, np.maximum(last, 0))
        coded[:, self.columns[linear]] = np.where(last >= 0, ranks, values[:, linear])
        angles = np.arctan2(values[:, sines], values[:, cosines])
        coded[:, self.columns[cosines]] = in_own_units(angles, self.periods)
        for j in np.unique(self.columns[sines.stop :]):
            own = self.columns == j
            coded[:, j] = self.levels[own][values[:, own].argmax(axis=1)]
        return coded

    def _spans(self) -> tuple[slice, slice, slice]:
        """Return where the numbers and ranks, the cosines and the sines are."""
        stop, q = int((self.levels < 0).sum()), len(self.periods)
        return slice(0, stop - 2 * q), slice(stop - 2 * q, stop - q), slice(stop - q, stop)


def encoded(rows: Rows, encoding: Encoding, *, filled: bool = False) -> Rows:
    """Return the images of coded rows. They are resident if those are, and are few enough."""
    change, offset = partial(encoding, filled=filled), np.zeros(encoding.width, rows.dtype)
    images: Rows = WidenedRows(rows, change, offset)
    if isinstance(rows, ResidentRows) and rows.n_rows * encoding.width <= MOST_RESIDENT_VALUES:
        images = held = rows.mapped(change, offset)
        held.from_device, held.from_file = rows.from_device, rows.from_file
    images.reading = Reading(missing="use")
    return images
