"""Put columns in different units on one footing."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.preprocessing import MinMaxScaler, RobustScaler, StandardScaler

from gpucluster.backend import select_backend
from gpucluster.backend.records import Block
from gpucluster.cli.methods import starts_from_points
from gpucluster.data import TableView
from gpucluster.data.mapped import is_mapped
from gpucluster.data.scales import at_least_half_a_step, share_a_unit, spread_ratio
from gpucluster.data.summary import local_scales, probe_positions
from gpucluster.estimators.bases.density_model import DensityModel
from gpucluster.persistence.scaling import shift_and_scale
from gpucluster.tables.messages import say

SCALERS = {"standard": StandardScaler, "robust": RobustScaler, "minmax": MinMaxScaler}
SAMPLE_VALUES = 1 << 22


def choose_scaler(choice: str, estimator: Any, X: TableView) -> Any:
    """Return the fitted scaler that ``--scale`` asks for, or None."""
    if choice == "none" or (choice == "auto" and _ignores_units(estimator)):
        return None
    sample = X[probe_positions(len(X), max(1000, SAMPLE_VALUES // X.shape[1]))].astype(np.float64)
    if choice == "auto":
        spreads = _spreads(sample[probe_positions(len(sample))])
        if share_a_unit(spreads):
            return None
        ratio = spread_ratio(spreads)
        say(
            f"Standardised the columns, as one spreads {ratio:,.0f} times as wide as another. "
            "--scale none keeps their units."
        )
    return SCALERS.get(choice, StandardScaler)().fit(sample)


def scaling_name(step: Any) -> str:
    return next((name for name, scaler in SCALERS.items() if isinstance(step, scaler)), "none")


def scaled(X: TableView, scaler: Any) -> np.ndarray | TableView:
    """Return the rows to fit: an array if they are in memory, or else a view that scales them."""
    if not is_mapped(X.X):
        return X.X if scaler is None else scaler.transform(X.X)
    if scaler is None:
        return X
    shift, scale = shift_and_scale(scaler.inverse_transform, X.shape[1])
    return replace(X, shift=shift, scale=scale)


def _spreads(rows: np.ndarray) -> np.ndarray:
    """Return each varying column's local scale, to which far groups and outliers add little."""
    with np.errstate(over="ignore"):  # the estimator refuses such values, and says why
        host, probe = select_backend("numpy"), Block(rows)
        gaps, steps = local_scales(host, probe, len(rows)), host.median_gaps(probe)
        spreads = at_least_half_a_step(np.minimum(np.nanstd(rows, axis=0), gaps), steps)
    return spreads[np.isfinite(spreads) & (spreads > 0)]


def _ignores_units(estimator: Any) -> bool:
    """Say whether a method learns each column's scale, or starts from points in given units."""
    if starts_from_points(estimator):
        return True
    learns = isinstance(estimator, DensityModel) or type(estimator).__name__ == "AutoCluster"
    return learns and getattr(estimator, "covariance_type", None) != "spherical"
