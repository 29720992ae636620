"""The processor that kernels are compiled for, and the steps from LLVM text to a function."""

import ctypes
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import llvmlite
from llvmlite import binding

from gpucluster.backend.simd.entry import PYTHON_FUNCTIONS
from gpucluster.forking import NO_FORK


@dataclass(frozen=True)
class Processor:
    """The instruction set that kernels are blocked for."""

    name: str
    vector_bytes: int
    registers: int


def describe(triple: str, features: str) -> Processor:
    """Read the vector registers from an LLVM target triple and feature list."""
    if triple.startswith(("aarch64", "arm64")):
        return Processor("NEON", 16, 32)
    for feature, known in {
        "+avx512f": Processor("AVX-512", 64, 32),
        "+avx2": Processor("AVX2", 32, 16),
        "+avx": Processor("AVX", 32, 16),
    }.items():
        if feature in features.split(","):
            return known
    return Processor("128-bit vectors", 16, 16)


@cache
def _name_and_features() -> tuple[str, str]:
    """Return this processor's, unless numba's variables name another."""
    name, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        try:
            found = {} if name == "generic" else binding.get_host_cpu_features()
        except RuntimeError:  # LLVM cannot tell on this system
            found = {}
        banned = ("avx",) if os.environ.get("NUMBA_ENABLE_AVX") == "0" else ()
        features = ",".join(
            ("+" if present and not feature.startswith(banned) else "-") + feature
            for feature, present in sorted(found.items())
        )
    return name or binding.get_host_cpu_name(), features


@cache
def processor() -> Processor:
    with NO_FORK:
        return describe(binding.get_process_triple(), _name_and_features()[1])


@cache
def identity() -> str:
    """Return all that machine code depends on, beside its LLVM text and this file."""
    return f"{llvmlite.__version__} {binding.get_process_triple()} {_name_and_features()}"


def _target_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    name, features = _name_and_features()
    reloc = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(
        name, features, opt=2, reloc=reloc, codemodel="jitdefault", jit=True
    )


def object_code(text: str) -> bytes:
    """Optimise a module, and compile it."""
    machine, module = _target_machine(), binding.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = binding.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = False
    builder = binding.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


def load(code: bytes) -> Callable[..., int]:
    """Link object code into this process, and return its function ``kernel``."""
    for name in PYTHON_FUNCTIONS:
        address = ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p)
        binding.add_symbol(name, address.value)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    entry = engine.get_function_address("kernel")
    engine.detach()  # never freed: a thread may be inside the kernel as the process ends
    return ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.py_object)(entry)
