"""NVRTC builds every kernel for every architecture, within its registers and shared memory."""

from itertools import cycle, product

import pytest

pytest.importorskip("cuda.bindings")

from benchmarks.kernels import (
    ARCHITECTURES,
    DTYPES,
    FORMATS,
    OTHER_PROGRAMS,
    SCATTERS,
    build,
    widths,
)
from gpucluster.backend.cuda import programs
from gpucluster.backend.cuda.layout import Layout
from tests.backend.cuda.emulator import KERNEL_NAME

STATIC_SHARED_BYTES = 48 * 1024


def builds():
    """Each source at its narrowest, a middle and its widest shape, for each architecture.

    Dtypes and scatters take turns; ``benchmarks/kernels.py --all`` builds the full product.
    """
    for name, scatters in SCATTERS.items():
        forms = list(product(scatters, FORMATS[:3]))
        for position in (0, 3, -1):
            turns = zip(range(max(len(forms), len(ARCHITECTURES))), cycle(forms))
            for turn, (scatter, (dtype, half)) in turns:
                layout = Layout(name, dtype, widths(scatter)[position], scatter, half)
                architecture = ARCHITECTURES[(turn + position) % len(ARCHITECTURES)]
                label = f"{name}-{scatter}-{half or dtype}-{layout.width}-{architecture}"
                yield pytest.param(layout.program, architecture, id=label)
    for (number, program), architecture in product(enumerate(OTHER_PROGRAMS), ARCHITECTURES):
        yield pytest.param(program, architecture, id=f"{program.file}-{number}-{architecture}")


@pytest.mark.slow
@pytest.mark.parametrize(("program", "architecture"), list(builds()))
def test_builds_without_spills(program, architecture):
    kernels = build(program, architecture)
    assert set(kernels) == set(KERNEL_NAME.findall(programs.read_source(program.file)))
    for name, usage in kernels.items():
        assert usage.registers > 0, name
        assert usage.local_bytes == 0, name
        assert usage.shared_bytes <= STATIC_SHARED_BYTES, name


def test_every_source_is_built():
    built = {case.values[0].file for case in builds()}
    assert built == {path.name for path in programs.kernel_directory().glob("*.cu")}


@pytest.mark.slow
def test_a_spill_is_seen(monkeypatch):
    cramped = programs.read_source("assign.cu").replace("== 4 ? 3 : 1;", "== 4 ? 3 : 16;")
    monkeypatch.setattr("benchmarks.kernels.read_source", lambda file: cramped)
    program = Layout("assign", DTYPES[1], 64, None).program
    assert build(program, "sm_80")["sums"].local_bytes > 0
