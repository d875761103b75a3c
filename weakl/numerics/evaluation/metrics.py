"""Errors of a forecast. MAPE is in percent."""

from typing import Literal

import numpy as np

Metric = Literal["mse", "mae", "mape"]
REPORTED = ("rmse", "mae", "mape")
SCALED_MAE = "scaled_mae"
MOST_MAPE_INFLATION = 3.0
"""MAPE is left out where loads near zero would make an even error count so many times its share of the mean load."""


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
    """RMSE, MAE and MAPE. Where MAPE means nothing it is None, and a scaled MAE stands in."""
    if not len(actual):
        return dict.fromkeys(REPORTED)
    errors = {
        name: finite_or_none(float(from_mean(name, row_losses(name, actual, forecast).mean()))) for name in REPORTED
    }
    return errors if suits_mape(actual) else errors | {"mape": None, SCALED_MAE: scaled_mae(actual, forecast)}


def suits_mape(actual: np.ndarray) -> bool:
    sizes = np.abs(np.asarray(actual, float))
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        return bool((1 / sizes).mean() * sizes.mean() <= MOST_MAPE_INFLATION)


def scaled_mae(actual: np.ndarray, forecast: np.ndarray) -> float | None:
    """MAE in percent of the mean absolute load."""
    size = np.abs(actual).sum()
    return finite_or_none(100 * np.abs(actual - forecast).sum() / size) if size else None
