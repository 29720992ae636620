"""Neither an install nor a run of the tests can pass for a check of a GPU that it is not."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]


def packages(*extras):
    for requirement in (each for extra in extras for each in EXTRAS[extra]):
        name, inner = re.match(r"([\w-]+)(?:\[(.*?)\])?", requirement).groups()
        yield from packages(*inner.split(",")) if name == "gpucluster" else [name]


@pytest.mark.parametrize("version", ["12", "13"])
def test_a_cuda_extra_brings_the_only_cupy_and_cuda(version):
    others = EXTRAS.keys() - {"cuda12", "cuda13", "emulator"}
    assert "test" in others
    found = [name for name in packages(f"cuda{version}", *others) if "cuda" in name]
    assert found == [f"cupy-cuda{version}x"]


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["-n", "1"]], ids=["serial", "parallel"])
def test_the_device_tests_fail_without_a_device(options):
    arguments = "-m", "gpu", "tests/backend/cuda/test_sparse.py", *options
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *arguments],
        cwd=ROOT,
        env=os.environ | {"CUDA_VISIBLE_DEVICES": ""},
        capture_output=True,
        text=True,
    )
    assert done.returncode in (pytest.ExitCode.TESTS_FAILED, pytest.ExitCode.INTERRUPTED)
    assert "Only tests that need a GPU were selected, but " in done.stdout
