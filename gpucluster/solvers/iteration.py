"""The loop that every solver runs: step a population, and retire the models that are done."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from gpucluster.backend import Backend
from gpucluster.backend.records import Array, PassName, Population, Scatter
from gpucluster.backend.states import (
    CONVERGED,
    NEVER,
    PHASE,
    RUNNING,
    STEPS,
    Descent,
    Progress,
    Stopping,
)
from gpucluster.data import Chunk, ResidentRows, Rows
from gpucluster.solvers.clock import Clock

S = TypeVar("S", bound=Population)
Judged = TypeVar("Judged", bound=Descent | Progress)


@dataclass(frozen=True)
class Schedule:
    """When a solver stops. The clock never prevents the first step."""

    max_iter: int
    tol: float | None = None
    """None takes all `max_iter` steps, with no wait for a device to say who is done."""
    clock: Clock = field(default_factory=Clock)
    on_step: Callable[[], object] | None = None

    def stopping(self, scale: float = 1.0) -> Stopping:
        """Return the part that a backend judges by, with the tolerance in units of `scale`."""
        return Stopping(self.max_iter, NEVER if self.tol is None else self.tol * scale)


@dataclass(frozen=True, eq=False)
class Run(Generic[S]):
    state: S  # on the backend, in the order it was given
    n_iter: np.ndarray  # (P,)
    converged: np.ndarray  # (P,) bool


def concatenate(xp: Any, populations: Sequence[S]) -> S:
    """Join populations whose models have the same number of slots."""
    return populations[0].map(lambda *arrays: xp.concatenate(arrays), *populations[1:])


class Steps(Generic[S]):
    """Counts a population's steps, and retires the models that are done.

    While it is `running`, a solver takes a step from `state`, and hands the result to `advance`.
    """

    def __init__(self, backend: Backend, state: S, schedule: Schedule) -> None:
        self.backend, self.state, self.schedule = backend, state, schedule
        self.count, self.running = 0, schedule.max_iter > 0
        self._n_iter, self._converged = np.zeros(len(state), np.int64), np.zeros(len(state), bool)
        self._places = np.arange(len(state))  # of the models in `state`, among those given
        self._retired: list[tuple[np.ndarray, S]] = []

    def advance(self, state: S, done: Array | None = None) -> None:
        """Record a step, and which of its models are done."""
        self.state, self.count, places = state, self.count + 1, self._places
        if self.schedule.on_step is not None:
            self.schedule.on_step()
        self.running = self.count < self.schedule.max_iter and not self.schedule.clock.expired
        if done is None or not np.count_nonzero(done := self.backend.download(done)):
            return
        self._n_iter[places], self._converged[places] = self.count, done
        if done.all():
            self.running = False
        else:
            leaving, staying = (self.backend.upload(np.flatnonzero(each)) for each in (done, ~done))
            self._retired.append((places[done], state[leaving]))
            self.state, self._places = state[staying], places[~done]

    def run(self) -> Run[S]:
        """Return all the models, in the order they were given."""
        self._n_iter[self._places], state = self.count, self.state
        if self._retired:
            places, states = zip(*self._retired, (self._places, state), strict=True)
            as_given = self.backend.upload(np.argsort(np.concatenate(places)))
            state = concatenate(self.backend.xp, states)[as_given]
        return Run(state, self._n_iter, self._converged)


class JudgedSteps(Steps[Judged]):
    """Steps that are a pass, with `shape` for its slots and scatter, and an update by the backend.

    Where the passes skip finished models, the population stays whole and the host looks at their
    status only every few steps. Elsewhere it looks at each step, and retires them.
    """

    def __init__(
        self, rows: Rows, state: Judged, schedule: Schedule, shape: tuple[int, Scatter | None]
    ) -> None:
        super().__init__(rows.backend, state, schedule)
        queues = plain_chunk(rows) and schedule.tol is not None and self.running
        self._every = rows.backend.steps_per_look(rows.n_features, *shape) if queues else None

    def judge(self, state: Judged) -> None:
        """Record a step, whose status says which models are done."""
        done = None
        if not self._every and self.schedule.tol is not None:
            done = self.backend.download(state.status)[:, PHASE] == CONVERGED
        self.advance(state, done)
        if self._every and (not self.running or self.count % self._every == 0):
            self._status = self.backend.download(state.status)
            self.running &= RUNNING in self._status[:, PHASE]

    def run(self) -> Run[Judged]:
        if not self._every:
            return super().run()
        n_iter, phases = self._status[:, STEPS], self._status[:, PHASE]
        return Run(self.state, n_iter.astype(np.int64), phases == CONVERGED)


def iterate(
    backend: Backend, state: S, step: Callable[[S], tuple[S, Array | None]], schedule: Schedule
) -> Run[S]:
    """Repeat `step`, which returns the next state and which models are done (None: not asked)."""
    steps = Steps(backend, state, schedule)
    while steps.running:
        steps.advance(*step(steps.state))
    return steps.run()


def repeated(rows: Rows, name: PassName, *options: Any) -> Callable[[Any], Any]:
    """Return a pass for a solver's steps. Each call may overwrite the sums of the last."""
    chunk = plain_chunk(rows)
    direct = rows.backend.repeated(name, chunk.block, chunk.offset, *options) if chunk else None
    return direct or (lambda models: getattr(rows, name)(models, *options))


def plain_chunk(rows: Rows) -> Chunk | None:
    """Return the rows as one chunk, if they are one, and its passes are the backend's own.

    Its X is for those passes alone: on a device it may be in half precision, and no array.
    """
    if not isinstance(rows, ResidentRows) or rows.sparse or rows.has_missing:
        return None
    return rows.stored
