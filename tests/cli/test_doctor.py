import json
import sys

import pytest

from gpucluster.backend.parity import PASSES, Shape
from gpucluster.cli import doctor, main
from tests.backend.cuda.devices import REAL, SIMULATED, cupy_on, simulation
from tests.backend.cuda.emulator import Emulator


@pytest.fixture(autouse=True)
def small_problems(monkeypatch):
    monkeypatch.delenv("GPUCLUSTER_BACKEND", raising=False)
    monkeypatch.setattr(doctor, "CHECKED", (Shape(100, 4, 2, 3),))
    monkeypatch.setattr(doctor, "TIMED", Shape(10, 4, 2, 3))
    monkeypatch.setattr(doctor, "GPU_COPIES", 2)
    monkeypatch.setattr(doctor, "FITS", {"KMeans": {"n_clusters": 3}})
    monkeypatch.setattr(doctor, "FIT_ROWS", 5)


def lines_with(word, report):
    return [line[:28].strip() for line in report.splitlines() if word in line]


@pytest.mark.parametrize("kind", [SIMULATED, REAL])
def test_a_working_gpu(capsys, kind):
    with cupy_on(kind):
        assert doctor.run() == 0
    report = capsys.readouterr().out
    assert report.startswith("Backend: cupy, CUDA kernels on ")
    assert "stays on the CPU up to 100,000 values or 2,000,000,000 of work" in report
    assert [line[:28].strip() for line in report.splitlines()[-2 - len(PASSES) : -2]] == [*PASSES]


def test_without_a_gpu_it_checks_the_cpu_and_names_the_extra(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert main(["doctor"]) == 0
    report = capsys.readouterr().out
    assert report.startswith("Backend: numba")
    assert "CuPy is not installed" in report
    assert "uses numpy up to 4,000 values" in report
    assert "stays on the CPU" not in report
    assert 'pip install "gpucluster[cuda13]"' in report
    assert report.endswith("Every pass matches the reference.\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bug", "word"),
    [("counted * cost() * 1.01f", "MISMATCH"), ("threadIdx.x ? 0 : group_sum(1, 2)", "FAILED")],
)
def test_a_faulty_kernel_is_named_and_fails_the_command(capsys, bug, word):
    with simulation(emulator=Emulator(edit=("counted * cost()", bug))):
        assert doctor.run() == 1
    assert lines_with(word, capsys.readouterr().out) == ["fuzzy"]


def test_it_explains_the_variable(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setenv("GPUCLUSTER_BACKEND", "numpy")
    assert doctor.run() == 0
    report = capsys.readouterr().out
    assert "GPUCLUSTER_BACKEND is set to numpy" in report
    assert "holds for jobs of any size" in report
    monkeypatch.setenv("GPUCLUSTER_BACKEND", "cupy")
    assert doctor.run() == 1
    assert "GPUCLUSTER_BACKEND=cupy needs a working GPU" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SIMULATED, REAL])
def test_json_has_every_pass_and_whole_fits_beside_the_cpu(capsys, kind):
    with cupy_on(kind):
        assert main(["doctor", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["ok"], report["backend"], [*report["passes"]]) == (True, "cupy", [*PASSES])
    assert report["versions"].keys() >= {"gpucluster", "numpy", "python"}
    (fit,) = report["fits"]
    assert (fit["estimator"], fit["shape"]) == ("KMeans", [200, 8])
    assert [*fit["backends"]] == ["cupy", "numba"]
    assert all(run["seconds"] > 0 and run["n_clusters"] == 3 for run in fit["backends"].values())


@pytest.mark.slow
def test_json_stays_valid_when_things_go_wrong(capsys, monkeypatch):
    def report():
        assert doctor.run(as_json=True) == 1
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    with simulation(emulator=Emulator(edit=("counted * cost()", "infinity()"))):
        assert [name for name, check in report()["passes"].items() if not check["ok"]] == ["fuzzy"]
    monkeypatch.setenv("GPUCLUSTER_BACKEND", "tpu")
    assert "Unknown GPUCLUSTER_BACKEND=tpu" in report()["error"]
