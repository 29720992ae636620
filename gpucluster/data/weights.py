"""Turn what the user passes as sample_weight into checked weights."""

from typing import Any

import numpy as np

from gpucluster.backend.device_input import is_device_array, on_current_device, to_cupy, to_host
from gpucluster.backend.memory import spans
from gpucluster.backend.records import Array
from gpucluster.data.local import CHUNK_VALUES
from gpucluster.data.mapped import read_rows
from gpucluster.data.validation import check_weight_shape, check_weights


def as_weights(sample_weight: Any, n_rows: int, dtype: np.dtype) -> Array:
    """Return checked weights for rows computed in `dtype`, on the host or the current device."""
    if np.ma.is_masked(sample_weight):
        raise ValueError("sample_weight has masked entries. Fill them: 0 leaves a row out.")
    on_device = is_device_array(sample_weight)
    weights = on_current_device(to_cupy(sample_weight)) if on_device else to_host(sample_weight)
    if weights.dtype.kind == "O":
        weights = weights.astype(np.float64)
    if weights.ndim == 0:
        weights, on_device = np.broadcast_to(weights.item(), n_rows), False
    check_weight_shape(weights.shape, weights.dtype, n_rows)
    parts = (
        weights[span] if on_device else read_rows(weights, span)
        for span in spans(n_rows, 1, CHUNK_VALUES)
    )
    bounds = np.array([(float(part.min()), float(part.max())) for part in parts])
    check_weights(bounds.min(), bounds.max(), dtype)
    return weights
