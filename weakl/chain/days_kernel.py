"""The compiled outcomes of a day under each path of past errors. Load it through `compiled.load`."""

import numpy as np
from numba import njit

MOST_RESCALING = 4.0


@njit(
    "void(f8[:, ::1], f8[::1], f4[:, :, ::1], f4[:, :, ::1], i8[::1], i8[::1], f8[::1], b1, f8[::1], f8,"
    " f8[::1], f8[:, :, ::1])",
    cache=True,
    nogil=True,
    error_model="numpy",
)
def outcomes(
    forecast: np.ndarray,
    own_widths: np.ndarray,
    errors: np.ndarray,
    widths: np.ndarray,
    issues: np.ndarray,
    leads: np.ndarray,
    recency: np.ndarray,
    is_log: bool,
    lower: np.ndarray,
    upper: float,
    gains: np.ndarray,
    found: np.ndarray,
) -> None:
    """(sites, 5, issues): peak, its row, sum, trough and its row of the `forecast` plus each earlier issue's errors.

    Those are scaled as the day's intervals are to those of their time, and by the `gains` of its breaks.
    A path with a gap gives NaN.
    After a break a day's errors share their sign, which the intervals of its hours do not show. So the paths also
    grow with the root of how far whole days have been off lately, by the weights `recency`, over how far they were.
    """
    path_widths = np.empty(len(issues))
    for site in range(len(forecast)):
        recent = recent_weight = usual = count = 0.0
        for number, issue in enumerate(issues):
            width = error = 0.0
            for lead in leads:
                width += widths[site, issue, lead]
                error += errors[site, issue, lead]
            path_widths[number], miss = width, abs(error) / width
            if np.isfinite(miss):
                recent, recent_weight = recent + recency[number] * miss, recent_weight + recency[number]
                usual, count = usual + miss, count + 1
        growth = np.sqrt(recent / recent_weight / (usual / count)) if recent > 0 else 1.0
        for number, issue in enumerate(issues):
            ratio = growth * own_widths[site] / gains[site] / path_widths[number]
            ratio = gains[site] * (1.0 if np.isnan(ratio) else min(max(ratio, 1 / MOST_RESCALING), MOST_RESCALING))
            peak, peak_row, trough, trough_row, total, check = -np.inf, 0, np.inf, 0, 0.0, 0.0
            for row, lead in enumerate(leads):
                value = forecast[site, row] + ratio * errors[site, issue, lead]
                check += value
                value = min(max(np.exp(value) if is_log else value, lower[site]), upper)
                peak_row = row if value > peak else peak_row
                trough_row = row if value < trough else trough_row
                peak, trough, total = max(peak, value), min(trough, value), total + value
            for measure, value in enumerate((peak, float(peak_row), total, trough, float(trough_row))):
                found[site, measure, number] = np.nan if np.isnan(check) else value
