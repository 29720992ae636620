"""The Gaussian pass over observed values. Each lane holds one component.

So a row's missing values are the same in every lane, and nothing is gathered or sorted by pattern.
Differences are scaled to give each precision a unit diagonal, and logarithms are binary.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpucluster.backend.simd.cholesky import Span
from gpucluster.backend.simd.compiler import StagedArray
from gpucluster.backend.simd.frame import Scratch
from gpucluster.backend.simd.lanes import LOG2_E, exp2, log2
from gpucluster.backend.simd.missing.conditioning import Vectors, cases, constant, invert, solve
from gpucluster.backend.simd.missing.stripes import Stripes, n_lanes
from gpucluster.backend.simd.staging import (
    FLOAT64,
    INT64,
    Operand,
    Pointer,
    Value,
    Variable,
    blocks,
    fma,
    loop,
    maximum,
    minimum,
    shuffle,
    when,
    where,
)

ROWS = 4  # that share each load of a whitener, and each store of a sum
MOST_SQUARES, UNUSED = 1e300, -1e305
"""A row too remote for float64 still has a density, and an unused slot has less."""
NORM, MEANS, SCALES, BONUSES, MATRICES = range(5)
"""The lines of a group's parameters. The matrices are the whitener's columns, then the precision.
A bonus is what a missing value in that column adds to the log density, if it is the only one."""
COUNTS, FIRST, SECOND = range(3)
"""The lines of a group's moments. Of a matrix, only the lower triangle is summed."""


class Form(NamedTuple):
    dtype: str
    full: bool


class Expect(NamedTuple):
    """Arrays are flat, and an output that is not wanted is empty. A group is a vector of slots."""

    rows: Stripes
    n_models: Any
    most_groups: Any  # G
    n_groups: Any  # (P,) int64: those that each model uses
    parameters: Any  # (P, G, lines, d, lanes)
    totals: Any  # (stripes, P, 3): the log-likelihood, the entropy and the weight
    moments: Any  # (stripes, P, G, lines, d, lanes), added to
    labels: Any  # (P, n) int32
    costs: Any  # (P, n) as X
    filled: Any  # (n, d) as X: its missing values are written


def _across(operation: Callable[[Value, Value], Value], value: Value) -> Value:
    """Combine the lanes of each vector, and leave the result in all of them."""
    for step in range(n_lanes().bit_length() - 1):
        partners = [lane ^ 1 << step for lane in range(n_lanes())]
        swapped = [shuffle(part, part, partners).parts[0] for part in value.split()]
        value = operation(value, Value(*swapped))
    return value


def _for_each_row(vector: Value) -> Value:
    return Value(*list(vector.parts) * ROWS)


def _spread(scalars: list[Value]) -> Value:
    return Value(*(constant(scalar).parts[0] for scalar in scalars))


def _line(table: Vectors, index: Operand) -> Value:
    """Return a line that has one vector for each row."""
    return table.at(index).load(0, n_lanes(), ROWS)


class _Group:
    """One vector of a model's components, and its scratch for the rows in hand."""

    def __init__(self, rows: "_Rows", index: Value) -> None:
        given, d, lanes = rows.given, rows.d, n_lanes()
        self.rows, self.index = rows, index
        size = (MATRICES + 2 * d * rows.full) * d * lanes
        at = rows.model * given.most_groups + index
        self.parameters = Vectors(given.parameters + at * size, d)
        self.z = Vectors(rows.z + index * d * ROWS * lanes, ROWS)
        # Each row's log(weight * density), which later gives way to its probability.
        self.joint = Vectors(rows.joint + index * ROWS * lanes, ROWS)

    def square(self, row: Value, m: Operand) -> Vectors:
        d = self.rows.d
        return Vectors(self.rows.squares + (self.index * ROWS + row) * d * d * n_lanes(), m)

    def weigh(self) -> Value:
        """Fill the missing values of z, and return each row's log(weight * density)."""
        rows, parameters, z = self.rows, self.parameters, self.z
        for j in loop(0, rows.d):
            x = _spread([rows.x[j * ROWS + row] for row in range(ROWS)])
            mean, scale = (_for_each_row(parameters[line, j]) for line in (MEANS, SCALES))
            z[j, 0] = where(x.equals(x), (x - mean) * scale, 0)
        for row, missing, count in rows.each():
            joint = Variable(parameters[NORM, 0])
            for m in cases(count):
                for a in loop(0, m):
                    joint.add(parameters[BONUSES, missing[a]])
                if rows.full:
                    joint.add(self._condition(row, missing, m), -0.5)
            self.joint[0, row] = joint
        squares = minimum(self._squares(), MOST_SQUARES)
        self.joint[0, 0] = fma(squares, -LOG2_E / 2, _line(self.joint, 0))
        return _line(self.joint, 0)

    def add_moments(self, sums: Vectors, responsibilities: Value) -> None:
        rows, z = self.rows, self.z
        sums.at(COUNTS).add(0, sum(responsibilities.split()[1:], responsibilities.split()[0]))
        for i in loop(0, rows.d):
            weighted = (responsibilities * _line(z, i)).split()
            sums.at(FIRST, i).add(0, sum(weighted[1:], weighted[0]))
            for j in loop(0, i + 1) if rows.full else [i]:
                at = SECOND + i * rows.full, j
                total = sums[at]
                for left, right in zip(weighted, _line(z, j).split(), strict=True):
                    total = fma(left, right, total)
                sums[at] = total
        self.joint[0, 0] = responsibilities
        for row, missing, count in rows.each():
            responsibility = self.joint[0, row]
            for m in cases(count):
                C = self.square(row, m)
                if rows.full:
                    invert(C, m)
                for a in loop(0, m):
                    if rows.full:
                        for b in loop(0, a + 1):
                            sums.at(SECOND + missing[a], missing[b]).add(
                                0, responsibility * C[a, b]
                            )
                    else:
                        sums.at(SECOND, missing[a]).add(0, responsibility)

    def _condition(self, row: Value, missing: Pointer, m: Operand) -> Value:
        """Fill a row with conditional means, and return log2 of their precision's determinant."""
        d, A, pulls = self.rows.d, self.square(row, m), Vectors(self.rows.pulls)
        precision = Vectors(self.parameters.at(MATRICES + d), d)
        for first, size in [(0, m)] if isinstance(m, int) else blocks(0, m, (4, 2, 1)):
            lines = [missing[first + a] for a in range(size)]
            totals = [Variable(constant(0)) for _ in lines]
            for j in loop(0, d):
                for line, total in zip(lines, totals, strict=True):
                    total.add(precision[line, j], self.z[j, row])
            for a, total in enumerate(totals):
                pulls[first + a, 0] = total
        for a in loop(0, m):
            for b in loop(0, a + 1):
                A[a, b] = precision[missing[a], missing[b]]
        log_determinant = solve(A, pulls, m)
        for a in loop(0, m):
            self.z[missing[a], row] = -pulls[a, 0]
        return log_determinant

    def _squares(self) -> Value:
        """Return |z W|^2 for each row."""
        total = Variable(constant(0, ROWS))
        if not self.rows.full:
            for j in loop(0, self.rows.d):
                total.add(_line(self.z, j), _line(self.z, j))
            return total
        for first, size in blocks(0, self.rows.d, (2, 1)):
            columns = [Variable(constant(0, ROWS)) for _ in range(size)]
            for i in loop(0, first + size):
                z = _line(self.z, i)
                for j, y in enumerate(columns):
                    y.add(z, _for_each_row(self.parameters[MATRICES + first + j, i]))
            for y in columns:
                total.add(y, y)
        return total


class _Rows:
    """The `ROWS` rows in hand, under one model. Past the end of a stripe, its last is repeated."""

    model: Value

    def __init__(self, form: Form, scratch: Scratch, given: Expect) -> None:
        self.given, self.full, self.d = given, int(form.full), given.rows.d
        self.most_cost = float(np.finfo(form.dtype).max) / 1e8
        d, each = self.d, given.most_groups * ROWS * n_lanes()
        self.x, self.weights = scratch.take(FLOAT64, d * ROWS), scratch.take(FLOAT64, ROWS)
        self._missing_columns = scratch.take(INT64, ROWS * d)
        self._n_missing = scratch.take(INT64, ROWS)
        self.z, self.joint = scratch.take(FLOAT64, each * d), scratch.take(FLOAT64, each)
        self.pulls = scratch.take(FLOAT64, d * n_lanes())
        self.squares = scratch.take(FLOAT64, each * d * d * self.full)

    def groups(self) -> Iterator[_Group]:
        for index in loop(0, self.given.n_groups[self.model]):
            yield _Group(self, index)

    def each(self) -> Iterator[tuple[Value, Pointer, Value]]:
        """Yield each row, the columns that it lacks in ascending order, and their number."""
        for row in loop(0, ROWS, unroll=False):
            yield row, self._missing_columns + row * self.d, self._n_missing[row]

    def load(self, start: Value, stop: Value) -> None:
        source = self.given.rows
        for row, missing, _ in self.each():
            at, count = minimum(start + row, stop - 1), Variable(0)
            self.weights[row] = where(start + row < stop, source.weight(self.model, at), 0)
            for j in loop(0, self.d):
                self.x[j * ROWS + row] = x = source.X[at * self.d + j]
                missing[count] = j
                count.add(1 - x.equals(x).astype(INT64))
            self._n_missing[row] = count

    def posteriors(self) -> "_Posteriors":
        """Leave each group's probabilities in place of its `joint`."""
        peak, lanes = Variable(constant(-math.inf, ROWS)), constant(0)
        for lane in range(n_lanes()):
            lanes = lanes.with_lane(lane, lane)
        for group in self.groups():
            peak.set(maximum(group.weigh(), peak))
        peak.set(_across(maximum, peak))
        total, depth = Variable(constant(0, ROWS)), Variable(constant(0, ROWS))
        likeliest = Variable(constant(math.inf, ROWS))
        for group in self.groups():
            below = _line(group.joint, 0) - peak
            group.joint[0, 0] = relative = exp2(below)
            total.add(relative)
            depth.add(-below, relative)
            slots = _for_each_row(lanes + (group.index * n_lanes()).astype(FLOAT64))
            likeliest.set(where(below < 0, likeliest, minimum(slots, likeliest)))
        total.set(_across(Value.__add__, total))
        scale, log_total = 1 / total, log2(total)
        for group in self.groups():
            group.joint[0, 0] = _line(group.joint, 0) * scale
        entropy = fma(_across(Value.__add__, depth), scale, log_total)
        return _Posteriors(likeliest, (peak + log_total) / LOG2_E, entropy / LOG2_E)

    def add_sums(self, item: Value, found: "_Posteriors") -> None:
        given, weights = self.given, [self.weights[row] for row in range(ROWS)]
        each = zip(weights, found.log_density.split(), found.entropy.split(), strict=True)
        for weight, log_density, entropy in each:
            for index, term in enumerate((log_density[0] * weight, entropy[0] * weight, weight)):
                given.totals.add(item * 3 + index, term)
        with when(given.moments.size > 0):
            size = (SECOND + (self.d if self.full else 1)) * self.d * n_lanes()
            for group in self.groups():
                sums = given.moments + (item * given.most_groups + group.index) * size
                group.add_moments(Vectors(sums, self.d), _line(group.joint, 0) * _spread(weights))

    def write_scores(self, start: Value, stop: Value, found: "_Posteriors") -> None:
        labels, most = _across(minimum, found.likeliest).split(), self.most_cost
        for row, log_density in enumerate(found.log_density.split()):
            at = self.model * self.given.rows.n_rows + minimum(start + row, stop - 1)
            self.given.labels[at] = (labels[row][0] + 2.0**52).view(INT64)  # in the low bits
            self.given.costs[at] = minimum(-log_density[0], most)

    def write_means(self, start: Value, stop: Value) -> None:
        for row, missing, count in self.each():
            for a in loop(0, count):
                j, mean = missing[a], Variable(constant(0))
                for group in self.groups():
                    shift = group.z[j, row] / group.parameters[SCALES, j]
                    mean.add(group.joint[0, row], group.parameters[MEANS, j] + shift)
                at = minimum(start + row, stop - 1) * self.d + j
                self.given.filled[at] = _across(Value.__add__, mean)[0]


class _Posteriors(NamedTuple):
    """One vector for each row."""

    likeliest: Value  # the least lane is the label
    log_density: Value  # in every lane, as is the entropy
    entropy: Value


def expect(form: Form, buffer: StagedArray, items: Span, given: Expect) -> Value:
    """Sweep each item: one stripe under one model."""
    scratch = Scratch(buffer)
    rows = _Rows(form, scratch, given)
    with when(scratch.suffices):
        for item in loop(items.first, items.stop):
            rows.model = item % given.n_models
            first, stop = given.rows.bounds(item // given.n_models)
            for start in loop(first, stop, ROWS):
                rows.load(start, stop)
                found = rows.posteriors()
                with when(given.labels.size > 0):
                    rows.write_scores(start, stop, found)
                with when(given.filled.size > 0):
                    rows.write_means(start, stop)
                with when(given.totals.size > 0):
                    rows.add_sums(item, found)
    return scratch.needed
