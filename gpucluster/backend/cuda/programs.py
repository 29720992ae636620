"""Find the CUDA sources, specialise them, and launch their kernels."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from gpucluster.backend.records import Array

WARP = 32
LONGEST_GRID_SIDE = 65_535  # along y and z
NULL = np.uint64(0)
"""A null pointer. CuPy checks no argument, so every scalar is passed as a sized NumPy one."""

_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
_C_TYPES = {"float32": "float", "float64": "double"}
_HALF_TYPES = {"float16": "Float16", "bfloat16": "BFloat16"}


def kernel_directory() -> Path:
    """Return where the sources are: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    for directory in (package / "kernels", package.parent / "kernels"):
        if (directory / "numbers.cuh").is_file():
            return directory
    raise FileNotFoundError(f"The CUDA sources are missing from {package}. Reinstall gpucluster.")


def read_source(name: str) -> str:
    """Return a source with its headers pasted in, since CuPy's cache does not look inside them."""
    pasted: set[str] = set()

    def paste(file: str) -> str:
        if file in pasted:
            return ""
        pasted.add(file)
        text = (kernel_directory() / file).read_text("utf-8").replace("#pragma once\n", "")
        return _INCLUDE.sub(lambda match: paste(match[1]), text)

    return paste(name)


@dataclass(frozen=True)
class Program:
    """A source file and the constants it is compiled with."""

    file: str
    constants: tuple[tuple[str, object], ...] = ()

    @classmethod
    def of(cls, file: str, dtype: DTypeLike, half: str | None = None, **constants: object) -> Self:
        """Specialise for rows that are computed in `dtype`, and may be stored in `half`."""
        constants |= {"HALF": _HALF_TYPES[half]} if half else {}
        return cls(file, (("REAL", _C_TYPES[np.dtype(dtype).name]), *constants.items()))

    @property
    def options(self) -> tuple[str, ...]:
        return ("--std=c++17", *(f"-D{name}={value}" for name, value in self.constants))

    def kernel(self, xp: Any, name: str) -> Any:
        """Return a kernel, to be called with grid, block and arguments on the current stream."""
        return _kernel(xp, self, name)


@cache
def _module(xp: Any, program: Program) -> Any:
    return xp.RawModule(code=read_source(program.file), options=program.options)


@cache
def _kernel(xp: Any, program: Program, name: str) -> Any:
    # A RawKernel loads itself once on each device that calls it.
    return _module(xp, program).get_function(name)


def dense(xp: Any, array: Array | None, dtype: DTypeLike) -> Array:
    """Return `array` as a kernel reads it, which is without regard to strides, or else NULL."""
    return NULL if array is None else xp.ascontiguousarray(array, dtype)


def address(array: Array | None) -> np.uint64:
    """Return a pointer for a kernel that does not take the array by its dtype, or else NULL."""
    return NULL if array is None else np.uint64(array.data.ptr)


def ceil_div(count: int, size: int) -> int:
    return -(-count // size)


def floor_power_of_two(count: int) -> int:
    return 1 << (max(count, 1).bit_length() - 1)
