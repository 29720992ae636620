"""The way of the rows in ``gpucluster doctor``: streaming and sampling, checked and timed."""

import timeit
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucluster.backend import Backend, select_backend
from gpucluster.backend.lottery import Odds, candidates
from gpucluster.backend.records import Centres
from gpucluster.data.local import StreamedRows

N_ROWS, N_CHUNKS, WIDTHS = 600, 5, (7, 70)
FED_FEATURES, FED_CHUNKS, N_TIMINGS = 256, 8, 3


def streaming_error(backend_name: str, dtype: str) -> float:
    """Return the error in sums over streamed rows, and over the same rows kept on the backend.

    Rows that are computed in float32 are stored in float16.
    """
    backend, rng, errors = select_backend(backend_name), np.random.default_rng(0), []
    for d in WIDTHS:
        X = rng.integers(8, size=(N_ROWS, d)) + 20 * (np.arange(N_ROWS) % 3)[:, None]
        centres = Centres(20.0 * np.outer(range(3), np.ones(d))[None], np.ones((1, 3), bool))
        wanted = (X % 20).reshape(-1, 3, d).sum(axis=0)
        streamed = StreamedRows(X.astype("float16" if dtype == "float32" else dtype), None, backend)
        streamed.chunk_values = X.size // N_CHUNKS
        for rows in streamed, streamed.resident(keep_half=dtype == "float32"):
            found = backend.download(rows.assign(centres).moments.first)[0]
            errors.append(abs(found / wanted - 1).max())
    return float(np.nan_to_num(np.max(errors), nan=np.inf))


def sampling_error(backend_name: str, dtype: str) -> float:
    """Return the error in the candidates for a sample; infinity if they are other rows."""
    backend, odds = select_backend(backend_name), Odds(3.0, 0.05, 0.05, n_certain=5, key=1)
    rows = np.random.default_rng(0).exponential(size=(2, N_ROWS)).astype(dtype)
    wanted = candidates(rows[0], rows[1], 0, odds)
    found = backend.candidates(backend.upload(rows[0]), backend.upload(rows[1]), 0, odds)
    if not np.array_equal(found.positions, wanted.positions):
        return np.inf
    return float(np.nan_to_num(abs(found.remoteness / wanted.remoteness - 1).max(), nan=np.inf))


CHECKED = {"rows, streamed and half": streaming_error, "rows, sampled": sampling_error}


def feed_rates(backend: Backend) -> dict[str, Any]:
    """Time a host table on its way through the backend, beside a plain copy of it on one thread."""
    try:
        return {dtype: _rates(backend, dtype) for dtype in ("float32", "float16")}
    except Exception as error:  # whatever it is, it belongs in the report
        return {"error": f"{type(error).__name__}: {error}"}


def _rates(backend: Backend, dtype: str) -> dict[str, Any]:
    X = np.ones((FED_CHUNKS * backend.tile_values() // FED_FEATURES, FED_FEATURES), dtype)
    rows, parts = StreamedRows(X, None, backend), np.array_split(X, FED_CHUNKS)
    buffer = parts[0].copy()

    def copy() -> None:
        for part in parts:
            buffer[: len(part)] = part

    return {
        "shape": X.shape,
        "bytes_per_second": X.nbytes / _least_seconds(lambda: rows.reduce(len)),
        "copy_bytes_per_second": X.nbytes / _least_seconds(copy),
    }


def _least_seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=N_TIMINGS))
