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
Judged = TypeVar("Judged", Descent, Progress)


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


def iterate(
    backend: Backend, state: S, step: Callable[[S], tuple[S, Array | None]], schedule: Schedule
) -> Run[S]:
    """Repeat `step`, which returns the next state and which models are done (None: not asked)."""
    n_iter, converged = np.zeros(len(state), np.int64), np.zeros(len(state), bool)
    running = np.arange(len(state))
    retired: list[S] = []
    order: list[np.ndarray] = []
    n_steps = 0
    while n_steps < schedule.max_iter:
        state, done = step(state)
        n_steps += 1
        if schedule.on_step is not None:
            schedule.on_step()
        if done is not None and np.count_nonzero(done := backend.download(done)):
            n_iter[running], converged[running] = n_steps, done
            if done.all():
                break
            retired.append(state[backend.upload(np.flatnonzero(done))])
            order.append(running[done])
            state, running = state[backend.upload(np.flatnonzero(~done))], running[~done]
        if schedule.clock.expired:
            break
    n_iter[running] = n_steps
    if retired:
        as_given = np.argsort(np.concatenate([*order, running]))
        state = concatenate(backend.xp, [*retired, state])[backend.upload(as_given)]
    return Run(state, n_iter, converged)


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


def descend(
    rows: Rows,
    state: Judged,
    step: Callable[[Judged], Judged],
    schedule: Schedule,
    shape: tuple[int, Scatter | None],
) -> Run[Judged]:
    """Repeat `step`: a pass with `shape` for its slots and scatter, and an update by the backend.

    Where the passes skip finished models, the population stays whole and the host looks only
    every few steps. Elsewhere it looks at each, and retires them.
    """
    backend, blind = rows.backend, schedule.tol is None
    every = backend.steps_per_look(rows.n_features, *shape) if plain_chunk(rows) else None

    def watched(state: Judged) -> tuple[Judged, Array | None]:
        state = step(state)
        if blind:
            return state, None
        phases = backend.download(state.status)[:, PHASE]
        return state, phases == CONVERGED if np.count_nonzero(phases) else None

    if every is None or blind or not schedule.max_iter:
        return iterate(backend, state, watched, schedule)
    n_steps = 0
    while True:
        state = step(state)
        n_steps += 1
        if schedule.on_step is not None:
            schedule.on_step()
        expired = schedule.clock.expired
        if expired or n_steps % every == 0 or n_steps >= schedule.max_iter:
            status = backend.download(state.status)
            if expired or RUNNING not in status[:, PHASE]:
                return Run(state, status[:, STEPS].astype(np.int64), status[:, PHASE] == CONVERGED)
