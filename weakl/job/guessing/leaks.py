"""Find inputs that follow the load so closely that they are probably worked out from it.

A backtest that reads one is far better than any real forecast can be.
"""

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.job.weather import is_sure

SUSPICIOUS, TOO_CLOSE, BEYOND_DOUBT = 0.9, 0.95, 0.995
"""Shares of the load's unusual changes that a column explains. Real weather stays far below the first."""
FEWEST_ROWS = 30


class Leaks:
    """Of the columns of one series' table."""

    def __init__(self, frame: pd.DataFrame, time: str, target: str, step: str) -> None:
        self._frame = frame.drop_duplicates(time).set_index(time)
        self._load, self._step = self._frame[target], clock.duration(step)

    def reason_against(self, kind: str, name: str) -> str | None:
        """Why a column with the name of this kind of weather is not taken for it."""
        if self._frame[name].dtype != float:
            return None
        column, sure = self._frame[name], is_sure(kind, name)
        ours, theirs = self._surprises(self._load), self._surprises(column)
        if _explained(ours, theirs) > (BEYOND_DOUBT if sure else TOO_CLOSE) or _explained(self._load, column) > 0.9995:
            return "it follows the load too closely to be weather"
        # A metered part moves the load one for one.
        if kind != "temperature" and not sure and _explained(ours, theirs) > 0.1:
            slope = ours.cov(theirs) / theirs[ours.notna()].var()
            return "it is a part of the load" if 0.8 < abs(slope) < 1.25 else None
        return None

    def explains_too_well(self, name: str, is_weather: bool) -> bool:
        column = self._frame[name]
        if column.dtype != float:
            return False
        if _explained(self._surprises(self._load), self._surprises(column)) > SUSPICIOUS:
            return True
        # A smoothed copy of the load lacks its quick changes, but has its slow ones.
        return not is_weather and _explained(*(_change(own, 7 * clock.DAY) for own in (self._load, column))) > 0.98

    def _surprises(self, values: pd.Series) -> pd.Series:
        """The change over each step, less the same step's a day before."""
        changes = _change(values, self._step)
        return _change(changes, clock.DAY) if self._step < clock.DAY else changes


def _change(values: pd.Series, span: pd.Timedelta) -> pd.Series:
    return values - values.reindex(values.index - span).to_numpy()


def _explained(load: pd.Series, column: pd.Series) -> float:
    """The square of the ranks' correlation, which a few faulty readings do not move."""
    both = load.notna() & column.notna()
    if both.sum() < FEWEST_ROWS or min(load[both].nunique(), column[both].nunique()) < 2:
        return 0.0
    return float(np.corrcoef(load[both].rank(), column[both].rank())[0, 1] ** 2)
