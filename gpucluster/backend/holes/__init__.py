"""The passes over rows with holes: cells that are missing, and hold NaN."""

from gpucluster.backend.holes.tensor import HoledPasses
from gpucluster.backend.interface import Backend

__all__ = ["HoledPasses", "holed_passes"]


def holed_passes(backend: Backend) -> HoledPasses:
    """Return the backend's passes for a block with holes."""
    if backend.name != "numba":
        return HoledPasses(backend)
    from gpucluster.backend.simd.holes.passes import CompiledHoledPasses

    return CompiledHoledPasses(backend, getattr(backend, "n_threads", None))
