"""Which backend a name means, on machines with and without a working GPU."""

import os
import subprocess
import sys
import warnings
from importlib.util import find_spec

import numpy as np
import pytest

import gpucluster
from gpucluster.backend import choice, select_backend
from tests.backend.cuda.emulator import Emulator


@pytest.fixture(autouse=True)
def nothing_warned_yet():
    choice._warn_once.cache_clear()
    with warnings.catch_warnings(action="error"):
        yield


@pytest.fixture
def no_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)


def test_auto_takes_a_working_gpu(backend):
    assert select_backend("auto").name == "cupy"
    assert select_backend("cpu").name == "cpu"
    assert select_backend("auto").description.startswith("CUDA kernels on ")


def test_the_trial_runs_once(machine):
    for _ in range(3):
        select_backend("auto")
    assert machine.traffic.kernels == ["whiten"]


@pytest.mark.usefixtures("no_cupy")
def test_without_cupy_auto_is_silent_and_cupy_names_the_extra():
    assert select_backend("auto").name == "cpu"
    assert select_backend("cupy", gpu_required=False).name == "cpu"
    with pytest.raises(RuntimeError, match=r'not installed.*pip install "gpucluster\[cuda12\]"'):
        select_backend("cupy")


def missing(library):
    def fail(*arguments, **options):
        raise OSError(f"{library}: cannot open shared object file")

    return fail


@pytest.mark.parametrize("cause", ["libnvrtc", "libcublas", "wrong result"])
def test_a_broken_cupy_warns_once_or_raises(machine, monkeypatch, cause):
    xp = sys.modules["cupy"]
    if cause == "libnvrtc":
        monkeypatch.setattr(xp, "RawModule", missing(cause))
    elif cause == "libcublas":
        monkeypatch.setattr(xp.cuda.cublas, "gemmEx", missing(cause))
    else:
        machine.emulator = Emulator(edit=("= 1 / sqrt(pivot(j))", "= 1"))
    with pytest.warns(RuntimeWarning, match=f"using the CPU.*{cause}"):
        assert select_backend("auto").name == "cpu"
    assert select_backend("auto").name == "cpu"
    with pytest.raises(RuntimeError, match=f"needs a working GPU.*{cause}.*pip install"):
        select_backend("cupy")
    with pytest.raises(RuntimeError, match=f"device 0, which cannot be used.*{cause}"):
        select_backend("auto", xp.zeros((2, 2)))


@pytest.mark.parametrize("error", ["ImportError", "OSError"])
def test_a_cupy_that_fails_to_import_is_broken(monkeypatch, tmp_path, error):
    (tmp_path / "cupy.py").write_text(f"raise {error}('libcudart is missing')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    with pytest.warns(RuntimeWarning, match="fails to import.*libcudart"):
        assert select_backend("auto").name == "cpu"


@pytest.mark.slow
@pytest.mark.skipif(find_spec("cupy") is None, reason="needs CuPy")
def test_the_real_cupy_with_no_device():
    code = """
import gpucluster
from gpucluster.backend import choice
choice.ON_DEVICE = choice.Size(0, 0)
X = [[0.0], [1.0], [10.0], [11.0]]
print(*(gpucluster.KMeans(2).fit(X).backend_ for _ in range(2)))
gpucluster.KMeans(2, backend="cupy").fit(X)
"""
    done = subprocess.run(
        [sys.executable, "-Walways::RuntimeWarning", "-c", code],
        env=os.environ | {"CUDA_VISIBLE_DEVICES": ""},
        capture_output=True,
        text=True,
    )
    assert done.stdout == "numba numba\n"
    assert done.stderr.count("CuPy is installed, but gpucluster is using the CPU") == 1
    last_line = done.stderr.splitlines()[-1]
    assert last_line.startswith("RuntimeError: backend='cupy' needs a working GPU")
    assert "CUDARuntimeError" in last_line


def test_the_variable_sets_what_auto_means(machine, monkeypatch):
    monkeypatch.setenv("GPUCLUSTER_BACKEND", "numpy")
    assert select_backend("auto").name == "numpy"
    assert select_backend("cupy").name == "cupy"
    monkeypatch.setenv("GPUCLUSTER_BACKEND", "gpu")
    with pytest.raises(ValueError, match=r"Unknown GPUCLUSTER_BACKEND=gpu\. Choose one of auto"):
        select_backend("auto")


def test_device_input_selects_its_device(machine):
    xp = sys.modules["cupy"]
    with xp.cuda.Device(1):
        X = xp.asarray(np.arange(20.0).reshape(10, 2))
    assert select_backend("auto", X).device == 1
    assert select_backend("cpu", X, gpu_required=False).device == 1
    with pytest.raises(ValueError, match="X is on a CUDA device, but backend='cpu'"):
        select_backend("cpu", X)
    assert gpucluster.KMeans(2).fit_predict(X).device.id == 1
