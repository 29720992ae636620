"""What each CUDA kernel needs, as NVRTC reports it. No GPU is used, and nothing is timed.

python benchmarks/kernels.py [--arch sm_80]   print the registers and shared memory of each
python benchmarks/kernels.py --all            build every width for every architecture (slow)
"""

import argparse
import re
import sys
from dataclasses import dataclass

import numpy as np
from cuda.bindings import nvrtc

from gpucluster.backend.cuda.columns import COLUMNS
from gpucluster.backend.cuda.layout import Layout, choose_route
from gpucluster.backend.cuda.neighbours import neighbours_program
from gpucluster.backend.cuda.programs import read_source
from gpucluster.backend.cuda.seeding import seeding_program
from gpucluster.backend.cuda.sparse import sparse_program
from gpucluster.backend.cuda.updates import UPDATES
from gpucluster.backend.cuda.wide import products_program

ARCHITECTURES = ("sm_75", "sm_80", "sm_90", "sm_100", "sm_120")
DTYPES = (np.dtype("float32"), np.dtype("float64"))
HALVES = ("float16", "bfloat16")
FORMATS = (*((dtype, None) for dtype in DTYPES), *((DTYPES[0], half) for half in HALVES))
SCATTERS = {
    "assign": (None, "diagonal", "full"),
    "gaussian": ("diagonal", "full"),
    "fuzzy": (None,),
}
OTHER_PROGRAMS = (
    COLUMNS,
    UPDATES,
    *map(products_program, DTYPES),
    *(products_program(DTYPES[0], half) for half in HALVES),
    *map(neighbours_program, DTYPES),
    *map(seeding_program, DTYPES),
    *map(sparse_program, DTYPES),
)
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")  # it adds these to ours
N_CLUSTERS = 10


@dataclass(frozen=True)
class Usage:
    registers: int
    shared_bytes: int
    local_bytes: int  # spilled registers, and arrays that did not fit in them


def build(program, architecture):
    """Compile a program as CuPy would, and return each kernel's `Usage`. A warning is an error."""
    options = (*program.options, *CUPY_OPTIONS, f"-arch={architecture}", "--ptxas-options=-v")
    _, handle = nvrtc.nvrtcCreateProgram(
        read_source(program.file).encode(), b"kernel.cu", 0, [], []
    )
    (failed,) = nvrtc.nvrtcCompileProgram(handle, len(options), [o.encode() for o in options])
    buffer = bytes(nvrtc.nvrtcGetProgramLogSize(handle)[1])
    nvrtc.nvrtcGetProgramLog(handle, buffer)
    nvrtc.nvrtcDestroyProgram(handle)
    log = buffer.decode().rstrip("\0")
    if failed or "warning" in log:
        raise RuntimeError(f"{program} for {architecture}:\n{log}")

    def largest(pattern, report):
        return max(map(int, re.findall(pattern, report)), default=0)

    return {
        report.split("'")[0]: Usage(
            largest(r"Used (\d+) registers", report),
            largest(r"(\d+) bytes smem", report),
            largest(r"(\d+) bytes (?:stack frame|spill)", report),
        )
        for report in log.split("Compiling entry function '")[1:]
    }


def widths(scatter):
    """Return every width that the fused kernels are built for."""
    fused = (d for d in range(1, 1000) if choose_route(d, 1, scatter) == "fused")
    return sorted({Layout("assign", DTYPES[0], d, scatter).width for d in fused})


def flops(layout, n_clusters):
    """Count what `sums` adds and multiplies for a row and a model, over the features alone."""
    width, span = layout.width, min(layout.width, 4)
    spans = width // span
    if layout.triangular:
        score = 3 * width + width * (width + 1)
    else:
        score = (4 if layout.name == "gaussian" else 3) * width
    if layout.scatter == "full":
        moments = spans * (spans + 1) // 2 * (4 * span + 2 * span * span)
    else:
        moments = (5 if layout.scatter else 3) * width
    return n_clusters * score + (1 if layout.name == "assign" else n_clusters) * moments


def print_table(header, lines):
    for cells in (header, ["---"] * len(header), *lines):
        print("|", " | ".join(map(str, cells)), "|")
    print()


def fused_line(name, scatter, d, architecture):
    layouts = [Layout(name, dtype, d, scatter) for dtype in DTYPES]
    builds = [build(layout.program, architecture) for layout in layouts]
    return [
        f"{name}, {scatter}" if scatter else name,
        d,
        *(
            " / ".join(str(usage[kernel].registers) for usage in builds)
            for kernel in ("sums", "rows")
        ),
        *(
            " / ".join(f"{usage[kernel].shared_bytes / 1024:.0f}" for usage in builds)
            for kernel in ("sums", "rows")
        ),
        f"{flops(layouts[0], N_CLUSTERS):,}",
        " / ".join(str(d * dtype.itemsize) for dtype in DTYPES),
    ]


def report(architecture):
    version = ".".join(map(str, nvrtc.nvrtcVersion()[1:]))
    print(f"NVRTC {version}, {architecture}, k={N_CLUSTERS}. Pairs are float32 / float64.\n")
    header = ["pass", "d", "`sums` registers", "`rows` registers", "`sums` KB", "`rows` KB"]
    print_table(
        [*header, "flops per row and model", "bytes per row"],
        [
            fused_line(name, scatter, d, architecture)
            for name, scatters in SCATTERS.items()
            for scatter in scatters
            for d in (2, 8, widths(scatter)[-1])
        ],
    )
    others = {}
    for program in *(Layout("assign", t, 8, "full").program for t in DTYPES), *OTHER_PROGRAMS:
        for kernel, usage in build(program, architecture).items():
            others.setdefault(kernel, []).append(usage)
    print_table(
        ["kernel", "registers", "shared bytes"],
        [
            [f"`{kernel}`", " / ".join(str(each.registers) for each in of), of[-1].shared_bytes]
            for kernel, of in sorted(others.items())
            if kernel not in ("sums", "rows")
        ],
    )


def build_all():
    """Return the exit status: 1 if any kernel keeps anything in local memory."""
    programs = [*OTHER_PROGRAMS] + [
        Layout(name, dtype, width, scatter, half).program
        for name, scatters in SCATTERS.items()
        for scatter in scatters
        for width in widths(scatter)
        for dtype, half in FORMATS
    ]
    n_spilling = 0
    for program in programs:
        for architecture in ARCHITECTURES:
            for kernel, usage in build(program, architecture).items():
                if usage.local_bytes:
                    n_spilling += 1
                    print(architecture, program.file, kernel, usage, *program.options, flush=True)
    print(f"{len(programs)} programs, {len(ARCHITECTURES)} architectures: {n_spilling} spill.")
    return int(n_spilling > 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--arch", default="sm_80", help="the architecture of the tables")
    parser.add_argument("--all", action="store_true", help="look for spills in every build")
    arguments = parser.parse_args()
    sys.exit(build_all() if arguments.all else report(arguments.arch))
