"""The neighbours pass: a panel of queries, one in each lane, meets a few rows at a time."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from gpucluster.backend.neighbours import Neighbours, Round, Search
from gpucluster.backend.simd.cholesky import Span
from gpucluster.backend.simd.compiler import StagedArray
from gpucluster.backend.simd.frame import Scratch
from gpucluster.backend.simd.lanes import lane_bits
from gpucluster.backend.simd.panels import Precision
from gpucluster.backend.simd.schedule import run_spans
from gpucluster.backend.simd.staging import (
    Pointer,
    Value,
    Variable,
    count_bits,
    loop,
    loop_while,
    maximum,
    minimum,
    when,
)

WORK_PER_PAIR = 4  # beside its columns, in multiply-adds


class Meeting(NamedTuple):
    """Arrays are flat."""

    d: Any
    k: Any
    search: Search
    visits: Round
    positions: Any
    squares: Any


def add_neighbours(
    found: Neighbours, search: Search, rounds: Iterable[Round], n_threads: int | None
) -> None:
    d, k, precision = search.X.shape[1], found.squares.shape[1], Precision(search.X.dtype.name)
    flat = Search(*(array.ravel() for array in search))
    for order, tasks in rounds:
        visits = Round(order, tasks.ravel())
        given = Meeting(d, k, flat, visits, found.positions.ravel(), found.squares.ravel())
        pairs = (tasks[:, 1] - tasks[:, 0]) @ (tasks[:, 3] - tasks[:, 2]).astype(int)
        run_spans(meet, precision, given, len(tasks), int(pairs) * (d + WORK_PER_PAIR), n_threads)


def meet(precision: Precision, buffer: StagedArray, span: Span, meeting: Meeting) -> Value:
    d, k, search, (order, tasks), _, squares = meeting
    width, height, scratch = precision.panel, precision.height, Scratch(buffer)
    panel, bounds = scratch.take(squares.kind, d * width), scratch.take(squares.kind, width)
    tile = scratch.take(squares.kind, height * width)
    with when(scratch.suffices):
        for task in loop(span.first, span.stop):
            start, stop, first, end = (tasks[4 * task + at].astype(d.kind) for at in range(4))
            for lead in loop(start, stop, width):
                for lane in loop(0, width, unroll=False):
                    query = order[minimum(lead + lane, stop - 1)].astype(d.kind)
                    bounds[lane] = -1.0  # which no distance beats, in a lane without a query
                    with when(lead + lane < stop):
                        bounds[lane] = squares[query * k + k - 1]
                    for column in loop(0, d):
                        panel[column * width + lane] = search.queries[query * d + column]
                for member in loop(first, end, height):
                    rows = [search.members[minimum(member + i, end - 1)] for i in range(height)]
                    sums = _distances(
                        precision, panel, [search.X + r.astype(d.kind) * d for r in rows], d
                    )
                    least = sums[0]
                    for i, total in enumerate(sums):
                        tile[i * width], least = total, minimum(total, least)
                    with when(_lanes_below(least, precision.load(bounds, 0)).equals(0).equals(0)):
                        for i in loop(0, minimum(end - member, height)):
                            row = search.members[member + i]
                            _offer(precision, meeting, order + lead, bounds, tile + i * width, row)
    return scratch.needed


def _distances(precision: Precision, panel: Pointer, rows: list[Pointer], d: Value) -> list[Value]:
    sums = [Variable(precision.full(0)) for _ in rows]
    for column in loop(0, d):
        queries = precision.load(panel, column * precision.panel)
        for total, row in zip(sums, rows, strict=True):
            z = queries - row[column]
            total.add(z, z)
    return [*sums]


def _lanes_below(values: Value, bounds: Value) -> Value:
    first, *rest = (values < bounds).split()
    bits = lane_bits(first)
    for index, part in enumerate(rest, 1):
        bits = bits | (lane_bits(part) << index * first.type.count)
    return bits


def _offer(
    precision: Precision,
    meeting: Meeting,
    queries: Pointer,
    bounds: Pointer,
    offered: Pointer,
    row: Value,
) -> None:
    """Insert a row among the neighbours of each query that it is near enough to."""
    k, rest = (
        meeting.k,
        Variable(_lanes_below(precision.load(offered, 0), precision.load(bounds, 0))),
    )
    for _ in loop_while(lambda: rest.equals(0).equals(0)):
        lane = count_bits((rest & (0 - rest)) - 1)
        query, square, place = queries[lane].astype(k.kind), offered[lane], Variable(k - 1)
        positions, squares = meeting.positions + query * k, meeting.squares + query * k
        with when(meeting.search.own[query].equals(row).equals(0)):
            for _ in loop_while(lambda: (place > 0) & (squares[maximum(place - 1, 0)] > square)):  # noqa: B023
                positions[place], squares[place] = positions[place - 1], squares[place - 1]
                place.add(-1)
            positions[place], squares[place] = row, square
            bounds[lane] = squares[k - 1]
        rest.set(rest & (rest - 1))
