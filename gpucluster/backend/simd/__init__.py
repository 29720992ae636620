"""The ``numba`` backend: each pass as one fused SIMD kernel, run on a thread pool."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpucluster.backend.simd.backend import SimdBackend

__all__ = ["SimdBackend"]


def __getattr__(name: str) -> Any:
    """Import the backend on first use, so that `threads` can be had without loading LLVM."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from gpucluster.backend.simd.backend import SimdBackend

    return SimdBackend
