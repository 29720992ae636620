"""Run CUDA sources on the CPU, unchanged: g++ builds them against `shim.h`.

Builds are kept in `__pycache__` under a hash of all that went into them.
"""

import ctypes
import hashlib
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal

import numpy as np

HERE = Path(__file__).parent
BUILDS = HERE / "__pycache__" / "builds"
AVAILABLE = sys.platform == "linux" and shutil.which("g++") is not None

FLAGS = ("-std=c++17", "-fPIC", "-march=native", "-fno-strict-aliasing", "-fcf-protection=none")
KERNEL_FLAGS = ("-fvisibility=hidden", "-fno-gnu-unique", "-fno-exceptions", "-ffp-contract=off")
CHECK_FLAGS = {
    None: ("-O2",),
    "races": ("-O1", "-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0"),
    "memory": ("-Og", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"),
}
KERNEL_NAME = re.compile(r"__global__ void (?:__launch_bounds__\(.*?\) )?(\w+)\(")


class KernelFault(RuntimeError):
    """A kernel did something whose outcome CUDA leaves undefined."""


@dataclass(frozen=True)
class Emulator:
    """How kernels are built and run."""

    order: int = 0
    """Of blocks, warps and lanes: 0 is forward, 1 backward, and any other seeds a shuffle."""
    check: Literal["races", "memory"] | None = None
    """``"memory"`` needs a process started with `sanitizer_environment`, and aborts it."""
    edit: tuple[str, str] | None = None
    """Text to replace in every source that has it: a planted bug."""
    last_block: bool = False
    """Run the grid's last block alone, to reach far into arrays that are too large to cover."""

    def launch(self, code, options, name, grid, block, arguments):
        """Run a kernel on contiguous NumPy arrays and NumPy scalars; a uint64 is an address."""
        grid = (*grid, 1, 1)[:3]
        if min(grid) < 1 or grid[0] >= 2**31 or max(grid[1:]) > 65_535:
            raise KernelFault(f"{name} cannot be launched on a grid of {grid}")
        if len(block) != 1 or block[0] % 32 or not 0 < block[0] <= 1024:
            raise KernelFault(f"a block must be a line of 1 to 32 whole warps, not {block}")

        edited = code.replace(*self.edit) if self.edit else code
        library = _kernel_library(edited, options, self.check)
        values = _argument_values(name, _signature(library, name), arguments)
        # AddressSanitizer keeps records of its own among the shared variables.
        shared = (0, 0) if self.check == "memory" else _shared_memory(library)
        request = _Launch(
            ctypes.cast(getattr(library, f"call_{name}"), ctypes.c_void_p),
            (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values)),
            grid,
            block[0],
            self.order,
            self.last_block,
            *shared,
        )
        if fault := _scheduler().run_kernel(ctypes.byref(request)):
            raise KernelFault(f"{name}: {fault.decode()}")


def sanitizer_environment():
    """Return the variables with which a Python process can load sanitized builds."""
    libraries = [
        _gxx(f"-print-file-name={name}").strip() for name in ("libasan.so", "libstdc++.so")
    ]
    options = "detect_leaks=0:detect_stack_use_after_return=0:symbolize=0"
    return {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": options}


def watch(array):
    """Start to count the bytes of `array` that kernels read, under ``check="races"``."""
    counter = _Watch.in_dll(_scheduler(), "watch")
    counter.begin, counter.end, counter.bytes_read = *np.lib.array_utils.byte_bounds(array), 0
    return counter


class _Watch(ctypes.Structure):
    _fields_ = [(name, ctypes.c_uint64) for name in ("begin", "end", "bytes_read")]


class _Launch(ctypes.Structure):
    _fields_ = [
        ("kernel", ctypes.c_void_p),
        ("arguments", ctypes.POINTER(ctypes.c_void_p)),
        ("grid", ctypes.c_uint * 3),
        ("n_threads", ctypes.c_uint),
        ("order", ctypes.c_uint),
        ("last_block", ctypes.c_bool),
        ("shared_begin", ctypes.c_void_p),
        ("shared_end", ctypes.c_void_p),
    ]


def _argument_values(name, signature, arguments):
    """Check what CuPy does not, the number and types of the arguments, and return their bytes."""
    if len(arguments) != len(signature):
        raise TypeError(f"{name} takes {len(signature)} arguments, not {len(arguments)}")
    values = []
    for position, (argument, (is_pointer, dtype)) in enumerate(
        zip(arguments, signature, strict=True)
    ):
        if is_pointer and isinstance(argument, np.ndarray):
            if argument.dtype != dtype or not argument.flags.c_contiguous:
                raise TypeError(f"argument {position} of {name} must be contiguous {dtype}")
            argument = np.uint64(argument.__array_interface__["data"][0])
        expected = np.dtype(np.uint64) if is_pointer else dtype
        if not isinstance(argument, np.generic) or argument.dtype != expected:
            raise TypeError(f"argument {position} of {name} must be {expected}, not {argument!r}")
        values.append(ctypes.create_string_buffer(argument.tobytes(), 8))
    return values


@cache
def _signature(library, name):
    describe = getattr(library, f"signature_{name}")
    describe.restype = ctypes.c_char_p
    codes = describe()
    pairs = zip(codes[::2], codes[1::2], strict=True)
    return [(kind >= 128, np.dtype(f"{chr(kind % 128)}{size}")) for kind, size in pairs]


@cache
def _shared_memory(library):
    library.shared_begin.restype = library.shared_end.restype = ctypes.c_void_p
    return library.shared_begin(), library.shared_end()


@cache
def _scheduler():
    source = (HERE / "scheduler.cpp").read_text()
    # PyDLL keeps the interpreter lock, so that one kernel runs at a time.
    library = ctypes.PyDLL(_build(source, ("-O2",), ()), ctypes.RTLD_GLOBAL)
    library.run_kernel.restype = ctypes.c_char_p
    return library


@cache
def _kernel_library(code, options, check):
    _scheduler()
    exports = "".join(f"EXPORT_KERNEL({name})\n" for name in KERNEL_NAME.findall(code))
    # AddressSanitizer guards the static variables of templates only if they have no linkage.
    source = f'#include "shim.h"\nnamespace {{\n{code}\n}}\n{exports}'
    flags = (*KERNEL_FLAGS, *CHECK_FLAGS[check], *(o for o in options if o.startswith("-D")))
    link_flags = ("-nostartfiles", *(CHECK_FLAGS[check] if check == "memory" else ()))
    return ctypes.PyDLL(_build(source, flags, link_flags))


def _build(source, flags, link_flags):
    key = hashlib.sha256(repr((source, flags, link_flags, _toolchain())).encode()).hexdigest()
    library = BUILDS / f"{key[:24]}.so"
    if not library.exists():
        BUILDS.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=BUILDS) as scratch:
            compiled, linked = Path(scratch, "build.o"), Path(scratch, "build.so")
            _gxx(*FLAGS, *flags, f"-I{HERE}", "-c", "-xc++", "-", "-o", compiled, source=source)
            _gxx("-shared", *link_flags, compiled, "-o", linked)
            linked.replace(library)  # atomic, so test processes may build side by side
    return str(library)


@cache
def _toolchain():
    """Return the headers, and the macros that name the compiler and this processor's features."""
    headers = [path.read_text() for path in sorted(HERE.glob("*.h"))]
    return headers, sorted(_gxx(*FLAGS, "-dM", "-E", "-xc++", "-").splitlines())


def _gxx(*arguments, source=""):
    done = subprocess.run(["g++", *arguments], input=source, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"g++ failed:\n{done.stderr}")
    return done.stdout
