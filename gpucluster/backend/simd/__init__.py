"""The ``cpu`` backend: each pass as one fused SIMD kernel, run on a thread pool."""

from gpucluster.backend.simd.backend import SimdBackend

__all__ = ["SimdBackend"]
