"""The steps after the online refits, on a table's rows: the intraday correction and the quantiles.

A backtest and a day's update go through the same function, which is why they agree.
"""

import math

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.layout import Layout
from weakl.data.slot_rows import split_rows
from weakl.evaluation.intervals import Intervals
from weakl.models.online import intraday

BASE, REFITTED, FORECAST = "base", "refitted", "forecast"
"""A ledger's columns, before its quantiles: the forecast as it stands after each stage."""


def empty_ledger(rows: int, intervals: Intervals | None) -> pd.DataFrame:
    return pd.DataFrame(np.nan, range(rows), [BASE, REFITTED, FORECAST, *(intervals.names if intervals else [])])


def completed(
    frame: pd.DataFrame, ledger: pd.DataFrame, layout: Layout, penalty: float, intervals: Intervals | None, start: int
) -> pd.DataFrame:
    """The ledger with its forecasts and quantiles from the tick `start` on. An infinite `penalty` corrects nothing."""
    ticks, forecast, refitted = (
        clock.ticks(layout.times(frame)),
        ledger[FORECAST].to_numpy(copy=True),
        ledger[REFITTED].to_numpy(copy=True),
    )
    if penalty < math.inf:
        horizon = (ticks - layout.known_until(layout.times(frame))).max()
        recent = ticks >= start - 2 * horizon - (intraday.WINDOW_DAYS + 2) * clock.TICKS_PER_DAY
        refitted[recent] = intraday.corrected(frame[recent], refitted[recent], layout, penalty, start)
    forecast[ticks >= start] = refitted[ticks >= start]
    ledger = ledger.assign(**{FORECAST: forecast})
    if intervals:
        quantiles = ledger[intervals.names].to_numpy(copy=True)
        quantiles[ticks >= start] = np.nan
        for rows in split_rows(frame, layout, []):
            quantiles[rows.positions] = intervals.extend(
                rows, forecast[rows.positions], quantiles[rows.positions], start
            )
        ledger[intervals.names] = quantiles
    return ledger
