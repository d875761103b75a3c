"""A feature of the hours after a row."""

from dataclasses import dataclass

import numpy as np

from weakl.data import clock
from weakl.data.availability import length
from weakl.data.columns import first_of
from weakl.data.features.feature import Continued, Feature, Paths, Series


@dataclass(frozen=True)
class Coming(Feature):
    """A feature: the mean of the rows after each row, within a window and on the same local day.

    Where there is none, it is the row's own value. So one day's weather is enough to forecast that day.

    Parameters
    ----------
    column
        A column that is known ahead, or a mean of `Stations`.
    window
        A duration, such as "8h".

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> rows = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=5, freq="6h"), "heat": [2, 4, 9, 5, 1]})
    >>> weakl.add_features(rows, {"x": weakl.Coming("heat", "12h")})["x"].tolist()
    [6.5, 7.0, 5.0, 5.0, 1.0]
    """

    kind = "coming"

    column: str
    window: str

    def __post_init__(self) -> None:
        clock.duration(self.window)

    @property
    def lookahead(self) -> int:
        return min(length(self.window), clock.TICKS_PER_DAY)

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        (values,) = inputs
        if self.column not in series.foreseen:
            return self._means(values, series.ticks, series.days)
        # What came true later was not known when this row was. The change that was forecast is added to its value.
        foreseen = series.foreseen[self.column]
        return values + first_of(self._means(foreseen, series.ticks, series.days) - foreseen, 0)

    def continued(self, paths: Paths, past: np.ndarray, *inputs: Continued) -> np.ndarray:
        return self._means(inputs[0].ahead, paths.series.ticks[paths.rows], paths.series.days[paths.rows])

    def _means(self, values: np.ndarray, ticks: np.ndarray, days: np.ndarray) -> np.ndarray:
        """Along the last axis. A path repeats its last row once the series has ended."""
        total, count = np.zeros(values.shape), np.zeros(values.shape)
        for ahead in range(1, values.shape[-1]):
            own, later = np.s_[..., :-ahead], np.s_[..., ahead:]
            waits = ticks[later] - ticks[own]
            is_new = ticks[later] > ticks[..., ahead - 1 : -1]
            is_inside = is_new & (waits <= self.lookahead) & (days[later] == days[own])
            if not is_inside.any():
                break
            counted = is_inside & ~np.isnan(values[later])
            total[own] += np.where(counted, values[later], 0)
            count[own] += counted
        return np.where((count > 0) & ~np.isnan(values), total / count.clip(1), values)
