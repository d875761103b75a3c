"""Features of a column's own past. All go by time, never by row position."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.availability import length
from weakl.data.columns import pick
from weakl.data.features.feature import Continued, Feature, Paths, Series
from weakl.data.layout import Layout
from weakl.errors import InputError

HALF_LIVES_KEPT = 35
"""Older rows weigh less than 3e-11 in an exponential mean."""
MOST_CLOSED_DAYS = 6


@dataclass(frozen=True)
class Lag(Feature):
    """A feature: a column's earlier value, found by time. It is NaN where that row is missing.

    In a job, a lag skips the days of the week and the hours at which the site is closed.

    Parameters
    ----------
    column
        A column or an earlier feature. The target, and what is `observed`, may be read only once they are known.
    lag
        A duration, "latest" (the latest known day, at this time of day) or "newest" (the newest known row).
        Whole days keep the clock time across a clock change.

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> rows = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=3), "heat": [2, 4, 9]})
    >>> weakl.add_features(rows, {"x": weakl.Lag("heat", "1d")})["x"].tolist()
    [nan, 2.0, 4.0]
    """

    kind = "lag"

    column: str
    lag: str = "latest"

    def __post_init__(self) -> None:
        if self.lag not in ("latest", "newest"):
            clock.duration(self.lag)

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        return pick(inputs[0], self._sources(series))

    def reach(self, layout: Layout) -> pd.Timedelta:
        margin = (2 + MOST_CLOSED_DAYS) * clock.DAY
        if self.lag in ("latest", "newest"):
            return layout.availability.oldest_days * clock.DAY + clock.duration(layout.step or "1s").floor("D") + margin
        return clock.duration(self.lag) + margin

    def continued(self, paths: Paths, past: np.ndarray, *inputs: Continued) -> np.ndarray:
        sources = self._sources(paths.series)[paths.rows]
        steps = sources - paths.rows[:, :1]
        on_path = np.take_along_axis(inputs[0].ahead, steps.clip(0), axis=1)
        return np.where(steps >= 0, on_path, np.where(sources >= 0, inputs[0].past[sources], np.nan))

    def _sources(self, series: Series) -> np.ndarray:
        """The row that each row reads, or -1."""
        key = self.lag, self.column in series.late
        if key not in series.lags:
            wanted = self.wanted(series)
            found = series.lags[key] = self._found(series, series.ticks, wanted)
            if series.is_closed is not None and series.is_closed.any():  # An open row reads only open ones.
                rows = np.flatnonzero(~series.is_closed)
                among = self._found(series, series.ticks[rows], wanted[rows])
                found[rows] = np.where(among >= 0, rows[among], -1)
        return series.lags[key]

    def _found(self, series: Series, ticks: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The place among some of a series' ticks that stands for each wanted one, or -1."""
        step, before = length(series.layout.step or "1s"), np.searchsorted(ticks, wanted, side="right") - 1
        is_there = wanted - ticks[before] < (step if self.lag == "newest" else 1)
        found = np.where(is_there, before, -1)
        is_closed = ~is_there & (before >= 0) & (wanted - ticks[before] >= step)
        if series.is_closed is not None and step <= clock.TICKS_PER_DAY and is_closed.any():
            by_days = self.lag == "latest" or (self.lag != "newest" and length(self.lag) >= clock.TICKS_PER_DAY)
            found[is_closed] = _last_open(ticks, wanted[is_closed], series.times.tz) if by_days else before[is_closed]
        return found

    def wanted(self, series: Series) -> np.ndarray:
        """The tick that each row reads, whether or not a row is there."""
        if self.lag == "newest":
            return series.known_until
        step = series.layout.step or "1d"
        if self.lag == "latest" and clock.duration(step) > clock.DAY:
            return clock.long_rows_earlier(series.times, step, series.known_until)
        if self.lag == "latest":
            days = max(1, int((series.ticks - series.known_until).min() // clock.TICKS_PER_DAY))
            wanted = clock.ticks(clock.earlier(series.times, f"{days}d"))
            while (early := wanted > series.known_until).any():
                days += 1
                wanted[early] = clock.ticks(clock.earlier(series.times[early], f"{days}d"))
            return wanted
        wanted = clock.ticks(clock.earlier_row(series.times, self.lag, step))
        early = wanted > series.known_until
        if self.column in series.late and early.any():
            raise InputError(
                f"`{self.column}` from {self.lag} before is not yet known when {series.times[early.argmax()]} is "
                f'forecast ({series.layout.availability}). Use a longer `lag`, or "latest".'
            )
        return wanted


@dataclass(frozen=True)
class Smooth(Feature):
    """A feature: the exponentially weighted mean up to and including each row.

    Parameters
    ----------
    column
        A column or an earlier feature. The mean of the target holds the present, so use a `Lag` of it.
    half_life
        The age at which a row's weight has halved, such as "8h".
    same_time_of_day
        Take only the rows at the row's time of day.

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> rows = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=3), "heat": [2, 4, 9]})
    >>> weakl.add_features(rows, {"x": weakl.Smooth("heat", "1d")})["x"].round(2).tolist()
    [2.0, 3.33, 6.57]
    """

    kind = "smooth"

    column: str
    half_life: str
    same_time_of_day: bool = False

    def __post_init__(self) -> None:
        clock.duration(self.half_life)

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        phases = clock.ticks(series.wall) % clock.TICKS_PER_DAY * self.same_time_of_day
        mean = np.empty(inputs[0].shape)
        for rows in pd.Series(phases).groupby(phases).indices.values():
            elapsed = clock.from_ticks(series.ticks[rows], None)
            table = pd.DataFrame(inputs[0][..., rows].T)
            mean[..., rows] = table.ewm(halflife=clock.duration(self.half_life), times=elapsed).mean().to_numpy().T
        return np.where(np.isnan(inputs[0]), np.nan, mean)

    def reach(self, layout: Layout) -> pd.Timedelta:
        return min(clock.duration(self.half_life), 1000 * clock.DAY) * HALF_LIVES_KEPT

    def continued(self, paths: Paths, past: np.ndarray, *inputs: Continued) -> np.ndarray:
        stride = max(1, clock.TICKS_PER_DAY // paths.step) if self.same_time_of_day else 1
        kept = 0.5 ** (stride * paths.step / length(self.half_life))
        mean = np.hstack([paths.before(past, stride), inputs[0].ahead])
        for step in range(stride, mean.shape[1]):
            mean[:, step] += np.nan_to_num(kept * (mean[:, step - stride] - mean[:, step]))
        return mean[:, stride:]


@dataclass(frozen=True)
class Rolling(Feature):
    """A feature: a statistic of the window that ends with each row, and includes it.

    Parameters
    ----------
    column
        A column or an earlier feature. A statistic of the target holds the present, so use a `Lag` of it.
    window
        A duration, such as "24h".
    statistic
        "mean", "min" or "max".

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> rows = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=3), "heat": [2, 4, 9]})
    >>> weakl.add_features(rows, {"x": weakl.Rolling("heat", "2d")})["x"].tolist()
    [2.0, 3.0, 6.5]
    """

    kind = "rolling"

    column: str
    window: str
    statistic: Literal["mean", "min", "max"] = "mean"

    def __post_init__(self) -> None:
        clock.duration(self.window)
        if self.statistic not in ("mean", "min", "max"):
            raise InputError(f'`statistic` must be "mean", "min" or "max", not {self.statistic!r}.')

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        (values,) = inputs
        if values.ndim == 2 and self.statistic == "mean":  # pandas would take most of a cohort's morning.
            return _window_means(values, series.ticks, length(self.window))
        windows = pd.DataFrame(values.T, clock.from_ticks(series.ticks, None)).rolling(clock.duration(self.window))
        return np.where(np.isnan(values), np.nan, windows.agg(self.statistic).to_numpy().T.reshape(values.shape))

    def reach(self, layout: Layout) -> pd.Timedelta:
        return clock.duration(self.window)

    def continued(self, paths: Paths, past: np.ndarray, *inputs: Continued) -> np.ndarray:
        rows = -(-length(self.window) // paths.step)
        joined = np.hstack([paths.before(inputs[0].past, rows - 1), inputs[0].ahead])
        return getattr(np.lib.stride_tricks.sliding_window_view(joined, rows, axis=1), self.statistic)(axis=2)


@dataclass(frozen=True)
class Difference(Feature):
    """A feature: one column minus another, such as observed minus forecast temperature.

    Parameters
    ----------
    column, minus
        Columns, or earlier features.

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> rows = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=3), "heat": [2, 4, 9], "usual": 3})
    >>> weakl.add_features(rows, {"x": weakl.Difference("heat", "usual")})["x"].tolist()
    [-1.0, 1.0, 6.0]
    """

    kind = "difference"

    column: str
    minus: str

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.column, self.minus

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        return inputs[0] - inputs[1]


def _last_open(ticks: np.ndarray, closed: np.ndarray, zone: object) -> np.ndarray:
    """For some ticks without a row, the row at the same clock time of the last day that has one, or -1."""
    times, rows = clock.from_ticks(closed, zone), np.full(len(closed), -1)
    for days in range(MOST_CLOSED_DAYS, 0, -1):
        wanted = clock.ticks(clock.earlier(times, f"{days}d"))
        found = np.searchsorted(ticks, wanted)
        rows = np.where(ticks[found] == wanted, found, rows)
    return rows


def _window_means(values: np.ndarray, ticks: np.ndarray, window: int) -> np.ndarray:
    from weakl import compiled

    means = np.empty(values.shape)
    firsts = np.searchsorted(ticks, ticks - window, side="right")
    compiled.load("data.running_kernel").window_means(np.require(values, float, ["C", "W"]), firsts, means)
    return means
