import json
import sys
from unittest.mock import patch

import pytest

from gpucluster.backend.cuda import CudaBackend
from gpucluster.backend.parity import PASSES, TOLERANCES, Shape
from gpucluster.cli import doctor, main, trial_fits, trial_rows
from tests.backend.cuda.devices import REAL, SIMULATED, cupy_on, simulation
from tests.backend.cuda.emulator import Emulator

FITS, QUICK_FITS = trial_fits.CHECKED, ["fit, seeding", "fit, reseeding"]
ROWS = trial_rows.CHECKED
NAMES = [*PASSES, *QUICK_FITS, *ROWS]


@pytest.fixture(autouse=True)
def small_problems(monkeypatch):
    monkeypatch.delenv("GPUCLUSTER_BACKEND", raising=False)
    monkeypatch.setattr(doctor, "CHECKED", (Shape(100, 4, 2, 3),))
    monkeypatch.setattr(doctor, "TIMED", Shape(10, 4, 2, 3))
    monkeypatch.setattr(doctor, "GPU_COPIES", 2)
    monkeypatch.setattr(trial_fits, "CHECKED", {name: FITS[name] for name in QUICK_FITS})
    monkeypatch.setattr(trial_fits, "TIMED", {"KMeans": {"n_clusters": 3}})
    monkeypatch.setattr(trial_fits, "TIMED_ROWS", 5)
    monkeypatch.setattr(trial_fits, "TIMED_WIDE", {"n_clusters": 3, "max_iter": 2})
    monkeypatch.setattr(trial_fits, "WIDE_FEATURES", 70)
    monkeypatch.setattr(trial_rows, "WIDTHS", (4,))
    monkeypatch.setattr(trial_rows, "FED_CHUNKS", 2)
    monkeypatch.setattr(CudaBackend, "tile_values", lambda _: 1 << 14)


def lines_with(word, report):
    return [line[:28].strip() for line in report.splitlines() if word in line]


@pytest.mark.parametrize("kind", [SIMULATED, REAL])
def test_a_working_gpu(capsys, kind):
    with cupy_on(kind):
        assert doctor.run() == 0
    report = capsys.readouterr().out
    assert report.startswith("Backend: cupy, CUDA kernels on ")
    assert "stays on the CPU up to 100,000 values or 2,000,000,000 of work" in report
    assert [line[:28].strip() for line in report.splitlines()[-2 - len(NAMES) : -2]] == NAMES


def test_without_a_gpu_it_checks_the_cpu_and_names_the_extra(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert main(["doctor"]) == 0
    report = capsys.readouterr().out
    assert report.startswith("Backend: cpu")
    assert "CuPy is not installed" in report
    assert "uses numpy up to 4,000 values" in report
    assert "stays on the CPU" not in report
    assert 'pip install "gpucluster[cuda13]"' in report
    assert report.endswith("Every pass and fit matches the reference.\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bug", "word"),
    [("counted * cost() * 1.01f", "MISMATCH"), ("threadIdx.x ? 0 : group_sum(1, 2)", "FAILED")],
)
def test_a_faulty_kernel_is_named_and_fails_the_command(capsys, bug, word):
    with simulation(emulator=Emulator(edit=("counted * cost()", bug))):
        assert doctor.run() == 1
    assert lines_with(word, capsys.readouterr().out) == ["fuzzy"]


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_each_checked_fit_is_right_on_a_working_backend(backend_name, name):
    for dtype, tolerance in TOLERANCES.items():
        assert FITS[name].error(backend_name, dtype) < tolerance / 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "code", "bug"),
    [
        ("fit, seeding", "drawn[blockIdx.x] = draw.found", "drawn[blockIdx.x] = 0"),
        ("fit, reseeding", "taken.at, -weight)", "taken.at, 0)"),
        ("rows, streamed and half", "scale, origin[j])", "scale, origin[0])"),
        ("rows, sampled", "row) * sqrt(weight)", "row) * weight"),
    ],
)
def test_a_fit_shows_a_fault_that_no_pass_does(capsys, name, code, bug):
    with simulation(emulator=Emulator(edit=(code, bug))):
        assert doctor.run() == 1
    assert lines_with("MISMATCH", capsys.readouterr().out) == [name]


def test_a_device_that_dies_is_still_reported(capsys, monkeypatch):
    def fail(*_):
        raise RuntimeError("illegal address")

    def die(*_):
        monkeypatch.setattr(CudaBackend, "free_bytes", fail)
        fail()

    with simulation():
        doctor.select_backend("auto")  # which tries the device while it lives
        monkeypatch.setattr(CudaBackend, "upload", die)
        assert doctor.run(as_json=True) == 1
    checks = json.loads(capsys.readouterr().out)["passes"]
    assert [check["error"] for check in checks.values()] == len(NAMES) * [
        "RuntimeError: illegal address"
    ]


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
    assert (report["ok"], report["backend"], [*report["passes"]]) == (True, "cupy", NAMES)
    assert report["versions"].keys() >= {"gpucluster", "numpy", "python"}
    fit, wide = report["fits"]
    assert (wide["shape"], wide["dtype"]) == ([200, 70], "float16")
    assert [*report["feed"]] == ["float32", "float16"]
    assert all(rates["bytes_per_second"] > 0 for rates in report["feed"].values())
    assert (fit["estimator"], fit["shape"]) == ("KMeans", [200, 8])
    assert [*fit["backends"]] == ["cupy", "numba"]
    assert all(run["seconds"] > 0 and run["n_clusters"] == 3 for run in fit["backends"].values())


@pytest.mark.parametrize("kind", ["absent", "working", "broken"])
def test_cuml_is_timed_on_the_same_fits_where_it_is_installed(monkeypatch, tmp_path, kind):
    (tmp_path / "cuml").mkdir()
    source = "from sklearn.cluster import KMeans" if kind == "working" else "raise OSError('no')"
    (tmp_path / "cuml" / "cluster.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(trial_fits, "TIMED_ROWS", 400)
    monkeypatch.setattr(trial_fits, "TIMED", {"KMeans": {"n_clusters": 8}, "GaussianMixture": {}})
    fits = list(trial_fits.timed_fits(doctor.select_backend("numpy")))
    with patch.dict(sys.modules, {"cuml": None} if kind == "absent" else {}):
        trial_fits.add_cuml_fits(fits)
    assert ["cuml" in fit for fit in fits] == [kind != "absent", False, kind != "absent"]
    if kind == "working":
        ours = fits[0]["backends"]["numpy"]["inertia"]
        assert fits[0]["cuml"]["inertia"] == pytest.approx(ours, rel=1e-4)
    elif kind == "broken":
        assert fits[0]["cuml"] == {"error": "OSError: no"}


@pytest.mark.slow
def test_json_stays_valid_when_things_go_wrong(capsys, monkeypatch):
    def report():
        assert doctor.run(as_json=True) == 1
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    with simulation(emulator=Emulator(edit=("counted * cost()", "infinity()"))):
        assert [name for name, check in report()["passes"].items() if not check["ok"]] == ["fuzzy"]
    monkeypatch.setenv("GPUCLUSTER_BACKEND", "tpu")
    assert "Unknown GPUCLUSTER_BACKEND=tpu" in report()["error"]
