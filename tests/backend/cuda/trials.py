"""Run passes under the emulator's checks, with or without a planted bug.

As a script, it runs the trials pickled on its input, each in a process of its own, since the
sanitizers abort at the first fault. It prints their outcomes as JSON.
"""

import json
import os
import pickle
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from numpy.testing import assert_allclose

from gpucluster.backend import cuda
from gpucluster.backend.cuda.programs import kernel_directory
from gpucluster.backend.parity import TOLERANCES, Problem, Shape, pass_error
from gpucluster.backend.tensor import TensorBackend
from gpucluster.data import open_rows
from gpucluster.solvers.starts.seeding import kmeans_plus_plus
from tests.backend import test_neighbours, test_ranges
from tests.backend.cuda import (
    test_columns,
    test_feed,
    test_half,
    test_reseeding,
    test_sparse,
)
from tests.backend.cuda.devices import simulation
from tests.backend.cuda.emulator import Emulator, KernelFault, sanitizer_environment

# With two blocks to a model, each takes several tiles, the last ragged, and several runs of slots.
NARROW = Shape(n_rows=530, n_features=7, n_models=2, n_slots=67)
BROAD = Shape(n_rows=135, n_features=29, n_models=2, n_slots=3)
WIDE = Shape(n_rows=135, n_features=131, n_models=2, n_slots=3, separation=1e4)
# Each block takes several windows of rows, and several batches of members.
LONG = Shape(n_rows=600, n_features=33, n_models=2, n_slots=8)
# The product form ranks these centres: in the first not at all, in the second but for float16.
RANKED = Shape(n_rows=300, n_features=15, n_models=2, n_slots=12, separation=1e4)
CLOSE = Shape(n_rows=135, n_features=65, n_models=2, n_slots=12, separation=140)


@dataclass(frozen=True)
class Trial:
    passes: tuple[str, ...]
    shape: Shape = NARROW
    dtype: str = "float32"
    bug: tuple[str, str] | None = None

    def outcome(self, check=None):
        """Return "right", "wrong", or the fault that the emulator found."""
        if self.bug:
            sources = "".join(path.read_text() for path in kernel_directory().iterdir())
            assert sources.count(self.bug[0]) == 1, f"no one place to plant {self.bug}"
        problem = Problem.draw(self.shape, self.dtype)
        with (
            simulation(emulator=Emulator(check=check, edit=self.bug), n_multiprocessors=4),
            patch.object(cuda.passes, "BLOCKS_PER_MULTIPROCESSOR", 1),
            patch.object(cuda.screen, "SEGMENT_ROWS", 64),
            patch.object(cuda.stored, "MOST_BLOCKS", 2),
            patch.object(cuda.updates, "VALUES_PER_BLOCK", 300),
        ):
            try:
                error = max(_error(cuda.CudaBackend(), name, problem) for name in self.passes)
            except KernelFault as fault:
                return str(fault)
            except AssertionError:
                return "wrong"
        return "right" if error <= TOLERANCES[self.dtype] else "wrong"


def _check_columns(backend):
    for dtype in test_columns.DTYPES:
        test_columns.check_gaps(backend, test_columns.awkward_rows(dtype, 40))
        test_columns.check_arithmetic(backend, dtype)
        test_columns.check_candidates(backend, dtype)


def _check_neighbours(backend):
    test_neighbours.check_visits(backend, "float32")


def _check_seeding(backend):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(1100, 3)).astype(np.float32), rng.integers(0, 3, 1100)
    found, expected = (
        kmeans_plus_plus(open_rows(X, weights, on), np.array([4, 2]), np.random.default_rng(0))
        for on in (backend, TensorBackend())
    )
    assert_allclose(backend.download(found.points), expected.points)


OTHER_CHECKS = {
    "columns": _check_columns,
    "neighbours": _check_neighbours,
    "half precision": test_half.check_passes,
    "loading": test_feed.check_loading,
    "ranges": test_half.check_ranges,
    "ranges of rows": test_ranges.check_ranges,
    "ranges of rows, wide": partial(test_ranges.check_ranges, d=65),
    "reseeding": test_reseeding.check_gains,
    "reseeding, wide": partial(test_reseeding.check_gains, n=700, d=65),
    "seeding": _check_seeding,
    "sparse": test_sparse.check_labels,
}
"""Of kernels that are not passes. Each asserts on inputs of its own."""


def _error(backend, name, problem):
    if name in OTHER_CHECKS:
        OTHER_CHECKS[name](backend)
        return 0
    return pass_error(backend, name, problem)


def sanitized_outcomes(trials):
    """Return each trial's outcome under the address and undefined-behaviour sanitizers."""
    done = subprocess.run(
        [sys.executable, "-m", __name__],
        input=pickle.dumps(trials),
        stdout=subprocess.PIPE,
        cwd=Path(__file__).parents[3],
        env=os.environ | sanitizer_environment() | {"OPENBLAS_NUM_THREADS": "1"},
        check=True,
    )
    return json.loads(done.stdout)


def _forked_outcome(trial):
    with tempfile.TemporaryFile("w+") as report:
        if not (child := os.fork()):
            os.dup2(report.fileno(), sys.stderr.fileno())
            try:
                print(trial.outcome("memory"), end="", file=sys.stderr, flush=True)
            except BaseException:
                sys.excepthook(*sys.exc_info())
            os._exit(0)
        os.waitpid(child, 0)
        report.seek(0)
        return report.read()


if __name__ == "__main__":
    import tests.backend.cuda.standin  # noqa: F401  (once, before the forks)

    del os.environ["LD_PRELOAD"]  # g++ runs without it
    print(json.dumps([_forked_outcome(trial) for trial in pickle.load(sys.stdin.buffer)]))
