"""The task graph of a pass: the models go to each worker once, and one total leaves it."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any
from uuid import uuid4

import dask
from dask.base import get_scheduler
from dask.delayed import Delayed

from gpucluster.data.dask import workers
from gpucluster.data.dask.portable import Portable

FAN_IN = 16
TASK_BYTES = 512 << 20
"""Of the blocks of one task. Dask loads them all at once, so this bounds what it cannot spill."""
LARGE_MODEL_BYTES = 1 << 18
"""Past this a worker adds the workers' totals, as the way to the client is through the scheduler.
Smaller totals make that journey sooner than Dask starts another task."""


def task(name: str, function: Callable[..., Any], *given: Any) -> Callable[..., Delayed]:
    """Return what makes tasks of ``function(*given, *blocks)``.

    What is `given` rides inside each task. Its only inputs are then the blocks, so Dask runs it
    on the worker that holds them.
    """
    bound = dask.delayed(partial(function, *given), name=unique(name), traverse=False)
    return lambda *blocks: bound(*blocks, dask_key_name=unique(name))


def unique(prefix: str) -> str:
    """Return a name for tasks, which spares Dask from hashing what they hold."""
    return f"{prefix}-{uuid4().hex}"


def current_client() -> Any:
    """Return the distributed client that Dask's current scheduler belongs to, if there is one."""
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "persist") else None


class Placement:
    """Tells which worker holds each block, from the keys and the `collection` that has them."""

    def __init__(self, collection: Any, keys: Mapping[int, Any]) -> None:
        self._client, self._keys, self._futures = current_client(), keys, []
        if self._client:
            from distributed import futures_of

            self._futures, self._threads = futures_of(collection), self._client.nthreads()

    def groups(self) -> list[tuple[list[int], int]]:
        """Return the blocks of each worker, and its threads. A block that is nowhere is alone."""
        holders = self._client.who_has(self._futures) if self._futures else {}
        groups = defaultdict(list)
        for index, key in self._keys.items():
            groups[min(holders.get(key) or [index])].append(index)
        threads = self._threads if holders else {}
        return [(blocks, threads.get(place, 1)) for place, blocks in groups.items()]


def added_up(
    function: Portable, groups: Sequence[tuple[Sequence[Delayed], int]], block_bytes: int
) -> Any:
    """Return the sum of `function` of the chunks, which are in the groups of a `Placement`."""
    per_task = max(1, TASK_BYTES // block_bytes)
    totals = [_on_one_worker(function, chunks, n_threads, per_task) for chunks, n_threads in groups]
    totals = _added(totals, FAN_IN)
    if current_client() and len(function.pickled) > LARGE_MODEL_BYTES:
        return task("total", workers.result)(*totals).compute(optimize_graph=False)
    return workers.result(*dask.compute(*totals, optimize_graph=False))


def _on_one_worker(
    function: Portable, chunks: Sequence[Delayed], n_threads: int, per_task: int
) -> Delayed:
    """Give each thread a chain of tasks, which hand on their total in the backend's memory."""
    if len(chunks) <= (per_task if n_threads == 1 else 1):
        return task("pass", workers.fold, function, None, True)(*chunks)
    held, fold = task("models", workers.hold, function)(chunks[0]), task("pass", workers.fold)
    totals: list[Any] = []
    for thread in range(min(n_threads, len(chunks))):
        own, total = chunks[thread::n_threads], None
        for at in range(0, len(own), per_task):
            total = fold(held, total, at + per_task >= len(own), *own[at : at + per_task])
        totals.append(total)
    return _added(totals, 1)[0]


def _added(totals: list[Delayed], most: int) -> list[Delayed]:
    """Add in a tree, until `most` totals at most are left."""
    add = task("add", workers.add)
    while len(totals) > most:
        totals = [add(*totals[at : at + FAN_IN]) for at in range(0, len(totals), FAN_IN)]
    return totals
