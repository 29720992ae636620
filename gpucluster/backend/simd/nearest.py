"""Find the nearest centre of each row in a tile."""

import math
from collections.abc import Iterator
from contextlib import nullcontext

from gpucluster.backend.simd.frame import BLOCK_VECTORS, Frame, SlotScratch
from gpucluster.backend.simd.lanes import append_positions, totals
from gpucluster.backend.simd.models import Slots
from gpucluster.backend.simd.staging import (
    BYTE,
    FLOAT32,
    INT32,
    Pointer,
    Value,
    Variable,
    blocks,
    filled,
    fma,
    loop,
    maximum,
    minimum,
    prefetch,
    when,
    where,
)
from gpucluster.backend.simd.tile import Tile


class Least:
    """The least value offered so far in each row of a block, and the first cluster to offer it."""

    def __init__(self, frame: Frame) -> None:
        self._integer = frame.integer
        self.value = Variable(frame.full(math.inf))
        self.cluster = Variable(filled(frame.integer, 0, frame.lanes, BLOCK_VECTORS))

    def offer(self, k: Value, value: Value) -> None:
        self.cluster.set(where(value < self.value, k.astype(self._integer), self.cluster))
        self.value.set(minimum(value, self.value))


class Nearest(Least):
    """`Least` for squared distances, which as integers are in the same order.

    Comparing integers leaves the multipliers free. AVX2 has no minimum of 64-bit ones.
    """

    def offer(self, k: Value, value: Value) -> None:
        if value.kind == FLOAT32:
            bits, least = value.view(INT32), self.value.view(INT32)
            self.cluster.set(where(bits < least, k.astype(INT32), self.cluster))
            self.value.set(minimum(bits, least).view(FLOAT32))
        else:
            super().offer(k, value)


def search(slots: Slots, model: Value, x: Pointer) -> Least:
    """Find the nearest centres of the block `x` from their distances."""
    nearest = Nearest(slots.frame)
    for k, square in slots.squared_distances(model, x):
        nearest.offer(k, square)
    return nearest


class Screen:
    """Finds for wide rows the labels that `search` would, in one of two cheaper ways.

    Many centres are ranked by s = |c|^2 / 2 - x.c, a matrix product, with half the arithmetic.
    A few are measured along the rows as they lie, which spares transposing them. Either way rounds
    differently, so a row whose two best centres are within rounding is searched again.
    """

    # With fewer of either, keeping the second best and checking it costs more than it saves.
    FEWEST_CLUSTERS = 8
    FEWEST_FEATURES = 16
    FEATURES_PER_CLUSTER, MOST_ALONG = 16, 16
    """With more centres than that, transposing the rows repays itself."""

    def __init__(self, frame: Frame, tile: Tile, slots: Slots) -> None:
        self.frame, self.tile, self.slots = frame, tile, slots
        take = frame.scratch.take
        self._halves = SlotScratch(frame, frame.real, 1)  # |c|^2 / 2
        self._norms = take(frame.real, tile.capacity)  # |x|^2
        self._transposed = take(BYTE, tile.capacity // frame.block)
        self._doubtful = take(INT32, tile.capacity + frame.block + 8)
        self._columns = take(frame.real, frame.block * frame.padded)
        self._labels = take(INT32, frame.block)
        self._squares = take(frame.real, self.MOST_ALONG * frame.block)

    def pack(self, model: Value) -> None:
        frame = self.frame
        for k in self.slots.clusters(model):
            square = Variable(frame.full(0, 1))
            for a in loop(0, frame.padded, frame.lanes):
                centre = self.slots.points.at(model, k).load(a, frame.lanes)
                square.add(centre, centre)
            self._halves.at(model)[k] = totals([square])[0] / 2

    def forget_tile(self) -> None:
        self._transposed.clear(self.tile.capacity // self.frame.block)

    def label(self, model: Value, labels: Pointer, costs: Pointer | None = None) -> None:
        """Write the labels. With `costs` no product is taken, as it would not give them."""
        frame, tile, count = self.frame, self.tile, self.slots.count(model)
        # Models that share a tile share its transposing. But costs must not depend on the task.
        n_sharing = 1 if costs else frame.task.stop_model - frame.task.first_model
        few = count * n_sharing * self.FEATURES_PER_CLUSTER <= frame.d
        along = few & (count <= self.MOST_ALONG) & (frame.d >= 4 * frame.lanes)
        ranked = (count >= self.FEWEST_CLUSTERS) & (frame.d >= self.FEWEST_FEATURES)
        n_doubtful = Variable(0)

        def note(row: Value, nearest: Least, doubtful: Value | None = None) -> None:
            labels[row] = nearest.cluster
            if costs:
                costs[row] = nearest.value
            if doubtful is not None:
                append_positions(self._doubtful, n_doubtful, doubtful, row)

        for row in loop(tile.low, tile.high, frame.block):
            with when(along):
                note(row, *self._measure_along(model, row))
            with when(along.equals(0)):
                x = self._block(row)
                if not costs:
                    with when(ranked):
                        note(row, *self._rank(model, x, row))
                with nullcontext() if costs else when(ranked.equals(0)):
                    note(row, search(self.slots, model, x))
        (self._doubtful + n_doubtful)[0] = filled(INT32, 0, frame.lanes, BLOCK_VECTORS)
        for j in loop(0, n_doubtful, frame.block):
            tile.gather(self._doubtful + j, self._columns)
            self._labels[0] = search(self.slots, model, self._columns).cluster
            for i in loop(j, minimum(j + frame.block, n_doubtful)):
                labels[self._doubtful[i]] = self._labels[i - j]

    def _block(self, row: Value) -> Pointer:
        """Transpose a block and find its |x|^2, unless an earlier model has.

        With no other model to keep them for, all blocks take turns in one place in the cache.
        """
        frame, tile = self.frame, self.tile
        alone = (frame.task.stop_model - frame.task.first_model).equals(1)
        x = (tile.columns + row * frame.padded).unless(alone, self._columns)
        with when(self._transposed[row // frame.block].equals(0)):
            self._transposed[row // frame.block] = 1
            tile.transpose(row, x, self._norms)
        return x

    def _measure_along(self, model: Value, row: Value) -> tuple[Least, Value]:
        """Return the nearest cluster of each row in a block, and whether it is in doubt."""
        frame, lanes, count = self.frame, self.frame.lanes, self.slots.count(model)
        height = min(4, lanes)
        for i in loop(0, frame.block, height, unroll=False):
            rows = [self.tile.rows() + (row + i + j) * frame.padded for j in range(height)]
            ahead = frame.arguments.X + (self.tile.start + row + i + 2 * height) * frame.d
            for k, size in blocks(0, count, (4, 2, 1) if frame.accumulators >= 24 else (2, 1)):
                sums = [[Variable(frame.full(0, 1)) for _ in rows] for _ in range(size)]
                for a in loop(0, frame.padded, lanes):
                    for offset in range(0, height * lanes, frame.line):
                        prefetch(ahead + a * height + offset)
                    features = [each.load(a, lanes) for each in rows]
                    for j, squares in enumerate(sums):
                        centre = self.slots.points.at(model, k + j).load(a, lanes)
                        for square, x in zip(squares, features, strict=True):
                            square.add(z := centre - x, z)
                for j, squares in enumerate(sums):
                    self._squares[(k + j) * frame.block + i] = totals(squares)
        best, second = Least(frame), Variable(frame.full(math.inf))
        for k in self.slots.clusters(model):
            measured = frame.load(self._squares, k * frame.block)
            second.set(minimum(maximum(measured, best.value), second))
            best.offer(k, measured)
        margin = 1 + (frame.d + 8).astype(frame.real) * (2 * float(frame.limits.eps))
        return best, (second > fma(best.value, margin, float(frame.limits.tiny))).equals(0)

    def _groups(self, count: Value) -> Iterator[tuple[Value, int]]:
        """Cut 6 or more centres into groups that each have enough sums to hide their latency."""
        eights = (count - 6) // 8 * 8 if self.frame.accumulators >= 24 else 0
        fours = count - (3 - (count + 3) % 4) * 3
        for start, stop, size in [(0, eights, 8), (eights, fours, 4), (fours, count, 3)]:
            for k in loop(start, stop, size):
                yield k, size

    def _rank(self, model: Value, x: Pointer, row: Value) -> tuple[Least, Value]:
        """Return the best-scoring cluster of each row in a block, and whether it is in doubt."""
        frame, count, norm = self.frame, self.slots.count(model), self.frame.load(self._norms, row)
        following = frame.arguments.X + (self.tile.start + row + frame.block) * frame.d
        best, second = Least(frame), Variable(frame.full(math.inf))
        for k, size in self._groups(count):
            centres = [self.slots.points.at(model, k + j) for j in range(size)]
            scores = [Variable(frame.full(self._halves.at(model)[k + j])) for j in range(size)]
            # Each step fetches its share of the following block, so memory is never waited for.
            ahead = following + k * frame.d * frame.block // count
            share = size * frame.block // count + 1
            for a in loop(0, frame.d):
                feature = frame.load(x, a * frame.block)
                prefetch(ahead + a * share)
                for score, centre in zip(scores, centres, strict=True):
                    score.add(-feature, centre[a])
            for j, score in enumerate(scores):
                second.set(minimum(maximum(score, best.value), second))
                best.offer(k + j, score)
        # Let D be the least distance, so that a rival has |c| <= |x| + D, near enough. After any
        # number of features its score is (|x - c|^2 - |x|^2 over those + |c|^2 over the rest) / 2,
        # and half its squared distance in `search` is below D^2 / 2. Each step rounds both once.
        # That makes (|x| + D)^2 / 2 + D^2 at most, which is below 0.625 |x|^2 + 3.5 D^2.
        largest = fma(maximum(fma(best.value, 2, norm), 0), 3.5, norm * 0.625)
        steps = (frame.d + frame.d // frame.lanes + 12).astype(frame.real)
        error = largest * (steps * float(frame.limits.eps) * 0.55)  # a tenth to spare
        certain = second - best.value > error * 2 + float(frame.limits.tiny)
        return best, certain.equals(0)
