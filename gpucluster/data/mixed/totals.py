"""A schema as the latent class pass reads it, and that pass's totals over a whole table."""

import numpy as np

from gpucluster.backend.latent import Layout
from gpucluster.data.chunk import Chunk
from gpucluster.data.mixed.schema import Schema
from gpucluster.data.rows import Rows


def layout_of(schema: Schema) -> Layout:
    periodic, categories = schema.positions("periodic"), schema.categories
    return Layout(
        numbers=schema.positions("number"),
        periodic=periodic,
        periods=np.array([schema.columns[j].period for j in periodic], np.float64),
        categories=np.array(list(categories), int),
        n_levels=np.array([len(column.levels) for column in categories.values()], int),
    )


def table_totals(rows: Rows, layout: Layout) -> np.ndarray:
    """Return the ``(F,)`` sufficient statistics of all rows, on the host."""

    def of_chunk(chunk: Chunk) -> np.ndarray:
        labels = chunk.backend.xp.zeros((1, len(chunk)), np.int8)
        return chunk.backend.latent_totals(chunk.block, chunk.offset, layout, labels, 1)

    return rows.backend.download(rows.reduce(of_chunk))[0, 0]
