"""Recognise arrays and frames that live on a CUDA device, and view them as CuPy arrays."""

from typing import Any

import numpy as np

from gpucluster.backend.records import Array

INSTALL_ADVICE = (
    "Install the extra that matches the CUDA version `nvidia-smi` reports: "
    'pip install "gpucluster[cuda12]" or pip install "gpucluster[cuda13]".'
)

_DLPACK_CUDA_DEVICES = (2, 13)  # kDLCUDA and kDLCUDAManaged


def is_device_array(X: Any) -> bool:
    """Tell whether `X` lives on a CUDA device, without importing CuPy."""
    if _is_device_frame(X):
        return True
    # DLPack first: a tensor that needs gradients raises when asked for the array interface.
    if hasattr(type(X), "__dlpack_device__"):
        return not _is_sharded_on_host(X) and X.__dlpack_device__()[0] in _DLPACK_CUDA_DEVICES
    return hasattr(X, "__cuda_array_interface__")


def detached(X: Any) -> Any:
    """Return a PyTorch tensor without its gradients, which keep it from being read as an array."""
    return X.detach() if hasattr(type(X), "requires_grad") and X.requires_grad else X


def to_cupy(X: Any) -> Array:
    """Return device data as a CuPy array on the same device, never by way of the host.

    An array is viewed with the dtype and strides it has; the columns of a frame are gathered.
    """
    try:
        import cupy
    except ImportError as error:
        raise ImportError(f"Data on a CUDA device needs CuPy. {INSTALL_ADVICE}") from error

    if isinstance(X, cupy.ndarray):
        return X
    if _is_device_frame(X):
        return X.to_cupy()
    X = detached(X)
    if hasattr(type(X), "__dlpack_device__"):
        try:
            return cupy.from_dlpack(X)  # which orders the producer's work before the current stream
        except (ImportError, NotImplementedError, TypeError):
            if not str(getattr(X, "dtype", "")).endswith("bfloat16"):
                raise
        # CuPy has that dtype only with ml_dtypes. Widening it is exact.
        return cupy.from_dlpack(X.float() if hasattr(X, "float") else X.astype("float32"))
    return cupy.asarray(X)


def on_current_device(array: Array) -> Array:
    """Return a CuPy array on the current device, copied there if it is on another.

    The copy goes by way of the host, which orders it after the work on both devices' streams.
    """
    import cupy

    if array.device.id == cupy.cuda.runtime.getDevice():
        return array
    with array.device:
        values = array.get()
    return cupy.asarray(values)


def to_host(values: Any) -> np.ndarray:
    """Return any array as a NumPy array, copied from its device if it is on one."""
    return to_cupy(values).get() if is_device_array(values) else np.asarray(detached(values))


def _is_sharded_on_host(X: Any) -> bool:
    """Tell whether `X` is a JAX array spread over CPUs, and refuse one on several others."""
    devices = X.devices() if hasattr(type(X), "devices") else ()
    if len(devices) > 1 and any(device.platform != "cpu" for device in devices):
        raise ValueError(
            f"The array is sharded over {len(devices)} devices, but a fit uses one. Gather it with "
            "jax.device_put(X, jax.devices()[0]), or use Dask with a worker for each device."
        )
    return len(devices) > 1


def _is_device_frame(X: Any) -> bool:
    return hasattr(type(X), "to_cupy")
