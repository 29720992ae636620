"""Fit on a running Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpucluster.data import TableView
from gpucluster.tables.messages import Mistake, count, say

CONNECT_SECONDS = 10.0
CHUNK_BYTES = 1 << 26


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """Yield a client of the scheduler at `address`, or None if there is no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise Mistake("--scheduler needs Dask: pip install 'gpucluster[dask]'") from None
    if not address.strip():
        raise Mistake("--scheduler is empty. Give an address such as tcp://HOST:8786.")
    try:
        client = Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError, ImportError):
        raise Mistake(
            f"No Dask scheduler answers at {address}. Check the address, which looks like "
            "tcp://HOST:8786, or drop --scheduler to fit on this machine."
        ) from None
    with client:
        if not client.nthreads():
            raise Mistake(f"The Dask cluster at {address} has no workers. Start some first.")
        yield client


def distribute(client: Any, X: np.ndarray | TableView) -> Any:
    """Send rows to the workers a chunk at a time: they need not see this machine's files."""
    import dask.array

    workers = list(client.nthreads())
    size = max(1, min(CHUNK_BYTES // X[:1].nbytes, -(-len(X) // len(workers))))
    chunks = []
    for i, start in enumerate(range(0, len(X), size)):
        rows = np.array(X[start : start + size])
        sent = client.scatter(rows, workers=[workers[i % len(workers)]], hash=False)
        chunks.append(dask.array.from_delayed(sent, rows.shape, rows.dtype))
    say(f"Sent the rows to {count(len(workers), 'Dask worker')}.")
    return dask.array.concatenate(chunks)
