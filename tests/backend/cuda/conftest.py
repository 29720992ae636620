import pytest

from gpucluster.backend.cuda import CudaBackend
from tests.backend.cuda.devices import REAL, SIMULATED, cupy_on, simulation


@pytest.fixture(params=[SIMULATED, REAL])
def backend(request):
    """The ``cupy`` backend on the stand-in, or under ``pytest -m gpu`` on a real device."""
    with cupy_on(request.param):
        yield CudaBackend()


@pytest.fixture
def machine():
    """The simulated machine, for tests that set it up or read its traffic."""
    with simulation() as machine:
        yield machine


@pytest.fixture(autouse=True)
def no_backend_variable(monkeypatch):
    monkeypatch.delenv("GPUCLUSTER_BACKEND", raising=False)
