"""Turn a ``backend=`` value, and the size of a job, into a backend."""

import os
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpucluster.backend.cuda import CudaBackend
from gpucluster.backend.cuda.blas import dot_products
from gpucluster.backend.device_input import INSTALL_ADVICE, is_device_array, to_cupy
from gpucluster.backend.interface import Backend
from gpucluster.backend.tensor import TensorBackend

BACKEND_NAMES = ("auto", "cupy", "cpu", "numba", "numpy")
ALIASES = {"numba": "cpu"}
VARIABLE = "GPUCLUSTER_BACKEND"


class Size(NamedTuple):
    """The size of a job. A row counts as four values more than it has, for its bookkeeping."""

    values: float
    """In the table, and so in each pass."""
    work: float
    """The values, times the clusters that each row is expected to meet in the whole job."""


COMPILED = Size(values=4_000, work=1e6)
"""Up to either, NumPy is sooner done than a compiler: it takes some 5 ns for a unit of work, so
seconds for a search of 500 rows by 4 columns, and 5 ms for any other job below this."""
ON_DEVICE = Size(values=100_000, work=2e9)
"""Up to either, a device cannot gain: a pass is no longer on the CPU than a few launches and a
wait, or the whole job no longer than the start of CUDA."""


def backend_for_size(n_rows: int, n_features: int, visits: float) -> str:
    """Return the backend that suits a job in which each row meets `visits` clusters."""
    values = n_rows * (n_features + 4)
    for name, least in (("cupy", ON_DEVICE), ("cpu", COMPILED)):
        if values > least.values and values * visits > least.work:
            return name
    return "numpy"


def chooses_by_size(name: str, X: Any) -> bool:
    """Tell whether nothing else has decided: not `name`, the variable, or where X is."""
    return (
        name == "auto" and os.environ.get(VARIABLE, "") in ("", "auto") and not is_device_array(X)
    )


@dataclass(frozen=True)
class GpuFault:
    """Why the ``cupy`` backend cannot run."""

    cause: str
    installed: bool  # whether CuPy is there at all

    def __str__(self) -> str:
        driver = "Check that `nvidia-smi` lists a device. " if self.installed else ""
        return f"{self.cause}. {driver}{INSTALL_ADVICE}"


def select_backend(name: str, X: Any = None, *, gpu_required: bool = True) -> Backend:
    """Return the backend that `name` means for the input `X`.

    Device input runs on the device that holds it. Without `gpu_required`, `name` gives way to
    where the rows are and to what the machine has: that is how a fitted model predicts anywhere.
    """
    asked = f"backend={name!r}"
    if name == "auto" and os.environ.get(VARIABLE):
        name = os.environ[VARIABLE]
        asked = f"{VARIABLE}={name}"
    if name not in BACKEND_NAMES:
        raise ValueError(f"Unknown {asked}. Choose one of {', '.join(BACKEND_NAMES)}.")
    name = ALIASES.get(name, name)

    if is_device_array(X):
        if name in ("cpu", "numpy") and gpu_required:
            raise ValueError(
                f"X is on a CUDA device, but {asked} computes on the CPU. "
                'Use backend="cupy", or copy X to the host first.'
            )
        device = to_cupy(X).device.id
        if fault := gpu_fault(device):
            raise RuntimeError(f"X is on CUDA device {device}, which cannot be used: {fault}")
        return CudaBackend(device)

    if name == "numpy":
        return TensorBackend()
    if name != "cpu":
        fault = gpu_fault()
        if fault is None:
            return CudaBackend()
        if name == "cupy" and gpu_required:
            raise RuntimeError(f"{asked} needs a working GPU, but {fault}")
        if fault.installed:
            _warn_once(fault)
    from gpucluster.backend.simd import SimdBackend

    return SimdBackend()


def gpu_fault(device: int | None = None) -> GpuFault | None:
    """Return what keeps a device, by default the current one, from working, if anything does."""
    try:
        import cupy
    except Exception as error:  # a half-installed CuPy raises more than ImportError
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return GpuFault("CuPy is not installed", installed=False)
        return GpuFault(f"CuPy fails to import ({_gist(error)})", installed=True)
    return _trial_fault(cupy, device)


@cache
def _trial_fault(xp: Any, device: int | None) -> GpuFault | None:
    """Compile, launch and multiply: the driver, NVRTC and cuBLAS load late and fail separately."""
    backend, covariance = CudaBackend(device), np.array([[4.0, 2.0], [2.0, 5.0]])
    try:
        with backend.activate():
            whitener = backend.whiten(xp.asarray(covariance), xp.asarray(np.full(2, 1e-9)))
            product = xp.empty((2, 2), np.float64)
            dot_products(xp, whitener, whitener, product)
            inverse = backend.download(product)
    except Exception as error:  # each of those libraries has errors of its own
        return GpuFault(f"a trial launch failed ({_gist(error)})", installed=True)
    if not np.allclose(inverse @ covariance, np.eye(2)):
        return GpuFault("a trial launch gave a wrong result", installed=True)
    return None


@cache
def _warn_once(fault: GpuFault) -> None:
    warnings.warn(
        f"CuPy is installed, but gpucluster is using the CPU: {fault} "
        f"To choose the CPU without this warning, set {VARIABLE}=cpu.",
        RuntimeWarning,
        stacklevel=3,
    )


def _gist(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"
