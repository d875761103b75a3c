"""Find inputs that follow the load so closely that they are probably worked out from it.

A backtest that reads one is far better than any real forecast can be.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.job.weather import is_sure, is_terse

SUSPICIOUS, TOO_CLOSE, BEYOND_DOUBT = 0.9, 0.95, 0.995
"""Shares of the load's unusual changes that a column explains. Real weather stays far below the first."""
SLOW_CHANGES = 0.98
"""The same for its changes over a week."""
WEEK = 7 * clock.DAY
FEWEST_ROWS = 30
_ALIKE = 0.7
_MOST_ROWS_SHIFTED = 48
FOLLOWS = "it follows the load too closely to be weather"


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
        has_its_shape = _explained(self._load, column) > (TOO_CLOSE if is_terse(name) else 0.9995)
        if has_its_shape or _explained(ours, theirs) > (BEYOND_DOUBT if sure else TOO_CLOSE):
            return FOLLOWS
        # A metered part moves the load one for one.
        if kind != "temperature" and not sure and _explained(ours, theirs) > 0.1:
            slope = ours.cov(theirs) / theirs[ours.notna()].var()
            return "it is a part of the load" if 0.8 < abs(slope) < 1.25 else None
        return None

    def parts_of_load(self, names: Sequence[str]) -> list[str]:
        """Those of some columns that give the load's changes over a week, alone or together, as its parts would."""
        columns = self._frame[list(names)].select_dtypes(float).dropna(axis=1, thresh=self._load.count() // 2)
        changes = columns.assign(**{"": self._load}).apply(_change, span=WEEK).dropna()
        load = changes.pop("")
        if changes.empty or len(load) < max(FEWEST_ROWS, 10 * changes.shape[1]):
            return []
        usual = load.abs() <= load.abs().quantile(0.99)  # A few faulty readings must not set the factors.
        parts = changes * np.linalg.lstsq(changes[usual], load[usual])[0]
        if _explained(load, parts.sum(axis=1)) <= SLOW_CHANGES:
            return []
        return [name for name in parts if parts[name][usual].std() > 0.05 * load[usual].std()]

    def drives_heating(self, name: str) -> bool:
        """Whether the load falls as the column rises, which none of its parts would make it do."""
        return _change(self._load, WEEK).corr(_change(self._frame[name], WEEK)) < 0

    def are_alike(self, name: str, other: str) -> bool:
        """Whether two columns change together, as the temperatures of two stations do."""
        return _change(self._frame[name], WEEK).corr(_change(self._frame[other], WEEK)) > _ALIKE

    def shifted_copies(self, names: Sequence[str]) -> dict[str, str]:
        """For each of some columns that repeats an earlier one a few rows sooner or later, that one."""
        values = self._frame[list(names)].select_dtypes(float)
        rows = np.linspace(_MOST_ROWS_SHIFTED, len(values) - _MOST_ROWS_SHIFTED - 1, 200).astype(int)
        shifts = np.setdiff1d(np.arange(-_MOST_ROWS_SHIFTED, _MOST_ROWS_SHIFTED + 1), [0])
        copies: dict[str, str] = {}
        originals: dict[str, np.ndarray] = {}
        for name in values if len(values) > 3 * _MOST_ROWS_SHIFTED else ():
            column = values[name].to_numpy()
            for other, theirs in originals.items():
                best = (theirs[rows + shifts[:, None]] == column[rows]).mean(axis=1).max()
                if best > 0.95 and (theirs[rows] == column[rows]).mean() < 0.8:
                    copies[name] = other
                    break
            else:
                originals[name] = column
        return copies

    def explains_too_well(self, name: str) -> bool:
        column = self._frame[name]
        if column.dtype != float:
            return False
        if _explained(self._surprises(self._load), self._surprises(column)) > SUSPICIOUS:
            return True
        # A smoothed copy of the load lacks its quick changes, but has its slow ones.
        return _explained(_change(self._load, WEEK), _change(column, WEEK)) > SLOW_CHANGES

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
