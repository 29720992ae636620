"""Lay out the models for the kernels, run them, and turn their sums into records."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucluster.backend.memory import spans
from gpucluster.backend.missing.passes import LOG_ROOT_2PI, MissingPasses
from gpucluster.backend.missing.sums import ObservedSums
from gpucluster.backend.records import (
    Block,
    Centres,
    Gaussians,
    GaussianSums,
    Moments,
    RowScores,
    Scatter,
)
from gpucluster.backend.simd.frame import round_up
from gpucluster.backend.simd.lanes import LOG2_E
from gpucluster.backend.simd.missing import assign, gaussian
from gpucluster.backend.simd.missing.stripes import Stripes, n_lanes
from gpucluster.backend.simd.schedule import run_spans, stripe_rows
from gpucluster.backend.threads import one_blas_thread

BATCH_VALUES = 1 << 21
"""The sums of all stripes, for the models of one launch."""

_NO_SUMS: np.ndarray = np.empty(0)
_NO_LABELS: np.ndarray = np.empty(0, np.int32)


@dataclass(frozen=True)
class CompiledMissingPasses(MissingPasses):
    n_threads: int | None = None

    def assign(
        self, block: Block, centres: Centres, scatter: Scatter | None = None
    ) -> ObservedSums:
        if centres.anchors is not None:
            return super().assign(block, centres, scatter)
        P, K, d = centres.points.shape
        n_lines = assign.SECOND + {None: 0, "diagonal": 1, "full": d}[scatter]
        shape = K, n_lines, round_up(max(d, 2), n_lanes())
        n_stripes, sums = _n_stripes(block, shape), np.empty((P, *shape))
        for models in spans(P, n_stripes * math.prod(shape), BATCH_VALUES):
            layers = np.zeros((n_stripes, *sums[models].shape))
            self._assign(block, centres[models], n_stripes, n_lines, scatter, sums=layers.ravel())
            np.add.reduce(layers, axis=0, out=sums[models])
        counts, squares = (sums[:, :, assign.TOTALS, index] for index in range(2))
        lines = sums[..., :d]
        second = lines[:, :, assign.SECOND :] if scatter == "full" else lines[:, :, -1]
        moments = Moments(counts, lines[:, :, assign.FIRST], second if scatter else None)
        return ObservedSums(moments, squares, None, lines[:, :, assign.PRESENT])

    def assign_rows(self, block: Block, centres: Centres) -> RowScores:
        scores = self._blank_scores(block, len(centres))
        outputs = {"labels": scores.labels.ravel(), "costs": scores.costs.ravel()}
        self._assign(block, Centres(centres.points, centres.active), _n_stripes(block), **outputs)
        return scores

    def gaussian(self, block: Block, gaussians: Gaussians, moments: bool = True) -> GaussianSums:
        (P, K, d), full = gaussians.means.shape, gaussians.scatter == "full"
        shape = -(-K // n_lanes()), gaussian.SECOND + (d if full else 1), d, n_lanes()
        n_stripes, parts = _n_stripes(block, shape), []
        for models in spans(P, n_stripes * math.prod(shape), BATCH_VALUES):
            some = gaussians[models]
            totals = np.zeros((n_stripes, len(some), 3))
            layers = np.zeros((n_stripes, len(some) * moments, *shape))
            scales = self._expect(block, some, n_stripes, totals=totals, moments=layers)
            summed = _unscaled(layers.sum(axis=0), scales, full) if moments else None
            log_likelihood, entropy, weight = totals.sum(axis=0).T
            parts.append(GaussianSums(log_likelihood, entropy, weight, summed))
        return parts[0].map(lambda *arrays: np.concatenate(arrays), *parts[1:])

    def gaussian_rows(self, block: Block, gaussians: Gaussians) -> RowScores:
        scores = self._blank_scores(block, len(gaussians))
        per_model = 2 * n_lanes() * gaussians.whiteners[0].size
        for models in spans(len(gaussians), per_model, BATCH_VALUES):
            outputs = {"labels": scores.labels[models], "costs": scores.costs[models]}
            self._expect(block, gaussians[models], _n_stripes(block), **outputs)
        return scores

    def conditional_means(self, block: Block, mixture: Gaussians) -> np.ndarray:
        filled = block.X.copy()
        self._expect(block, mixture[:1], _n_stripes(block), filled=filled)
        return filled

    def _assign(
        self,
        block: Block,
        centres: Centres,
        n_stripes: int,
        n_lines: int = 0,
        scatter: Scatter | None = None,
        **outputs: np.ndarray,
    ) -> None:
        P, K, d = centres.points.shape
        points = np.zeros((P, K, round_up(max(d, 2), n_lanes())))
        points[..., :d] = centres.points
        given = assign.Assign(
            _stripes(block, centres, n_stripes, d),
            P,
            K,
            points.shape[2],
            n_lines,
            int(scatter == "full"),
            points.ravel(),
            np.broadcast_to(centres.active, (P, K)).astype(bool).ravel(),
            **{"sums": _NO_SUMS, "labels": _NO_LABELS, "costs": block.X[:0, 0]} | outputs,
        )
        work = len(block.X) * P * d * (4 * K + 30)
        run_spans(assign.assign, (block.X.dtype.name,), given, n_stripes, work, self.n_threads)

    def _expect(
        self, block: Block, gaussians: Gaussians, n_stripes: int, **outputs: np.ndarray
    ) -> np.ndarray:
        """Run the Gaussian kernel, and return the ``(P, K, d)`` scales that it worked in."""
        (P, K, d), nothing = gaussians.means.shape, block.X[:0, 0]
        parameters, scales = _parameters(gaussians)
        n_used = K - gaussians.active[:, ::-1].argmax(axis=1)
        outputs = {"totals": _NO_SUMS, "moments": _NO_SUMS, "labels": _NO_LABELS, **outputs}
        outputs = {"costs": nothing, "filled": nothing, **outputs}
        given = gaussian.Expect(
            _stripes(block, gaussians, n_stripes, d),
            P,
            parameters.shape[1],
            -(-n_used.astype(np.int64) // n_lanes()),
            parameters.ravel(),
            **{name: array.ravel() for name, array in outputs.items()},
        )
        form = gaussian.Form(block.X.dtype.name, gaussians.scatter == "full")
        work = 4 * len(block.X) * parameters.size
        run_spans(gaussian.expect, form, given, n_stripes * P, work, self.n_threads)
        return scales


def _n_stripes(block: Block, sums: tuple[int, ...] = ()) -> int:
    """Return as many stripes as the rows have in any pass, if there is room for their `sums`."""
    n_rows = len(block.X)
    return min(-(-n_rows // stripe_rows(n_rows)), max(2, BATCH_VALUES // math.prod(sums)))


def _stripes(block: Block, models: Centres | Gaussians, count: int, d: int) -> Stripes:
    """Kernels check no bounds, so an array of another shape has to fail here."""
    X, n = block.X, len(block.X)
    weights: Any = X[:0, 0] if block.weights is None else block.weights.reshape(n)
    masks = np.empty(0) if models.masks is None else models.masks.reshape(len(models), n)
    flat = np.ascontiguousarray(weights, X.dtype), np.asarray(masks, bool).ravel()
    return Stripes(n, d, -(-n // count), X.reshape(n, d).ravel(), *flat)


def _parameters(gaussians: Gaussians) -> tuple[np.ndarray, np.ndarray]:
    """Return the lines that the kernel reads, with slots as the last axis, and the scales."""
    (P, K, d), active, W = gaussians.means.shape, gaussians.active, gaussians.whiteners
    full, lanes = gaussians.scatter == "full", n_lanes()
    lines = np.zeros((P, round_up(K, lanes), gaussian.MATRICES + 2 * d * full, d))
    scales = np.sqrt(np.einsum("pkij,pkij->pki", W, W)) if full else W
    scales = np.where(active[..., None], scales, 1)
    lines[:, :, gaussian.NORM], lines[:, :, gaussian.SCALES] = gaussian.UNUSED, 1
    slots = lines[:, :K]
    slots[:, :, gaussian.NORM, 0] = np.where(active, gaussians.log_norms * LOG2_E, gaussian.UNUSED)
    slots[:, :, gaussian.MEANS], slots[:, :, gaussian.SCALES] = gaussians.means, scales
    slots[:, :, gaussian.BONUSES] = (LOG_ROOT_2PI - np.log(scales)) * LOG2_E
    if full:
        W = W * (active[..., None] / scales)[..., None]
        slots[:, :, gaussian.MATRICES : -d] = W.swapaxes(-1, -2)
        with one_blas_thread():
            slots[:, :, -d:] = W @ W.swapaxes(-1, -2)
    grouped = lines.reshape(P, -1, lanes, *lines.shape[2:])
    return np.ascontiguousarray(grouped.transpose(0, 1, 3, 4, 2)), scales


def _unscaled(sums: np.ndarray, scales: np.ndarray, full: bool) -> Moments:
    """Return the moments from the kernel's ``(P, G, lines, d, lanes)`` sums."""
    P, K, d = scales.shape
    lines = sums.transpose(0, 1, 4, 2, 3).reshape(P, -1, sums.shape[2], d)[:, :K]
    if full:
        lower = lines[:, :, gaussian.SECOND :] / scales[..., None] / scales[..., None, :]
        second = lower + np.tril(lower, -1).swapaxes(-1, -2)
    else:
        second = lines[:, :, gaussian.SECOND] / scales**2
    return Moments(lines[:, :, gaussian.COUNTS, 0], lines[:, :, gaussian.FIRST] / scales, second)
