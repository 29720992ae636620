"""Let a process fork while another of its threads is fitting.

The child has only the thread that forked, so a lock that another held is never released. A first
fit holds three kinds: the compiler's, those of the modules it imports, and in Python 3.11 those of
cached properties. A fork waits for the first two, and the child renews the third.
"""

import concurrent.futures.thread  # noqa: F401 (its hooks and logging's must lock after ours waits)
import os
import sys
import threading
import time
from functools import cached_property
from importlib import _bootstrap

LONGEST_WAIT = 30.0  # seconds, since an import may itself be waiting for the fork

NO_FORK = threading.RLock()
"""Held by a thread while it uses the compiler."""


def _others_are_importing() -> bool:
    locks = [reference() for reference in list(getattr(_bootstrap, "_module_locks", {}).values())]
    return any(getattr(lock, "owner", None) not in (None, threading.get_ident()) for lock in locks)


def _before() -> None:
    NO_FORK.acquire()
    deadline = time.monotonic() + LONGEST_WAIT
    while _others_are_importing() and time.monotonic() < deadline:
        time.sleep(0.001)


def _in_child() -> None:
    NO_FORK.release()
    if sys.version_info >= (3, 12):
        return
    modules = [m for name, m in list(sys.modules.items()) if name.startswith("gpucluster.")]
    for kind in {v for module in modules for v in vars(module).values() if isinstance(v, type)}:
        for member in vars(kind).values():
            if isinstance(member, cached_property):
                vars(member)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_parent=NO_FORK.release, after_in_child=_in_child)
