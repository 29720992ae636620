"""Copies on a second stream. Each is checked against the events that should order it.

The link is as slow as it may be: no copy is done until the host has waited for it.
"""

from dataclasses import dataclass

import numpy as np

from tests.backend.cuda.standin.machine import machine


def alloc_pinned_memory(size):
    machine().traffic.pinned.append(size)
    return bytearray(size)


@dataclass(eq=False)
class Transfer:
    owner: int  # the id of the device memory that it writes
    source: np.ndarray
    sent: bytes | None  # what the source has to hold until the host knows that the copy is done

    def finish(self):
        if self.sent not in (None, self.source.tobytes()):
            raise RuntimeError("A pinned buffer was written while it was being copied.")
        self.sent = None


class Event:
    def __init__(self, *, disable_timing):
        self.time, self.transfers = 0, []

    def record(self, stream):
        self.time, self.transfers = machine().clock, list(stream.transfers)

    @property
    def done(self):
        return all(transfer.sent is None for transfer in self.transfers)

    def synchronize(self):
        for transfer in self.transfers:
            transfer.finish()
        _forget(self.transfers)


class CurrentStream:
    transfers = ()

    def wait_event(self, event):
        _forget(event.transfers)


def _forget(transfers):
    machine().transfers[:] = [one for one in machine().transfers if one not in transfers]


class Stream:
    def __init__(self, *, non_blocking):
        self.time, self.transfers = -1, []  # of the current stream, that it has waited for

    def wait_event(self, event):
        self.time = max(self.time, event.time)

    def copy(self, target, source):
        owner = id(target.base)
        if machine().last_uses.setdefault(owner, 0) > self.time:
            raise RuntimeError("A copy may overwrite what the current stream has yet to read.")
        for earlier in self.transfers:
            if earlier.owner == owner and earlier.sent is not None:
                raise RuntimeError("A pinned buffer was reused before its copy was done.")
        target[...] = source
        self.transfers.append(transfer := Transfer(owner, source, source.tobytes()))
        machine().transfers.append(transfer)
        machine().traffic.uploads.append(source.nbytes)
