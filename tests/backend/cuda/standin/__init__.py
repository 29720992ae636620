"""A strict stand-in for the ``cupy`` module, so that the GPU host code runs without a GPU.

    with simulated_gpu() as gpu:
        traffic = gpu.record()
        KMeans(backend="cupy").fit(X)

Arrays live in host memory but refuse to mix with NumPy's, kernels run in the emulator, and only
what the installed CuPy offers is there. It refuses some things that CuPy allows: those that hide
a transfer, or whose result can differ between runs.
"""

import sys
from contextlib import contextmanager
from types import ModuleType, SimpleNamespace

from tests.backend.cuda.standin import cublas, streams
from tests.backend.cuda.standin.arrays import ndarray, operand
from tests.backend.cuda.standin.functions import array_functions, linalg_functions, real_cupy
from tests.backend.cuda.standin.machine import Device, Machine, installed, machine

TOTAL_BYTES = 80 << 30


@contextmanager
def simulated_gpu(**settings):
    """Make ``import cupy`` give a new stand-in, and yield its `Machine`, made with `settings`."""
    outer = sys.modules["cupy"]
    installed.append(Machine(**settings))
    sys.modules["cupy"] = _module()
    try:
        yield machine()
    finally:
        sys.modules["cupy"] = outer
        installed.pop()


class RawModule:
    def __init__(self, *, code, options=()):
        if not isinstance(options, tuple) or "#include" in code:
            raise TypeError("Options must be a tuple, and CuPy's cache ignores included files.")
        self._code, self._options = code, options

    def get_function(self, name):
        def launch(grid, block, args):
            if not all(isinstance(part, tuple) for part in (grid, block, args)):
                raise TypeError("The grid, the block and the arguments must be tuples.")
            machine().traffic.kernels.append(name)
            machine().traffic.launches += 1
            arguments = [operand(argument) for argument in args]
            machine().emulator.launch(self._code, self._options, name, grid, block, arguments)

        return launch


class MemoryPool:
    def free_bytes(self):
        return machine().pool_free_bytes

    def used_bytes(self):
        return 0

    def get_limit(self):
        return machine().pool_limit


def _device_properties(device):
    name, count = b"a simulated device", machine().n_multiprocessors
    return {"name": name, "major": 8, "minor": 0, "multiProcessorCount": count}


def _module():
    module = ModuleType("cupy")
    runtime = SimpleNamespace(
        getDevice=lambda: machine().device,
        getDeviceProperties=_device_properties,
        memGetInfo=lambda: (machine().free_bytes, TOTAL_BYTES),
    )
    vars(module).update(
        array_functions(),
        __version__=real_cupy.__version__,
        ndarray=ndarray,
        RawModule=RawModule,
        get_default_memory_pool=MemoryPool,
        linalg=SimpleNamespace(**linalg_functions()),
        cuda=SimpleNamespace(
            Device=Device,
            alloc=lambda size: machine().reserve(size),
            alloc_pinned_memory=streams.alloc_pinned_memory,
            Event=streams.Event,
            Stream=streams.Stream,
            get_current_stream=streams.CurrentStream,
            runtime=runtime,
            cublas=cublas,
            get_cublas_handle=cublas.handle,
        ),
    )
    return module
