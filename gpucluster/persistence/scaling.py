"""A model is an estimator, or a pipeline that scales its columns before one."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline


def final_step(model: Any) -> Any:
    """Return the estimator that a model ends in."""
    return model[-1] if isinstance(model, Pipeline) else model


def unscale(model: Any, points: np.ndarray) -> np.ndarray:
    """Return points of the final estimator's space in the units that the model takes."""
    points = np.array(points, np.float64)
    for _, scaler in reversed(model.steps[:-1] if isinstance(model, Pipeline) else []):
        points = np.asarray(scaler.inverse_transform(points))
    return points


def shift_and_scale(undo: Callable[[np.ndarray], np.ndarray], width: int) -> np.ndarray:
    """Return both rows of ``(x - shift) / scale``, given the function that undoes it."""
    zero, one = undo(np.outer([0.0, 1.0], np.ones(width)))
    return np.stack([zero, one - zero])
