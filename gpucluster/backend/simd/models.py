"""The parameters of a task's models, packed in the dtype of the rows without unused slots."""

import math
from collections.abc import Iterator

from gpucluster.backend.simd.frame import BLOCK_VECTORS, Frame, SlotScratch
from gpucluster.backend.simd.lanes import LOG2_E
from gpucluster.backend.simd.staging import (
    INT64,
    Operand,
    Pointer,
    Value,
    Variable,
    barrier,
    blocks,
    fma,
    loop,
    maximum,
    when,
)
from gpucluster.backend.simd.tile import Tile, copy_padded


class Slots:
    """Each model's active slots, numbered from 0 as its clusters, and their centres."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self._counts = SlotScratch(frame, INT64, 1, per_slot=False)
        self._slots = SlotScratch(frame, INT64, 1)
        self.points = SlotScratch(frame, frame.real, frame.padded)

    def pack(self, model: Value) -> None:
        arguments, count = self.frame.arguments, Variable(0)
        for slot in loop(0, arguments.n_slots):
            with when(arguments.active[model * arguments.n_slots + slot] > 0):
                self._slots.at(model)[count] = slot
                count.add(1)
        self._counts.at(model)[0] = count
        self.pack_points(model, self.points, arguments.points)

    def pack_points(self, model: Value, packed: SlotScratch, source: Pointer) -> None:
        for k in self.clusters(model):
            point = source + self.position(model, k) * self.frame.d
            copy_padded(self.frame, packed.at(model, k), point)

    def count(self, model: Value) -> Value:
        return self._counts.at(model)[0]

    def clusters(self, model: Value) -> Iterator[Value]:
        return loop(0, self.count(model))

    def slot(self, model: Value, k: Operand) -> Value:
        return self._slots.at(model)[k]

    def position(self, model: Value, k: Operand) -> Value:
        """Return the index of a cluster in a flat ``(P, K)`` argument."""
        return model * self.frame.arguments.n_slots + self.slot(model, k)

    def squared_distances(
        self, model: Value, x: Pointer, count: Value | None = None
    ) -> Iterator[tuple[Value, Value]]:
        """Yield each cluster in order, with |x - centre|^2 for the block of rows `x`.

        A `count` takes that many packed centres, running on into the models that follow.
        """
        frame = self.frame
        # The narrowest rows stay in registers. Others are read once for several centres.
        in_registers = frame.variant.width in (1, 2, 3)
        sizes = (1,) if in_registers else (3, 1) if frame.accumulators < 18 else (6, 3, 1)
        for k, size in blocks(0, self.count(model) if count is None else count, sizes):
            centres = [self.points.at(model, k + j) for j in range(size)]
            feature = frame.load(x, 0)
            squares = [Variable(z * z) for z in (centre[0] - feature for centre in centres)]
            for a in loop(1, frame.d, unroll=in_registers):
                feature = frame.load(x, a * frame.block)
                for square, centre in zip(squares, centres, strict=True):
                    z = centre[a] - feature
                    square.add(z, z)
            for j, square in enumerate(squares):
                yield k + j, square


class Densities:
    """Weighted Gaussian densities as binary logarithms: level - |(mean - x) W|^2.

    W is the whitener times sqrt(log2(e) / 2). A full one is cut into panels of columns, each
    stored in the order it is read: its triangle first, then the rows above that.
    """

    def __init__(self, frame: Frame, slots: Slots) -> None:
        self.frame, self.slots = frame, slots
        self._full = frame.variant.scatter == "full"
        d = frame.d
        self._levels = SlotScratch(frame, frame.real, 1)
        self._whiteners = SlotScratch(frame, frame.real, d * (d + 1) // 2 if self._full else d)
        self._z = frame.scratch.take(frame.real, d * frame.block)

    def _panels(self) -> Iterator[tuple[Operand, int]]:
        """Yield (first column, width). Odd columns go first, where they are shortest."""
        d, width = self.frame.d, self.frame.accumulators // BLOCK_VECTORS
        if self.frame.variant.width:
            yield from ((max(end - width, 0), min(end, width)) for end in range(d, 0, -width)[::-1])
        else:
            yield from blocks(0, d % width, (1,))
            yield from blocks(d % width, d, (width,))

    @staticmethod
    def _triangle(width: int) -> list[tuple[int, int]]:
        return [(row, column) for row in range(width) for column in range(row, width)]

    def pack(self, model: Value) -> None:
        arguments, d = self.frame.arguments, self.frame.d
        scale = math.sqrt(LOG2_E / 2)
        for k in self.slots.clusters(model):
            position = self.slots.position(model, k)
            self._levels.at(model)[k] = arguments.log_norms[position] * LOG2_E
            source = arguments.whiteners + position * self.frame.layout.second_size
            target = self._whiteners.at(model, k)
            if not self._full:
                for a in loop(0, d):
                    target[a] = source[a] * scale
                continue
            for j, width in self._panels():
                panel, triangle = target + j * (j + 1) // 2, self._triangle(width)
                for index, (row, column) in enumerate(triangle):
                    panel[index] = source[(j + row) * d + j + column] * scale
                for a in loop(0, j, unroll=False):
                    panel[len(triangle) + a * width] = source.load(a * d + j, width) * scale

    def write(self, model: Value, tile: Tile, target: Pointer) -> None:
        """Fill the ``(clusters, tile rows)`` array `target`."""
        frame = self.frame
        # A row too remote for the dtype still has a finite density and a likeliest component.
        floor = -float(frame.limits.max) / 1e8 / 2 * LOG2_E
        whitened = self._whiten_full if self._full else self._whiten_diagonal
        for k in self.slots.clusters(model):
            mean, whitener = self.slots.points.at(model, k), self._whiteners.at(model, k)
            level = self._levels.at(model)[k]
            for row, x in tile.blocks():
                density = Variable(frame.full(level))
                for y in whitened(x, mean, whitener):
                    density.add(-y, y)
                target[k * tile.capacity + row] = maximum(density, floor)

    def _whiten_diagonal(self, x: Pointer, mean: Pointer, whitener: Pointer) -> Iterator[Value]:
        frame = self.frame
        for a in loop(0, frame.d):
            yield (mean[a] - frame.load(x, a * frame.block)) * whitener[a]

    def _whiten_full(self, x: Pointer, mean: Pointer, whitener: Pointer) -> Iterator[Value]:
        frame = self.frame
        for j, width in self._panels():
            panel, triangle = whitener + j * (j + 1) // 2, self._triangle(width)
            ys: list[Variable] = []
            for index, (row, column) in enumerate(triangle):
                if row == column:
                    if frame.variant.width not in (1, 2, 3):  # whose W stays in registers
                        barrier()
                    z = mean[j + row] - frame.load(x, (j + row) * frame.block)
                    if not frame.variant.width or j + width < frame.d:
                        self._z[(j + row) * frame.block] = z
                if row == 0:
                    ys.append(Variable(z * panel[index]))
                else:
                    ys[column].set(fma(z, panel[index], ys[column]))
            for a in loop(0, j):
                barrier()
                z = frame.load(self._z, a * frame.block)
                for column, y in enumerate(ys):
                    y.add(z, panel[len(triangle) + a * width + column])
            yield from ys
