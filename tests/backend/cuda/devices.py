"""The two things that can be behind ``backend="cupy"`` in a test."""

from contextlib import contextmanager
from importlib.util import find_spec

import pytest

from gpucluster.backend.choice import gpu_fault
from tests.backend.cuda import emulator

SIMULATED = pytest.param("simulated", id="cupy")
REAL = pytest.param("real", id="device", marks=pytest.mark.gpu)

CAN_SIMULATE = emulator.AVAILABLE and find_spec("cupy") is not None


@contextmanager
def simulation(**settings):
    """Put the stand-in in CuPy's place and yield its `Machine`, or skip the test."""
    if not CAN_SIMULATE:
        pytest.skip("simulating a GPU needs Linux, g++ and CuPy")
    from tests.backend.cuda.standin import simulated_gpu

    with simulated_gpu(**settings) as machine:
        yield machine


@contextmanager
def cupy_on(kind):
    """Make ``backend="cupy"`` work, on a device that is `SIMULATED` or `REAL`, or skip the test."""
    if kind == "simulated":
        with simulation():
            yield
    elif fault := gpu_fault():
        pytest.skip(f"needs a GPU, but {fault.cause}")
    else:
        yield
