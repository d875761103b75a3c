"""Each day's peak, its time and its energy, with quantiles from whole paths of past errors."""

import numpy as np
import pandas as pd

from weakl.chain.outputs import limited
from weakl.chain.replay import Replay
from weakl.chain.spec import FORECAST
from weakl.chain.tables import FEWEST_ERRORS
from weakl.data import clock
from weakl.data.availability import length

MOST_PATHS = 365
MOST_RESCALING = 4.0
MEASURES = ("peak", "peak_time", "energy")


def day_table(replay: Replay, chosen: np.ndarray, with_actuals: bool = False) -> pd.DataFrame:
    """A row for each issue and local day of the chosen rows. Energy is in the target's units times hours."""
    timeline, asked, intervals = replay.timeline, replay.asked, replay.spec.tables.intervals
    hours, levels = timeline.step / length("1h"), np.array(intervals.quantiles if intervals else ())
    forecast, paths = replay.column(FORECAST), _ErrorPaths(replay)
    dates = timeline.wall[asked.rows] // clock.TICKS_PER_DAY
    rows = np.flatnonzero(chosen)
    breaks = np.flatnonzero((np.diff(asked.issued[rows]) != 0) | (np.diff(dates[rows]) != 0)) + 1
    days = np.split(rows, breaks) if len(rows) else []

    def measured(values: np.ndarray, day: np.ndarray) -> np.ndarray:
        values = np.atleast_2d(values)
        found = np.column_stack(
            [values.max(axis=1), replay.ticks[day][values.argmax(axis=1)], hours * values.sum(axis=1)]
        )
        return np.where(np.isnan(found[:, :1]), np.nan, found)

    found = np.full((len(days), 2 + len(levels), len(MEASURES)), np.nan)
    actual = timeline.preparation.restored(timeline.target)
    for number, day in enumerate(days):
        found[number, 0] = measured(limited(replay, forecast[day]), day)
        found[number, 1] = measured(actual[asked.rows[day]], day)
        errors = paths.before(day) if intervals else np.empty(0)
        if len(errors) >= FEWEST_ERRORS:
            outcomes = np.sort(measured(limited(replay, forecast[day] + errors), day), axis=0)
            found[number, 2:] = outcomes[np.round(levels * (len(errors) + 1) - 1).astype(int).clip(0, len(errors) - 1)]

    first = np.array([day[0] for day in days], int)
    table = {
        "issued": clock.from_ticks(asked.issued[first], timeline.zone),
        "date": clock.from_ticks(dates[first] * clock.TICKS_PER_DAY, None),
        "hours": hours * np.array([len(day) for day in days]),
    }
    for column, measure in enumerate(MEASURES):
        names = [
            measure,
            f"actual_{measure}",
            *(f"{measure}_{name}" for name in (intervals.names if intervals else ())),
        ]
        for name, values in zip(names, found[:, :, column].T, strict=True):
            if with_actuals or not name.startswith("actual"):
                times = (
                    clock.from_ticks(np.nan_to_num(values).astype(np.int64), timeline.zone)
                    if measure == "peak_time"
                    else None
                )
                table[name] = values if times is None else times.where(~np.isnan(values))
    return pd.DataFrame(table)


class _ErrorPaths:
    """Every forecast's error, time and interval width, in tables of issues by leads."""

    def __init__(self, replay: Replay) -> None:
        timeline, asked, intervals = replay.timeline, replay.asked, replay.spec.tables.intervals
        self.known_until = asked.known_until
        self.issues = np.unique(asked.issued, return_inverse=True)[1]
        has_leads = timeline.layout.availability.has_leads
        self.leads = asked.streams if has_leads else timeline.calendars[0].phases[asked.rows]
        self.errors = self._table(
            np.where(timeline.included, timeline.target, np.nan)[asked.rows] - replay.column(FORECAST)
        )
        self.ticks = self._table(replay.ticks)
        names = intervals.names if intervals else [FORECAST]
        self.own_widths = replay.column(names[-1]) - replay.column(names[0])
        self.widths = self._table(self.own_widths)

    def before(self, day: np.ndarray) -> np.ndarray:
        """The known paths at the leads of these rows, scaled as their intervals are to those of the time."""
        leads, issue = self.leads[day], self.issues[day[0]]
        earlier = np.flatnonzero(self.ticks[:issue, leads[-1]] <= self.known_until[day[0]])[-MOST_PATHS:]
        errors = self.errors[earlier[:, None], leads]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = self.own_widths[day].sum() / self.widths[earlier[:, None], leads].sum(axis=1)
        ratios = np.where(np.isnan(ratios), 1, ratios).clip(1 / MOST_RESCALING, MOST_RESCALING)
        is_known = (self.ticks[earlier[:, None], leads] <= self.known_until[day[0]]).all(axis=1)
        return (errors * ratios[:, None])[is_known & ~np.isnan(errors).any(axis=1)]

    def _table(self, values: np.ndarray) -> np.ndarray:
        table = np.full((self.issues.max(initial=0) + 1, self.leads.max(initial=0) + 1), np.nan)
        table[self.issues[::-1], self.leads[::-1]] = values[::-1]
        return table
