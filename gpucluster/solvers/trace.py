"""The record of a run of EM, step by step."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gpucluster.backend import Backend
from gpucluster.backend.records import Array


@dataclass
class Trace:
    """The mean log-likelihoods at each step. They stay on the backend until the run ends."""

    resumed_from: float = -np.inf
    """That of the last step before this run, if it takes up another."""
    on_step: Callable[[int, Array], object] | None = None
    steps: list[Array] = field(default_factory=list)

    def add(self, log_likelihoods: Array) -> None:
        self.steps.append(log_likelihoods)
        if self.on_step is not None:
            self.on_step(len(self.steps), log_likelihoods)

    def of(self, model: int, n_iter: np.ndarray, backend: Backend) -> list[float]:
        """Return one model's values, given each model's steps. A step may lack finished models."""
        steps = self.steps[: n_iter[model]]
        if not steps:
            return []
        values, start, found = backend.download(backend.xp.concatenate(steps)), 0, []
        for index, step in enumerate(steps):
            place = model if len(step) == len(n_iter) else (n_iter[:model] > index).sum()
            found.append(float(values[start + place]))
            start += len(step)
        return found
