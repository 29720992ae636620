"""Turn staged kernels into functions: from memory, from disk, or by compiling them."""

import hashlib
import inspect
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import TypeAlias

import numpy as np
from tqdm import tqdm

from gpucluster.backend.simd import machine, store
from gpucluster.backend.simd.entry import StagedArray, kernel_module, signature_of
from gpucluster.backend.simd.machine import processor
from gpucluster.backend.simd.staging import Value
from gpucluster.forking import NO_FORK

__all__ = ["StagedArray", "compiled", "launch", "processor"]

Writer: TypeAlias = Callable[..., Value]
KEPT_SCRATCH_BYTES = 8 << 20
"""A thread keeps scratch up to this size between launches."""
SILENT_SECONDS = 1.0
"""A process that compiles for longer than this, in all, says so on a terminal."""

_KERNELS: dict[tuple[Writer, tuple], Callable[..., int]] = {}
# All of the backend, whose constants kernels take. Read on import, in case the files then change.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
_PIPELINE = Path(machine.__file__).read_bytes()


class _ThreadScratch(threading.local):
    buffer = np.empty(0, np.uint8)


class _Compiling:
    """The word to a user who is kept waiting."""

    def __init__(self) -> None:
        self._seconds, self._announced = 0.0, False

    @contextmanager
    def timed(self) -> Iterator[None]:
        start = time.monotonic()
        timer = threading.Timer(SILENT_SECONDS - self._seconds, self._announce)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            self._seconds += time.monotonic() - start

    def _announce(self) -> None:
        if not self._announced and sys.stderr and sys.stderr.isatty():
            self._announced = True
            tqdm.write("gpucluster: compiling kernels, which later runs will reuse", sys.stderr)


_scratch, _compiling = _ThreadScratch(), _Compiling()


@cache
def _source_of(write: Writer) -> bytes:
    return Path(inspect.getfile(write)).read_bytes()


def _key(content: bytes) -> str:
    return hashlib.sha256(machine.identity().encode() + content).hexdigest()[:32]


def _build(write: Writer, variant: tuple, task: tuple, arguments: tuple) -> Callable[..., int]:
    """Look for a kernel by its sources, which is quick, and then by the LLVM text they stage.

    So a change to the sources compiles only the kernels that it alters.
    """
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        raise RuntimeError(
            'The "cpu" backend has only compiled kernels. Unset NUMBA_DISABLE_JIT, or use '
            'backend="numpy".'
        )
    inputs = _scratch.buffer, task, arguments
    request = write.__module__, write.__qualname__, variant, signature_of(inputs), processor()
    by_source = _key(_SOURCES + _source_of(write) + repr(request).encode())
    if not (code := store.fetch(by_source)):
        with _compiling.timed():
            text = str(kernel_module(partial(write, variant), inputs))
            by_text = _key(_PIPELINE + text.encode())
            if not (code := store.fetch(by_text)):
                code = machine.object_code(text)
                store.keep(by_text, code)
        store.keep(by_source, code)
    return machine.load(code)


def compiled(write: Writer, variant: tuple, task: tuple, arguments: tuple) -> Callable[..., int]:
    """Return the kernel that ``write(variant, buffer, task, arguments)`` stages, for `launch`.

    `variant` holds all that is fixed at compile time. `task` and `arguments` are named tuples
    whose dtypes and ranks every launch must share: they are not checked again.
    """
    key = write, variant
    if key not in _KERNELS:
        with NO_FORK:
            _KERNELS[key] = _KERNELS.get(key) or _build(write, variant, task, arguments)
    return _KERNELS[key]


def launch(kernel: Callable[..., int], arguments: tuple, task: tuple) -> None:
    """Run a kernel without the GIL, with as much scratch as it asks for.

    A kernel returns the bytes it needs, and does nothing else if its buffer is smaller.
    """
    needed = kernel((_scratch.buffer, task, arguments))
    if needed > len(_scratch.buffer):
        buffer = np.empty(needed, np.uint8)
        kernel((buffer, task, arguments))
        if needed <= KEPT_SCRATCH_BYTES:
            _scratch.buffer = buffer
