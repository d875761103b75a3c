"""Errors of a forecast. MAPE is in percent."""

from typing import Literal

import numpy as np

Metric = Literal["mse", "mae", "mape"]
REPORTED = ("rmse", "mae", "mape")


def row_losses(metric: str, actual: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """What each row adds to the metric's mean. A zero actual makes MAPE undefined: NaN."""
    errors = np.abs(actual - forecast)
    if metric == "mape":
        return 100 * errors / np.where(actual == 0, np.nan, np.abs(actual))
    return errors if metric == "mae" else errors**2


def from_mean(metric: str, mean: np.ndarray) -> np.ndarray:
    return np.sqrt(mean) if metric == "rmse" else mean


def finite_or_none(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def errors_of(actual: np.ndarray, forecast: np.ndarray) -> dict[str, float | None]:
    if not len(actual):
        return dict.fromkeys(REPORTED)
    return {
        name: finite_or_none(float(from_mean(name, row_losses(name, actual, forecast).mean()))) for name in REPORTED
    }
