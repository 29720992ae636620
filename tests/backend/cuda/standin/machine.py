"""The simulated machine: its devices, and a record of the work they were given."""

import threading
from dataclasses import dataclass, field

from tests.backend.cuda.emulator import Emulator


@dataclass
class Traffic:
    """What costs time on a real device, however little arithmetic there is."""

    kernels: list[str] = field(default_factory=list)  # the package's own, by name
    launches: int = 0  # those, and every array operation that is not a view
    operations: set[tuple] = field(default_factory=set)  # distinct ones: CuPy compiles each
    uploads: list[int] = field(default_factory=list)  # bytes
    downloads: list[int] = field(default_factory=list)  # bytes
    products: list[tuple] = field(default_factory=list)  # (m, n, k, the dtype of the factors)
    syncs: int = 0  # waits for all the work on the current stream
    pinned: list[int] = field(default_factory=list)  # bytes of each buffer
    largest_array: int = 0  # bytes

    @property
    def counts(self):
        return self.launches, len(self.uploads), len(self.downloads), self.syncs


class OutOfMemoryError(MemoryError):
    pass


@dataclass
class Machine:
    emulator: Emulator = field(default_factory=Emulator)
    n_multiprocessors: int = 1
    free_bytes: int = 8 << 30
    """What the driver reports."""
    largest_allocation: int = 8 << 30
    """What it grants, which is less when memory is fragmented or another process takes some."""
    pool_limit: int = 0
    pool_free_bytes: int = 0
    """What CuPy's pool holds for reuse."""
    foreign_free_bytes: int = 0
    """What an allocator that has taken the pool's place holds for reuse."""
    traffic: Traffic = field(default_factory=Traffic)
    transfers: list = field(default_factory=list)
    """The copies on other streams that the current one has not waited for."""
    last_uses: dict = field(default_factory=dict)
    """For the memory that such copies write, by its id: the time of its last use."""
    clock: int = 0
    _thread: threading.local = field(default_factory=threading.local)

    @property
    def device(self):
        """The number of this thread's current device."""
        return getattr(self._thread, "device", 0)

    @device.setter
    def device(self, number):
        self._thread.device = number

    def record(self):
        """Start a new record of traffic, and return it."""
        self.traffic = Traffic()
        return self.traffic

    def use(self, host):
        """Note that the current stream works on this array."""
        owner = id(host if host.base is None else host.base)
        if any(transfer.owner == owner for transfer in self.transfers):
            raise RuntimeError("An array is used before its copy has been waited for.")
        if owner in self.last_uses:
            self.clock += 1
            self.last_uses[owner] = self.clock

    def reserve(self, n_bytes):
        """Stand in for raw memory, which is granted only as far as any is free."""
        free = self.free_bytes + self.pool_free_bytes + self.foreign_free_bytes
        if n_bytes > min(free, self.pool_limit or free):
            raise OutOfMemoryError(f"Out of memory allocating {n_bytes:,} bytes")

    def allocate(self, n_bytes):
        if n_bytes > self.largest_allocation:
            raise OutOfMemoryError(f"Out of memory allocating {n_bytes:,} bytes")
        self.traffic.largest_array = max(self.traffic.largest_array, n_bytes)


installed = []
"""The machines of the stand-ins now in use, innermost last."""


def machine():
    return installed[-1]


class Device:
    def __init__(self, device=None):
        self.id = machine().device if device is None else int(device)
        self._outer = []

    def __enter__(self):
        self._outer.append(machine().device)
        machine().device = self.id
        return self

    def __exit__(self, *exception):
        machine().device = self._outer.pop()

    def synchronize(self):
        machine().traffic.syncs += 1
