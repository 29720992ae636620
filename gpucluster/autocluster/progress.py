"""Where a fit has got to: its time limit, and a bar that names the stage."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from tqdm.auto import tqdm

from gpucluster.solvers.clock import Clock

STAGES = (
    "drawing a sample",
    "finding neighbours",
    "proposing candidates",
    "scoring",
    "testing for groups",
    "seeking small groups",
    "making the model",
)


@dataclass(frozen=True)
class Progress:
    clock: Clock
    bar: tqdm | None = None

    def enter(self, stage: str) -> None:
        if self.bar is not None:
            self.bar.n = STAGES.index(stage)
            self.bar.set_description_str(stage)


@contextmanager
def progress_of(max_time: float | None, verbose: bool) -> Iterator[Progress]:
    with Clock(max_time) as clock:
        if not verbose:
            yield Progress(clock)
            return
        with tqdm(total=len(STAGES), bar_format="{desc:22}{bar} {n}/{total} [{elapsed}]") as bar:
            yield Progress(clock, bar)
            bar.n = bar.total
