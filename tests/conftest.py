import gc
import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gpucluster.backend.choice import gpu_fault
from tests.backend.cuda.devices import REAL, SIMULATED, cupy_on

# "auto" means the CPU here, also in subprocesses and on a machine with a GPU.
os.environ.setdefault("GPUCLUSTER_BACKEND", "cpu")
# A thread that spins while it waits for work takes its core from the other test process.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_configure(config):
    config.addinivalue_line("markers", "slow_for(*ids): slow in the cases with any of these ids")
    config.addinivalue_line("markers", "slow_but(*ids): slow in all other cases")


def pytest_make_parametrize_id(val, argname):
    """Keep a file's bytes out of a test's name. Archives hold the time, and workers must agree."""
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark some cases of a family as slow. In ``test[3-full]``, the ids are 3, full and 3-full."""
    for item in items:
        for name, slow_if_named in ("slow_for", True), ("slow_but", False):
            for mark in item.iter_markers(name):
                if any(f"-{id}-" in f"-{item.callspec.id}-" for id in mark.args) == slow_if_named:
                    item.add_marker(pytest.mark.slow)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Spare the garbage collector its sweeps over the modules and tests, which last to the end."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_runtest_setup(item):
    """A run of device tests alone must not pass by skipping them all."""
    only_gpu = all(each.get_closest_marker("gpu") for each in item.session.items)
    if only_gpu and (fault := gpu_fault()):
        item.session.shouldfail = "no GPU"
        pytest.fail(f"Only tests that need a GPU were selected, but {fault}", pytrace=False)


@pytest.fixture(scope="session")
def data_file():
    """Return the path of a public data file, or skip where the collection is absent."""

    def find(name):
        if not (SHARED_DATA / name).exists():
            pytest.skip(f"needs the public data file {name}, which is not part of the repository")
        return SHARED_DATA / name

    return find


@pytest.fixture(scope="session")
def dataset(data_file):
    """Return a public file's complete numeric rows, and their classes if it has any."""

    def read(name):
        table = pd.read_csv(data_file(name))
        classes = table.pop("label") if "label" in table else None
        X = table.select_dtypes("number").dropna()
        return X.to_numpy(np.float64), None if classes is None else classes[X.index].to_numpy()

    return read


@pytest.fixture(params=["numpy", "cpu", SIMULATED, REAL])
def backend_name(request):
    """Each backend in turn. ``"cupy"`` is a stand-in, or under ``pytest -m gpu`` a real device."""
    if request.param in ("numpy", "cpu"):
        yield request.param
    else:
        with cupy_on(request.param):
            yield "cupy"


@pytest.fixture
def ctrl_c():
    """Make SIGINT mean Ctrl-C, which it does not in a process started in the background."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
