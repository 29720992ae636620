"""The kernels on other instruction sets, and their disk cache. Each case is a new process."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpucluster
from gpucluster.backend.simd.compiler import compiled, launch
from gpucluster.backend.simd.machine import describe, processor
from gpucluster.backend.simd.staging import Variable

PACKAGE = Path(gpucluster.__file__).parent
PARITY = """
import sys
from gpucluster.backend.parity import TOLERANCES, Problem, Shape, pass_error
from gpucluster.backend.simd import SimdBackend, machine

if sys.argv[1:]:
    imitated = machine.describe(*sys.argv[1:])
    machine.describe = lambda *_: imitated
for d, dtype, names in [
    (6, "float32", ["assign", "gaussian, full"]),
    (21, "float32", ["assign", "gaussian, full", "whiten"]),
    (21, "float64", ["fuzzy"]),
]:
    for separation in (0, 1e4):
        problem = Problem.draw(Shape(601, d, 2, 15, separation), dtype)
        for name in names:
            assert pass_error(SimdBackend(), name, problem) < TOLERANCES[dtype], (d, name)
print(SimdBackend().description)
"""
WHITEN = """
import numpy as np
from gpucluster.backend.simd import SimdBackend

print(SimdBackend().whiten(np.array([[4.0]]), np.array([1e-9])))
"""


def run(script, *arguments, folder=PACKAGE.parent, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def test_instruction_sets_are_told_apart():
    assert describe("x86_64-linux", "+avx,+avx2,+avx512f").vector_bytes == 64
    assert describe("x86_64-linux", "+avx,+avx2,-avx512f").name == "AVX2"
    assert describe("x86_64-linux", "").vector_bytes == 16
    assert describe("arm64-apple-darwin", "").registers == 32


@pytest.mark.skipif(processor().name not in ("AVX2", "AVX-512"), reason="needs an AVX2 processor")
@pytest.mark.slow
def test_compiled_for_avx2_only():
    assert "AVX2" in run(PARITY, NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="+avx,+avx2,+fma")


@pytest.mark.slow
def test_compiled_for_a_generic_processor():
    assert "AVX" not in run(PARITY, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")


@pytest.mark.slow
def test_blocked_as_for_avx_512():
    """LLVM splits vectors that are too wide, so any processor can run their lane arithmetic."""
    assert "AVX-512" in run(PARITY, "x86_64-linux", "+avx512f")


@pytest.fixture
def install(tmp_path):
    """Return a folder with a copy of the kernels, in a package that imports nothing else."""
    backend = tmp_path / "gpucluster" / "backend"
    shutil.copytree(PACKAGE / "backend", backend, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(PACKAGE / "forking.py", backend.parent)
    for package in (backend, backend.parent):
        (package / "__init__.py").write_text("")
    return tmp_path


def test_later_processes_load_from_the_cache_until_any_source_changes(install):
    options = {"folder": install, "NUMBA_DEBUG_CACHE": "1", "NUMBA_CACHE_DIR": str(install / "c")}
    assert "data saved" in run(WHITEN, **options)
    again = run(WHITEN, **options)
    assert "data loaded" in again
    assert "[[0.5]]" in again
    source = install / "gpucluster" / "backend" / "simd" / "cholesky.py"
    source.write_text(source.read_text().replace("1 / sqrt(", "3 / sqrt("))
    assert "[[1.5]]" in run(WHITEN, **options)


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is found differently")
def test_an_install_with_nowhere_to_cache_works_and_says_so(install):
    blocked = install / "gpucluster" / "backend" / "simd" / "__pycache__"
    blocked.touch()
    output = run(WHITEN, folder=install, NUMBA_CACHE_DIR="", XDG_CACHE_HOME=str(blocked))
    assert "[[0.5]]" in output
    assert "Set NUMBA_CACHE_DIR" in output


def test_a_disabled_compiler_is_named():
    with pytest.raises(AssertionError, match="Unset NUMBA_DISABLE_JIT"):
        run(WHITEN, NUMBA_DISABLE_JIT="1")


@pytest.mark.slow
def test_a_change_that_leaves_a_kernel_alone_does_not_compile_it_again(install):
    options = {"folder": install, "NUMBA_DEBUG_CACHE": "1", "NUMBA_CACHE_DIR": str(install / "c")}
    run(WHITEN, **options)
    with (install / "gpucluster" / "backend" / "simd" / "cholesky.py").open("a") as source:
        source.write("# a remark\n")
    assert "data loaded" in run(WHITEN, **options)


@pytest.mark.slow
@pytest.mark.parametrize("damage", [lambda _: b"", lambda code: code[:-99] + bytes(99)])
def test_a_damaged_cache_file_is_compiled_again(tmp_path, damage):
    options = {"NUMBA_DEBUG_CACHE": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    run(WHITEN, **options)
    for path in tmp_path.rglob("*.kernel"):
        path.write_bytes(damage(path.read_bytes()))
    output = run(WHITEN, **options)
    assert "[[0.5]]" in output
    assert "data loaded" not in output
    assert "data loaded" in run(WHITEN, **options)


@pytest.mark.slow
@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_compile_says_so_on_a_terminal(tmp_path, terminal):
    impatient = f"""
import sys
from gpucluster.backend.simd import compiler

compiler.SILENT_SECONDS = 0
sys.stderr.isatty = lambda: {terminal}
"""
    first, second = (run(impatient + WHITEN, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first.count("compiling kernels") == terminal
    assert "compiling kernels" not in second


def scale_first(variant, buffer, task, arguments):
    (factor,), (values,) = task, arguments
    values[0] = values[0] * factor
    return Variable(0)


def test_a_kernel_refuses_what_is_not_an_array_or_number_and_keeps_no_reference():
    values = np.array([2.0, 5.0])
    kernel, references = compiled(scale_first, (), (1.5,), (values,)), sys.getrefcount(values)
    launch(kernel, (values,), (1.5,))
    for arguments, task in [((None,), (1.5,)), ((values,), ("1.5",))]:
        with pytest.raises(TypeError):
            launch(kernel, arguments, task)
    del arguments
    assert values.tolist() == [3, 5]
    assert sys.getrefcount(values) == references
