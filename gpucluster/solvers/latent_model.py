"""What one latent class model says of rows. It is a population of one, on the host."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpucluster.backend.formulas import inverse_cdf, posteriors
from gpucluster.backend.latent import Classes, Layout, in_own_units, von_mises_moments
from gpucluster.backend.records import Array, Block
from gpucluster.data import Chunk, Rows
from gpucluster.data.mixed.schema import Schema
from gpucluster.data.mixed.totals import layout_of
from gpucluster.solvers.latent import partition_totals, prior_for


def of_partition(rows: Rows, layout: Layout, labels: np.ndarray, smoothing: float = 1.0) -> Classes:
    """Fit a class to the coded rows of each label. A row labelled -1 is left out."""
    totals = partition_totals(rows, layout, labels[None], np.array([int(labels.max()) + 1]))
    classes = rows.backend.latent_maximise(totals, prior_for(rows, layout, smoothing))
    return classes.map(rows.backend.download)


def log_joint(layout: Layout, classes: Classes, tile: Chunk) -> Array:
    """Return the ``(K, n)`` log(weight * density) of coded rows."""
    return tile.backend.latent_joint(tile.block, tile.offset, layout, classes)[0]


def typical_rows(schema: Schema, classes: Classes) -> np.ndarray:
    """Return a stored row for each class: its means, its directions and its likeliest levels."""
    return _expected(np, schema, classes, np.eye(classes.weights.shape[1]))


def filled(schema: Schema, classes: Classes, origin: np.ndarray, tile: Chunk) -> Array:
    """Fill the missing values of uncentred, stored rows. The fit's were centred on `origin`."""
    xp, stored, offset = tile.backend.xp, tile.block.X, tile.backend.upload(origin.astype(float))
    coded = schema.coded(xp, stored)
    centred = replace(tile, block=Block(coded - offset), offset=offset)
    responsibilities = posteriors(xp, log_joint(layout_of(schema), classes, centred)[None])[0][0]
    guesses = _expected(xp, schema, classes.map(tile.backend.upload), responsibilities.T)
    return xp.where(xp.isnan(coded), guesses.astype(stored.dtype), stored)


def drawn(
    schema: Schema, classes: Classes, labels: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw a stored row from each of these classes."""
    layout, coded = layout_of(schema), np.zeros((len(labels), len(schema.columns)))
    means, deviations = classes.means[0, labels], np.sqrt(classes.variances[0, labels])
    coded[:, layout.numbers] = rng.normal(means, deviations)
    angles = rng.vonmises(classes.directions[0, labels], classes.concentrations[0, labels])
    coded[:, layout.periodic] = in_own_units(angles, layout.periods)
    for j, table in zip(
        layout.categories, layout.by_category(classes.probabilities[0]), strict=True
    ):
        for k in np.unique(labels):
            levels = rng.random((1, np.count_nonzero(labels == k)))
            coded[labels == k, j] = inverse_cdf(np, table[k : k + 1], levels)[0]
    return schema.stored(np, coded)


def _expected(xp: Any, schema: Schema, classes: Classes, responsibilities: Array) -> Array:
    """Return the best guess at stored rows that have these ``(n, K)`` responsibilities."""
    layout, coded = layout_of(schema), xp.zeros((len(responsibilities), len(schema.columns)))

    def mean(values: Array) -> Array:
        return xp.einsum("nk,kd->nd", responsibilities, values)

    coded[:, layout.numbers] = mean(classes.means[0])
    lengths = 1 - von_mises_moments(xp, classes.concentrations[0])[1]
    sines, cosines = (mean(lengths * wave(classes.directions[0])) for wave in (xp.sin, xp.cos))
    coded[:, layout.periodic] = in_own_units(xp.arctan2(sines, cosines), xp.asarray(layout.periods))
    for j, table in zip(
        layout.categories, layout.by_category(classes.probabilities[0]), strict=True
    ):
        coded[:, j] = mean(table).argmax(axis=1)
    return schema.stored(xp, coded)
