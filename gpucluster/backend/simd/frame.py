"""What a kernel is told, at compile time and at run time, and where it keeps things."""

from typing import Any, Literal, NamedTuple

import numpy as np
from llvmlite import ir

from gpucluster.backend.records import Scatter
from gpucluster.backend.simd.compiler import StagedArray, processor
from gpucluster.backend.simd.staging import (
    BUILDER,
    FLOAT32,
    FLOAT64,
    INT64,
    Operand,
    Pointer,
    Value,
    bits_of,
    filled,
    opaque,
)

CACHE_LINE = 64
BLOCK_VECTORS = 3
"""Vectors of rows that are worked on together: with 4 centres, 12 of AVX2's 16 registers."""
ROW_MULTIPLE = 48
"""Tiles and stripes are multiples of this many rows, and so of a block on any processor."""
WIDEST_UNROLLED = 8
"""Rows up to this wide get kernels of their own. One general kernel serves all wider rows."""


class Variant(NamedTuple):
    """All that is fixed when a pass is compiled."""

    name: Literal["assign", "gaussian", "fuzzy"]
    dtype: str
    width: int | None  # None in the general kernel
    by_row: bool  # labels and costs, not sums
    scatter: Scatter | None = None  # for Gaussians, the form of the whiteners too
    anchored: bool = False
    quadratic: bool = False  # the fuzzifier is 2, so memberships need no powers

    @property
    def keeps_memberships(self) -> bool:
        """Whether a tile holds a value for each cluster and row."""
        if self.name != "assign" or self.scatter == "full":
            return True
        return self.scatter is not None and self.width is not None  # wide rows' chains have squares


class Task(NamedTuple):
    """The part of a pass that one launch does."""

    first_model: Any
    stop_model: Any
    first_row: Any
    stop_row: Any
    sums: Any  # (P, `Layout.size`) float64, added to
    layer_size: Any = 0  # if not 0, each stripe has sums of its own, this far beyond the last


class Arguments(NamedTuple):
    """A whole pass. Arrays are flat and contiguous, and empty where they do not apply."""

    n_rows: Any  # in a model's line of results
    n_features: Any
    n_models: Any
    n_slots: Any
    n_summed: Any  # the slots that have sums: all, or none if totals are all that is asked
    stripe_rows: Any
    tile_rows: Any
    X: Any  # (n, d)
    weights: Any  # (n,) as X
    masks: Any  # (P, n) bool; not flat, and with any strides
    ranges: Any  # (P, 3) int64: a model's first row, its stop, and its own `stripe_rows`
    active: Any  # (P, K) bool
    points: Any  # (P, K, d) centres or means
    anchors: Any  # (P, K, d)
    whiteners: Any  # (P, K, d, d) or (P, K, d)
    log_norms: Any  # (P, K)
    cutoffs: Any  # (P,)
    fuzzifier: Any
    labels: Any  # (P, n) int32 and zero at first, written by row
    costs: Any  # (P, n) as X, written by row


class Layout:
    """Where each of a model's sums starts. It serves the kernel that writes and the reader."""

    N_TOTALS = 3  # the weight; the log-likelihood or objective; the entropy

    def __init__(self, variant: Variant, n_slots: Operand, d: Operand) -> None:
        self.second_size = {None: 0, "diagonal": d, "full": d * d}[variant.scatter]
        self.counts = self.N_TOTALS
        self.squares = self.counts + n_slots
        self.distances = self.squares + n_slots
        self.first = self.distances + n_slots
        self.second = self.first + n_slots * d
        self.size = self.second + n_slots * self.second_size


def round_up(count: Operand, multiple: int) -> Operand:
    return (count + (multiple - 1)) // multiple * multiple


class Scratch:
    """Hands out a byte buffer in pieces that start on cache lines and hold anything at first."""

    def __init__(self, buffer: StagedArray) -> None:
        self._buffer = buffer
        address = Value(BUILDER.get().ptrtoint(buffer.address, INT64))
        self._start = round_up(address, CACHE_LINE) - address
        self._used: Operand = 0

    def take(self, kind: ir.Type, count: Operand) -> Pointer:
        piece = Pointer(opaque((self._buffer + (self._start + self._used)).address), kind)
        self._used = self._used + round_up(count * (bits_of(kind) // 8), CACHE_LINE)
        return piece

    @property
    def needed(self) -> Value:
        """The size that the buffer must have before any piece is touched."""
        return self._used + CACHE_LINE

    @property
    def suffices(self) -> Value:
        return self.needed <= self._buffer.size


class Frame:
    """What all the stages of one kernel share."""

    def __init__(
        self, variant: Variant, buffer: StagedArray, task: Task, arguments: Arguments
    ) -> None:
        self.variant, self.task, self.arguments = variant, task, arguments
        self.scratch = Scratch(buffer)
        self.real = FLOAT32 if variant.dtype == "float32" else FLOAT64
        self.integer = ir.IntType(bits_of(self.real))
        self.limits = np.finfo(variant.dtype)
        self.lanes = processor().vector_bytes * 8 // bits_of(self.real)
        self.line = CACHE_LINE * 8 // bits_of(self.real)
        self.block = BLOCK_VECTORS * self.lanes
        self.accumulators = processor().registers * 3 // 4
        self.d: Operand = variant.width or arguments.n_features
        # A single row is read in vectors of `row_lanes`, and padded with zeros to fill them.
        self.row_lanes = self.lanes
        if variant.width:
            self.row_lanes = min(self.lanes, max(2, 1 << (variant.width - 1).bit_length()))
        self.padded = round_up(self.d, self.row_lanes)
        self.layout = Layout(variant, arguments.n_summed, self.d)

    def load(self, source: Pointer, offset: Operand) -> Value:
        """Read one value for each row of a block."""
        return source.load(offset, self.lanes, BLOCK_VECTORS)

    def full(self, value: Operand, parts: int = BLOCK_VECTORS) -> Value:
        """Repeat `value` for each row of a block, or of `parts` vectors."""
        return filled(self.real, value, self.lanes, parts)


class SlotScratch:
    """Scratch with `size` values for each slot of each model of the task, or for each model."""

    def __init__(self, frame: Frame, kind: ir.Type, size: Operand, per_slot: bool = True) -> None:
        self._first_model, self._size = frame.task.first_model, size
        self._stride = size * frame.arguments.n_slots if per_slot else size
        self._count = self._stride * (frame.task.stop_model - self._first_model)
        self._values = frame.scratch.take(kind, self._count)

    def at(self, model: Value, slot: Operand = 0) -> Pointer:
        return self._values + (model - self._first_model) * self._stride + slot * self._size

    def clear(self) -> None:
        self._values.clear(self._count)
