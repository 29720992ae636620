"""The three passes, each as what one model does with one tile, and the sweep that runs them."""

import math
from abc import ABC, abstractmethod

from gpucluster.backend.simd.compiler import StagedArray
from gpucluster.backend.simd.frame import (
    BLOCK_VECTORS,
    Arguments,
    Frame,
    Layout,
    SlotScratch,
    Task,
    Variant,
)
from gpucluster.backend.simd.lanes import add_totals, exp2, log2
from gpucluster.backend.simd.models import Densities, Slots
from gpucluster.backend.simd.moments import add_run, soft_moments
from gpucluster.backend.simd.nearest import Least, Nearest, Screen, search
from gpucluster.backend.simd.partition import cluster_sums
from gpucluster.backend.simd.staging import (
    FLOAT64,
    INT32,
    Pointer,
    Value,
    Variable,
    blocks,
    fma,
    loop,
    maximum,
    minimum,
    when,
    where,
)
from gpucluster.backend.simd.tile import Tile

LN_2 = math.log(2)


class Pass(ABC):
    """The stages that all passes have. Constructors take scratch, and do nothing else."""

    def __init__(self, frame: Frame) -> None:
        self.frame, self.tile, self.slots = frame, Tile(frame), Slots(frame)
        variant, take, capacity = frame.variant, frame.scratch.take, self.tile.capacity
        self.by_row = variant.by_row
        self.labels, self.costs = take(INT32, capacity), take(frame.real, capacity)
        self.totals = SlotScratch(frame, FLOAT64, Layout.N_TOTALS, per_slot=False)
        self.moments, self.wants_moments = None, frame.arguments.n_summed > 0
        if variant.keeps_memberships:
            self.memberships = take(frame.real, frame.arguments.n_slots * capacity)
            if not self.by_row:
                self.moments = soft_moments(frame, self.tile, self.slots, self.memberships)

    def pack(self, model: Value) -> None:
        self.slots.pack(model)

    def transpose_tile(self) -> None:
        for row, columns in self.tile.blocks():
            self.tile.transpose(row, columns)

    def visit_models(self) -> None:
        for model in loop(self.frame.task.first_model, self.frame.task.stop_model):
            if self.by_row:
                self.visit(model)
                self.write_labels(model)
                costs = self.frame.arguments.costs + self.place(model)
                costs.copy_from(self.costs, self.tile.count)
            else:
                self.tile.apply_mask(model)
                with when(self.tile.low < self.tile.high):
                    self.visit(model)

    @abstractmethod
    def visit(self, model: Value) -> None:
        """Add the tile to the model's records, or fill `labels` and `costs`."""

    def clear(self) -> None:
        self.totals.clear()
        if self.moments:
            with when(self.wants_moments):
                self.moments.records.clear()

    def flush(self, model: Value, sums: Pointer, complete: Value) -> None:
        """Add the model's records to its sums, which are then `complete` or await more stripes."""
        add_run(sums, self.totals.at(model), Layout.N_TOTALS)
        if self.moments:
            with when(self.wants_moments):
                self.moments.flush(model, sums, complete)

    def place(self, model: Value) -> Value:
        """Return where the model's results for the tile start."""
        arguments, origin = self.frame.arguments, Variable(0)
        with when(arguments.ranges.size > 0):
            origin.set(self.frame.task.first_row)
        return model * arguments.n_rows + self.tile.start - origin

    def write_labels(self, model: Value) -> None:
        arguments, tile, slots = self.frame.arguments, self.tile, self.slots
        with when(arguments.n_slots > 1):  # labels start as zeros, in pages not yet mapped
            target = arguments.labels + self.place(model)
            target.copy_from(self.labels, tile.count)
            with when(slots.count(model) < arguments.n_slots):
                for i in loop(0, tile.count):
                    target[i] = slots.slot(model, self.labels[i])

    def memberships_of(self, k: Value) -> Pointer:
        return self.memberships + k * self.tile.capacity


class Labelling(Pass):
    """What both forms of the assign pass start with. Wide rows are transposed only if need be."""

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
        screened = not frame.variant.width and not frame.variant.keeps_memberships
        self.screen = Screen(frame, self.tile, self.slots) if screened else None

    def pack(self, model: Value) -> None:
        super().pack(model)
        if self.screen and not self.by_row:
            self.screen.pack(model)

    def transpose_tile(self) -> None:
        if self.screen:
            self.screen.forget_tile()
        else:
            super().transpose_tile()

    def visit(self, model: Value) -> None:
        if self.screen:
            self.screen.label(model, self.labels, self.costs if self.by_row else None)
            return
        for row, x in self.tile.blocks():
            nearest = search(self.slots, model, x)
            self.labels[row], self.costs[row] = nearest.cluster, nearest.value


class AssignRows(Labelling):
    TOGETHER = 6  # models of one centre that are measured at once

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
        self._squares = frame.scratch.take(frame.real, self.TOGETHER * self.tile.capacity)

    def visit_models(self) -> None:
        """Seeding asks for distances to single points, which are best taken as one model's."""
        arguments, task, tile = self.frame.arguments, self.frame.task, self.tile
        with when(arguments.n_slots > 1):
            super().visit_models()
        with when(arguments.n_slots.equals(1)):
            if self.screen:
                Pass.transpose_tile(self)
            for first in loop(task.first_model, task.stop_model, self.TOGETHER):
                count = minimum(task.stop_model - first, self.TOGETHER)
                for row, x in tile.blocks():
                    for j, square in self.slots.squared_distances(first, x, count):
                        self._squares[j * tile.capacity + row] = square
                for j in loop(0, count):
                    costs = arguments.costs + self.place(first + j)
                    costs.copy_from(self._squares + j * tile.capacity, tile.count)


class Assign(Labelling):
    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
        self.sums = cluster_sums(frame, self.tile, self.slots)

    def pack(self, model: Value) -> None:
        super().pack(model)
        self.sums.pack(model)

    def visit(self, model: Value) -> None:
        frame, tile = self.frame, self.tile
        with when(self.slots.count(model).equals(1) & (self.screen is not None)):
            self.labels.clear(tile.high)
        with when((self.slots.count(model) > 1) | (self.screen is None)):
            super().visit(model)
        self.sums.add_tile(model, self.labels, self.costs)
        with when(frame.arguments.labels.size > 0):
            self.write_labels(model)
        if self.moments:
            for row, _ in tile.blocks():
                self.moments.scales[row] = frame.load(tile.weights, row)
                for k in self.slots.clusters(model):
                    member = frame.load(self.labels, row).equals(k.astype(INT32))
                    self.memberships_of(k)[row] = where(member, frame.full(1), 0)
            self.moments.add_tile(model)

    def clear(self) -> None:
        super().clear()
        self.sums.records.clear()

    def flush(self, model: Value, sums: Pointer, complete: Value) -> None:
        self.sums.flush(model, sums)
        if self.moments:
            self.moments.flush(model, sums, complete, second_only=True)


class Gaussian(Pass):
    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
        self.densities = Densities(frame, self.slots)
        self._peaks, self._totals, self._spreads = (
            frame.scratch.take(frame.real, self.tile.capacity) for _ in range(3)
        )

    def pack(self, model: Value) -> None:
        super().pack(model)
        self.densities.pack(model)

    def visit(self, model: Value) -> None:
        frame, tile = self.frame, self.tile
        self.densities.write(model, tile, self.memberships)
        for row, _ in tile.blocks():
            self._find_peaks(model, row)
        for row, _ in tile.blocks():
            self._exponentiate(model, row)
        # With t = density - peak and p = 2^t / total: -sum p log p = log total - sum p t.
        weight, likelihood, entropy = (Variable(frame.full(0)) for _ in range(3))
        for row, _ in tile.blocks():
            total = frame.load(self._totals, row)
            log_total = log2(total)
            log_density = frame.load(self._peaks, row) + log_total
            if not self.moments:
                self.costs[row] = log_density * -LN_2
                continue
            w = frame.load(tile.weights, row)
            self.moments.scales[row] = scale = w / total
            weight.add(w)
            likelihood.add(w, log_density)
            entropy.add(fma(w, log_total, -scale * frame.load(self._spreads, row)))
        if self.moments:
            add_totals(self.totals.at(model), [weight, likelihood * LN_2, entropy * LN_2])
            with when(self.wants_moments):
                self.moments.add_tile(model)

    def _find_peaks(self, model: Value, row: Value) -> None:
        frame = self.frame
        peak, likeliest = Variable(frame.full(-math.inf)), Least(frame)
        for k in self.slots.clusters(model):
            density = frame.load(self.memberships_of(k), row)
            peak.set(maximum(density, peak))
            if self.by_row:
                likeliest.offer(k, -density)
        self._peaks[row] = peak
        if self.by_row:
            self.labels[row] = likeliest.cluster

    def _exponentiate(self, model: Value, row: Value) -> None:
        """Replace a block's densities by 2^t, and sum 2^t and t 2^t over the clusters."""
        frame, peak = self.frame, self.frame.load(self._peaks, row)
        total, spread = Variable(frame.full(0)), Variable(frame.full(0))
        # Each power is a long chain of operations, so two clusters' are interleaved.
        for first, size in blocks(0, self.slots.count(model), (1,) if self.by_row else (2, 1)):
            memberships = [self.memberships_of(first + j) + row for j in range(size)]
            ts = [frame.load(each, 0) - peak for each in memberships]
            powers = exp2(Value(*(part for t in ts for part in t.parts))).parts
            for j, t in enumerate(ts):
                memberships[j][0] = power = Value(
                    *powers[j * BLOCK_VECTORS : (j + 1) * BLOCK_VECTORS]
                )
                total.add(power)
                spread.add(power, t)
        self._totals[row], self._spreads[row] = total, spread


class Fuzzy(Pass):
    def visit(self, model: Value) -> None:
        frame, tile = self.frame, self.tile
        weight, objective = Variable(frame.full(0)), Variable(frame.full(0))
        for row, x in tile.blocks():
            nearest = Nearest(frame)
            for k, square in self.slots.squared_distances(model, x):
                self.memberships_of(k)[row] = square
                nearest.offer(k, square)
            total = self._relative_memberships(model, row, nearest.value)
            # u = relative / total, so the cost sum u^m |z|^2 comes to nearest * total^(1 - m).
            shrink = 1 / total
            if not frame.variant.quadratic:
                shrink = exp2(log2(total) * (1 - frame.arguments.fuzzifier).astype(frame.real))
            cost = minimum(nearest.value, float(frame.limits.max)) * shrink
            if not self.moments:
                self.labels[row], self.costs[row] = nearest.cluster, cost
                continue
            w = Variable(frame.load(tile.weights, row))
            with when(frame.arguments.cutoffs.size > 0):
                w.set(where(cost.astype(FLOAT64) < frame.arguments.cutoffs[model], w, 0))
            weight.add(w)
            objective.add(w, cost)
            self.moments.scales[row] = w * shrink / total
        if self.moments:
            add_totals(self.totals.at(model), [weight, objective])
            self.moments.add_tile(model)

    def _relative_memberships(self, model: Value, row: Value, nearest: Value) -> Value:
        """Return the sum of (nearest / |z|^2)^(1 / (m - 1)), and keep their m-th powers."""
        frame = self.frame
        exponent = (1 / (frame.arguments.fuzzifier - 1)).astype(frame.real)
        total = Variable(frame.full(0))
        for k in self.slots.clusters(model):
            # 0 / 0 is a row on this centre, and becomes 1.
            relative = ratio = minimum(nearest / frame.load(self.memberships_of(k), row), 1)
            if not frame.variant.quadratic:
                relative = where(ratio > 0, exp2(log2(ratio) * exponent), 0)
            self.memberships_of(k)[row] = relative * ratio
            total.add(relative)
        return total


def _stages(frame: Frame) -> Pass:
    if frame.variant.name == "assign":
        return AssignRows(frame) if frame.variant.by_row else Assign(frame)
    return Gaussian(frame) if frame.variant.name == "gaussian" else Fuzzy(frame)


def sweep(variant: Variant, buffer: StagedArray, task: Task, arguments: Arguments) -> Value:
    """Run a pass for a range of models and rows.

    Each stripe of rows is summed from zero and then added to the sums, so the result is the same
    whether one task takes all the stripes or each takes one.
    """
    ranged, stripe_rows = arguments.ranges.size > 0, Variable(arguments.stripe_rows)
    together = where(ranged, 1, task.stop_model - task.first_model)
    bounds = task.first_model, task.first_model + together, task.first_row, task.stop_row
    group = Task._make([*map(Variable, bounds), task.sums, task.layer_size])
    frame = Frame(variant, buffer, group, arguments)
    stages = _stages(frame)
    with when(frame.scratch.suffices):
        for first in loop(task.first_model, task.stop_model, together):
            group.first_model.set(first)
            group.stop_model.set(first + together)
            with when(ranged):
                for index, bound in enumerate((group.first_row, group.stop_row, stripe_rows)):
                    bound.set(arguments.ranges[3 * first + index])
            _sweep_rows(stages, group, stripe_rows)
    return frame.scratch.needed


def _sweep_rows(stages: Pass, task: Task, stripe_rows: Value) -> None:
    """Take models that see the same rows through them."""
    tile, models, layer = stages.tile, (task.first_model, task.stop_model), Variable(0)
    for model in loop(*models):
        stages.pack(model)
    for stripe in loop(task.first_row, task.stop_row, stripe_rows):
        stop = minimum(stripe + stripe_rows, task.stop_row)
        if not stages.by_row:
            stages.clear()
        for start in loop(stripe, stop, tile.capacity):
            tile.read(start, minimum(stop - start, tile.capacity))
            stages.transpose_tile()
            stages.visit_models()
        if not stages.by_row:
            complete = (task.layer_size > 0) | stop.equals(task.stop_row)
            for model in loop(*models):
                stages.flush(model, task.sums + layer + model * stages.frame.layout.size, complete)
            layer.add(task.layer_size)
