"""How the benchmarks time a call and print a table. The modules are the parts of ``speed.py``."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

MANY = 64
"""The models in a population."""
SAMPLE = 0.01
"""The fewest seconds that are timed at once."""
SMALL_ROWS = 2_000
WIDTHS = [2, 8, 16, 32, 128]


@dataclass(frozen=True)
class Cell:
    """One shape of data: k round groups of spread 1, centred at random in a cube."""

    d: int
    k: int
    n: int
    dtype: str = "float32"
    overlapping: bool = False

    def draw(self) -> np.ndarray:
        """Return the rows. Overlapping centres are about 2 apart; others lie within +-10."""
        rng = np.random.default_rng(0)
        reach = (6 / self.d) ** 0.5 if self.overlapping else 10
        centres = rng.uniform(-reach, reach, (self.k, self.d))
        X = np.empty((self.n, self.d), self.dtype)
        for part in np.array_split(X, 1 + X.size // 2**24):
            part[:] = rng.normal(size=part.shape) + centres[rng.integers(self.k, size=len(part))]
        return X

    def starts(self, X: np.ndarray, n_models: int) -> np.ndarray:
        """Return k different rows for each model. The first model is the same in any population."""
        rng = np.random.default_rng(1)
        return np.array([X[rng.choice(self.n, self.k, replace=False)] for _ in range(n_models)])


def settle() -> None:
    """Wait until the threads of the last library have stopped spinning, for up to half a second."""
    for _ in range(100):
        before = time.process_time()
        time.sleep(0.005)
        if time.process_time() - before < 0.001:
            return


def seconds(function: Callable[[], object], budget: float) -> float:
    """Return the time of a call in the best of the samples that start within `budget` seconds.

    Short calls are repeated to fill a sample, or they would find lulls that long ones cannot.
    """
    settle()
    times, deadline = [], time.perf_counter() + budget
    while not times or time.perf_counter() < deadline:
        start, n_calls = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - start) < min(SAMPLE, budget) or not n_calls:
            function()
            n_calls += 1
        times.append(elapsed / n_calls)
    return min(times)


def print_header(*columns: str) -> None:
    print_row(*columns)
    print("|" + "---|" * len(columns))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def figure(value: float) -> str:
    """Format a time or a ratio to two or three significant digits."""
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}" if value >= 1 else f"{value:.2g}"
