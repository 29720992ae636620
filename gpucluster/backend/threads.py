"""The thread pool that the kernels run on."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from queue import SimpleQueue
from typing import Any


@cache
def _libraries(api: str) -> Any:
    import sklearn  # noqa: F401 (loads the OpenMP runtime that threadpoolctl limits)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api=api)


@cache
def _quota() -> int:
    import joblib

    return joblib.cpu_count()


class _Inherited(threading.local):
    """The threads that the job which this thread is running may use."""

    limit: int | None = None


_inherited = _Inherited()


def allowed_threads(given: int | None = None) -> int:
    """Return the least of what affinity, CPU quota, OMP_NUM_THREADS and threadpoolctl allow.

    A `given` number overrides them, and a job's share of the threads overrides that.
    """
    if chosen := _inherited.limit or given:
        return chosen
    limits = [_quota(), *(runtime.num_threads for runtime in _libraries("openmp").lib_controllers)]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if outermost.isdecimal():
        limits.append(int(outermost))
    return max(1, min(limits))


class _Job:
    """Tasks that any number of threads take from, until none is left or one fails."""

    def __init__(self, function: Callable[[Any], None], tasks: Iterable[Any]) -> None:
        self.function, self.tasks = function, deque(tasks)
        self.errors: list[BaseException] = []

    def work(self) -> None:
        while True:
            try:
                task = self.tasks.popleft()
            except IndexError:
                return
            try:
                self.function(task)
            except BaseException as error:
                self.tasks.clear()
                self.errors.append(error)


class _Pool:
    """Helper threads, shared by all callers.

    A caller works on its own job and waits only for helpers that have started on it. So it
    never waits for a thread to wake, or behind another caller's job.
    """

    def __init__(self) -> None:
        self.forget_threads()

    def forget_threads(self) -> None:
        self._invitations: SimpleQueue[tuple[_Job, threading.Lock]] = SimpleQueue()
        self._growing = threading.Lock()
        self._size = 0

    def run(self, function: Callable[[Any], None], tasks: Iterable[Any], n_threads: int) -> None:
        job = _Job(function, tasks)
        seats = [threading.Lock() for _ in range(min(n_threads, len(job.tasks)) - 1)]
        with self._growing:
            while self._size < len(seats):
                threading.Thread(target=self._serve, name="gpucluster", daemon=True).start()
                self._size += 1
        for seat in seats:
            self._invitations.put((job, seat))
        job.work()
        for seat in seats:
            seat.acquire()
        if job.errors:
            raise job.errors[0]

    def _serve(self) -> None:
        while True:
            self._help(*self._invitations.get())

    @staticmethod
    def _help(job: _Job, seat: threading.Lock) -> None:
        if seat.acquire(blocking=False):
            job.work()
            seat.release()


_POOL = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_POOL.forget_threads)


def run_tasks(function: Callable[[Any], None], tasks: Iterable[Any], n_threads: int) -> None:
    """Call `function` on every task, on up to `n_threads` threads including the caller's."""
    if n_threads > 1:
        _POOL.run(function, tasks, n_threads)
    else:
        for task in tasks:
            function(task)


def map_jobs(
    function: Callable[[Any], Any], items: Sequence[Any], sizes: Sequence[float], n_threads: int
) -> list[Any]:
    """Return `function` of each item, the largest first. Each has its share of the threads."""
    results: list[Any] = [None] * len(items)

    def run(index: int) -> None:
        share = max(1, round(n_threads * sizes[index] / sum(sizes)))
        outer, _inherited.limit = _inherited.limit, share
        try:
            results[index] = function(items[index])
        finally:
            _inherited.limit = outer

    run_tasks(run, sorted(range(len(items)), key=lambda index: -sizes[index]), n_threads)
    return results


class _BlasLimit:
    """The limit is the whole process's, so the first caller sets it, and the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._n_callers = threading.Lock(), 0
        self._limiter: Any = None

    def renew_lock(self) -> None:
        self._lock = threading.Lock()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep BLAS to one thread, as its bits depend on how many it has."""
        with self._lock:
            if not self._n_callers:
                self._limiter = _libraries("blas").limit(limits=1)
            self._n_callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_callers -= 1
                if not self._n_callers:
                    self._limiter.restore_original_limits()


_BLAS = _BlasLimit()
one_blas_thread = _BLAS.held
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_BLAS.renew_lock)
