"""Where the rows of a table with categories are drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gpucluster.data import opened
from gpucluster.data.mixed.encoding import MOST_AXES, Encoding
from gpucluster.data.mixed.schema import CodedReading, Column, Schema
from gpucluster.report.layout import distinct_labels
from gpucluster.report.levels import level_names

SPREAD = 0.3  # of the step between two levels, to either side
BLUR = 0.15  # of an axis's deviation
MOST_TICKS = 30
LONGEST_NAME = 20


def most_axes(schema: Schema) -> int:
    """Bound the width of the encoded rows."""
    return sum(min(len(c.levels), MOST_AXES) if c.has_levels else 2 for c in schema.columns)


def spread_codes(schema: Schema, stored: np.ndarray) -> np.ndarray:
    """Return coded rows in which each level is a narrow band."""
    coded, positions = schema.coded(np, stored), list(schema.categories)
    noise = np.random.default_rng(0).uniform(-SPREAD, SPREAD, (len(coded), len(positions)))
    coded[:, positions] += noise
    return coded


def images(schema: Schema, stored: np.ndarray) -> np.ndarray:
    """Return encoded rows, blurred along their levels so that equal rows make a cloud."""
    with opened(stored, None, "numpy", reading=CodedReading(schema=schema)) as rows:
        encoding = Encoding.of(rows, schema)
        points = rows.collect(lambda tile: encoding(tile, filled=True).block.X, encoding.width)
    noise = np.random.default_rng(0).standard_normal(points.shape)
    return points + noise * (BLUR * points.std(axis=0) * (encoding.levels >= 0))


def name_levels(ax: Axes, columns: Sequence[Column]) -> None:
    """Put levels in place of codes on each axis that shows a category."""
    for axis, column in zip((ax.xaxis, ax.yaxis), columns, strict=False):
        if column.has_levels:
            step = -(-len(column.levels) // MOST_TICKS)
            names = distinct_labels(level_names(column)[::step], LONGEST_NAME)
            slant: dict[str, Any] = (
                {"rotation": 40, "ha": "right"} if axis is ax.xaxis and len(names) > 4 else {}
            )
            axis.set_ticks(range(0, len(column.levels), step), names, parse_math=False, **slant)
