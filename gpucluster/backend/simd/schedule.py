"""Cut a pass into tasks for its kernel, and run them.

Rows are summed in stripes that depend on the shape of the data alone, and stripes are added in
order. So a model's sums depend neither on the threads nor on the other models.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpucluster.backend.simd.cholesky import Batch, Matrices, Span, invert_factors
from gpucluster.backend.simd.compiler import Writer, compiled, launch
from gpucluster.backend.simd.frame import ROW_MULTIPLE, Arguments, Task, Variant, round_up
from gpucluster.backend.simd.passes import sweep
from gpucluster.backend.threads import allowed_threads, run_tasks

WORK_PER_THREAD = 5_000_000
"""Multiply-adds of float32 values that repay waking a thread: about 120 microseconds."""
LONGEST_TASK = 10_000_000_000
"""An interrupt is noticed between tasks."""
TASKS_PER_THREAD = 4
"""Enough that a thread which starts late, or shares its core, holds nobody up for long."""
GROUP_BYTES = 2 << 20
"""The parameters and sums of the models in one task, unless a single model has more."""
LAYER_BYTES = 64 << 20
"""The separate sums of the stripes that are in progress at once."""
LEAST_SIDE_WORK = 500_000
"""A population with fewer pairs of a row and a parameter is mostly Python, which takes turns."""
LEAST_CUT_WORK = 2_000_000
"""For each thread, the pairs in each run of a population that repay that run's Python."""


def tile_rows(variant: Variant, d: int) -> int:
    """Return the rows in a tile: enough to repay adding up its sums, few enough for the cache."""
    if variant.by_row:
        return ROW_MULTIPLE * min(10, max(1, 64 // d))
    multiples = 10 if d <= 64 else 5 if d <= 256 else 2
    return ROW_MULTIPLE * multiples * (1 if variant.keeps_memberships else 2)


def stripe_rows(n_rows: int) -> int:
    """Return the rows in a stripe. Stripes double in number as the rows grow fourfold."""
    n_stripes = 1 << max(0, (n_rows.bit_length() - 8) // 2)
    return round_up(-(-n_rows // n_stripes), ROW_MULTIPLE)


def striped(ranges: np.ndarray, n_rows: int) -> np.ndarray:
    """Return ranges of rows, each followed by the rows in its stripes."""
    lengths, kinds = np.unique(ranges[:, 1] - ranges[:, 0], return_inverse=True)
    if lengths[0] < 1 or ranges.min() < 0 or ranges.max() > n_rows:
        raise ValueError(f"Each range must have some of the {n_rows} rows, and no others.")
    stripes = np.array([stripe_rows(length) for length in lengths.tolist()], np.int64)
    return np.column_stack([ranges, stripes[kinds]])


class Load(NamedTuple):
    """The size of a pass."""

    n_models: int
    n_stripes: int
    model_bytes: int  # the scratch that a model holds throughout a task
    sums_bytes: int  # of all the models
    work: int


class Plan(NamedTuple):
    """How a pass is shared out: each task takes a group of models and a run of stripes."""

    n_groups: int
    n_runs: int = 1  # within a wave; with one, stripes are added straight to the sums
    wave: int = 0  # the stripes that are in progress at once, each with a layer of sums


def plan(load: Load, n_threads: int) -> Plan:
    """Share out by stripes, since each group of models reads the rows anew, if memory allows."""
    fewest_groups = -(-load.n_models * load.model_bytes // GROUP_BYTES)
    n_tasks = 1 + load.work // LONGEST_TASK
    if n_threads > 1:
        each = min(TASKS_PER_THREAD, 1 + load.work // (3 * n_threads * WORK_PER_THREAD))
        n_tasks = max(n_tasks, n_threads * each)
    wave = min(load.n_stripes, LAYER_BYTES // max(load.sums_bytes, 1))
    if load.n_models == 1:
        wave = max(wave, min(load.n_stripes, 2))
    large = load.sums_bytes * load.n_stripes > GROUP_BYTES
    if min(n_tasks, wave) < 2 or (large and load.n_models >= 2 * n_threads):
        return Plan(max(fewest_groups, n_tasks))
    n_runs = min(n_tasks, wave)
    return Plan(max(fewest_groups, -(-n_tasks // n_runs)), n_runs, wave)


def planned_pass(
    variant: Variant, arguments: Arguments, sums: np.ndarray, limit: int | None
) -> Callable[[], None]:
    """Return what adds a pass to the flat `sums`, or writes its rows, on up to `limit` threads."""
    n_rows, step = arguments.n_rows, arguments.stripe_rows
    whole = Task(0, arguments.n_models, 0, n_rows, sums)
    run = partial(launch, compiled(sweep, variant, whole, arguments), arguments)
    load = _load(variant, arguments, sums)
    n_threads = _useful_threads(load.work, limit)
    n_groups, n_runs, wave = plan(load, n_threads)
    groups = _even_ranges(arguments.n_models, n_groups)
    if n_runs == 1:
        return partial(run_tasks, run, [Task(*each, 0, n_rows, sums) for each in groups], n_threads)

    room, waves = np.empty((wave, len(sums))), []
    for first, stop in _even_ranges(load.n_stripes, -(-load.n_stripes // wave)):
        tasks = [
            Task(*group, a * step, min(b * step, n_rows), room[a - first], len(sums))
            for a, b in _even_ranges(stop - first, n_runs, first)
            for group in groups
        ]
        waves.append((first, room[: stop - first], tasks))

    def in_waves() -> None:
        for first, layers, tasks in waves:
            layers.fill(0)
            if first:
                layers[0] = sums
            run_tasks(run, tasks, n_threads)
            np.add.reduce(layers, axis=0, out=sums)  # in order: only a last axis is summed pairwise

    return in_waves


def side_by_side(works: Sequence[np.ndarray], n_threads: int) -> list[tuple[int, slice]]:
    """Cut populations into runs of models, each at most a thread's share of the work if that pays.

    There are none if the populations are better taken in turn.
    """
    totals, runs, sizes = [work.sum() for work in works], [], []
    for index, (work, total) in enumerate(zip(works, totals, strict=True)):
        wanted = math.ceil(n_threads * total / sum(totals))
        n_runs = max(1, min(wanted, int(total // (n_threads * LEAST_CUT_WORK))))
        middles = np.cumsum(work) - work / 2
        edges = np.unique(np.searchsorted(middles, np.linspace(0, total, n_runs + 1)))
        for first, stop in pairwise(edges.tolist()):
            runs.append((index, slice(first, stop)))
            sizes.append(work[first:stop].sum())
    return runs if n_threads > 1 and sum(sizes) - max(sizes) >= LEAST_SIDE_WORK else []


def run_whiten(matrices: Matrices, limit: int | None) -> None:
    """Factor all the matrices, on at most `limit` threads."""
    d = matrices.d
    count = len(matrices.least_pivots) // d
    run_spans(invert_factors, Batch(), matrices, count, count * d * d * (d + 32), limit)


def run_spans(
    write: Writer, variant: tuple, arguments: tuple, count: int, work: int, limit: int | None
) -> None:
    """Run a kernel whose task is a `Span` of `count` independent items."""
    whole, n_threads = Span(0, count), _useful_threads(work, limit)
    kernel = compiled(write, variant, whole, arguments)
    n_tasks = n_threads * (1 + work // (n_threads * LONGEST_TASK))
    if n_tasks == 1:
        launch(kernel, arguments, whole)
    else:
        spans = [Span(*each) for each in _even_ranges(count, n_tasks)]
        run_tasks(partial(launch, kernel, arguments), spans, n_threads)


def _load(variant: Variant, arguments: Arguments, sums: np.ndarray) -> Load:
    n_rows, d, n_models = arguments.n_rows, arguments.n_features, arguments.n_models
    values = d * (d + 1) // 2 if variant.scatter == "full" else d  # that describe a cluster
    per_pair = 3 * values + 20 if variant.keeps_memberships else d + 4
    per_model = arguments.n_slots * per_pair + (16 if variant.by_row else 3 * d + 32)
    per_row = n_models * per_model + 6 * d + 24
    return Load(
        n_models,
        1 if arguments.ranges.size else -(-n_rows // arguments.stripe_rows),
        24 * arguments.n_slots * (values + 16),
        sums.nbytes,
        n_rows * per_row * arguments.X.itemsize // 4,
    )


def _useful_threads(work: int, limit: int | None) -> int:
    wanted = work // WORK_PER_THREAD
    return 1 if wanted < 2 else min(wanted, allowed_threads(limit))


def _even_ranges(count: int, n_ranges: int, start: int = 0) -> list[tuple[int, int]]:
    n_ranges = min(count, n_ranges)
    if n_ranges <= 1:
        return [(start, start + count)]
    return list(pairwise(start + count * index // n_ranges for index in range(n_ranges + 1)))
