"""The model of a site that cannot have a fitted one: last week's load, or what there is of it."""

from __future__ import annotations

import dataclasses
import statistics
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakl.chain.rows import ForecastRows, forecast_rows
from weakl.chain.tables import Intervals
from weakl.chain.timeline import Preparation, Timeline, pick
from weakl.data import clock, kept_rows, vintages
from weakl.data.layout import Layout
from weakl.data.reading.rows import Request
from weakl.data.reading.source import MainSource, delay
from weakl.data.reading.vintages import AVAILABLE
from weakl.errors import InputError
from weakl.service.issuing import moment_of
from weakl.service.new_rows import NewData, Paths, Reading
from weakl.service.sums.tracks import Track
from weakl.settings import parse
from weakl.storage.model_file import Place, StoredModel, write_model

FALLBACK = "fallback"
"""The `quality` of all its forecasts."""
FIRST_SPREAD = 0.25
"""Until it has errors of its own, they are taken to have this share of the forecast as their deviation."""
MOST_DAYS_AHEAD = 3 * 365
RECALLED_DAYS = 120


@dataclass(kw_only=True)
class Fallback:
    """It keeps every column that it is given, so that a model can be fitted once the rows suffice.

    `tried` is the newest actual's tick when that was last tried.
    """

    kind = "fallback"

    reading: Reading
    layout: Layout
    rows: pd.DataFrame
    vintages: pd.DataFrame | None
    intervals: Intervals | None
    tried: int | None = None

    @property
    def last_actual(self) -> pd.Timestamp:
        return self.rows[self.layout.time][self.rows[self.layout.target].notna()].max()

    def update(self, data: NewData | None = None, *, join: Paths = (), trust: bool = False) -> int:
        """As `Forecaster.update`. Nothing is screened, so `trust` changes nothing."""
        new, issued = self.reading.new_rows(data, join, self.rows, self.layout)
        rows, old, _ = kept_rows.merged(self.rows, new, [str(self.layout.time)])
        before = self.rows.set_axis(old).reindex(rows.index)
        changed = int(((rows != before) & rows.notna()).iloc[:, 1:].any(axis=1).sum())
        self.rows = rows
        if issued:
            count = 0 if self.vintages is None else len(self.vintages)
            self.vintages = vintages.combined([*([] if self.vintages is None else [self.vintages]), *issued])
            changed += (0 if self.vintages is None else len(self.vintages)) - count
        return changed

    def forecast(
        self,
        data: NewData | None = None,
        *,
        join: Paths = (),
        contributions: bool = False,
        at: object = None,
        strict: bool = False,
    ) -> pd.DataFrame:
        """As `Forecaster.forecast`. There are no `contributions`."""
        if strict:
            raise InputError("it has only a fallback, not a fitted model. Forecast without `strict`.")
        return self.issue(data, join=join, at=at)[0]

    def issue(self, data: NewData | None, *, join: Paths, at: object) -> tuple[pd.DataFrame, Track, np.ndarray]:
        """The forecasts, and the recent track with their rows marked."""
        time, target, availability = str(self.layout.time), self.layout.target, self.layout.availability
        new, _ = self.reading.new_rows(data, join, self.rows, self.layout)
        rows = kept_rows.merged(self.rows, new, [time])[0][[time, target]]
        last = rows[time][rows[target].notna()].max()
        if at is None and not availability.has_leads:
            listed = new[time][new[target].isna()] if target in new else new[time]
            listed = clock.ticks(pd.DatetimeIndex(listed))
            if not len(listed):
                raise InputError(f"no row has an empty `{target}`. Add the rows to forecast, and leave it empty.")
            moment, start, end = None, int(listed.min()), int(listed.max()) + 1
        else:
            moment = self._moment(at, last)
            start, end = (int(edge[0]) for edge in availability.covered(np.array([moment]), last.tz))
            listed = None
        timeline = self._timeline(rows, end)
        asked = forecast_rows(timeline, start - RECALLED_DAYS * clock.TICKS_PER_DAY, moment)
        ticks = timeline.ticks[asked.rows]
        wanted = asked.issued == moment if availability.has_leads else ticks >= start
        wanted &= True if listed is None else np.isin(ticks, listed)
        table, track = self._forecasts(timeline, asked)
        wanted &= ~np.isnan(track.forecast)
        if not wanted.any():
            raise InputError("none of its readings is known at this issue. Give a later time.")
        return table[wanted].drop(columns="actual").reset_index(drop=True), track, wanted

    def backtest(self, start: int, end: int) -> tuple[pd.DataFrame, Track]:
        """The forecasts between two ticks, and the track that leads up to them."""
        timeline = self._timeline(self.rows[[self.layout.time, self.layout.target]], None)
        asked = forecast_rows(timeline, start - RECALLED_DAYS * clock.TICKS_PER_DAY)
        table, track = self._forecasts(timeline, asked)
        made = ~np.isnan(track.forecast) & (track.ticks < end)
        return table[made & (asked.opens >= start)].reset_index(drop=True), track[made]

    def save(self, folder: Place) -> None:
        time = str(self.layout.time)
        rows, arrays = kept_rows.store_frame(self.rows, time, "history")
        issued = None
        if self.vintages is not None:
            issued, more = kept_rows.store_frame(self.vintages.drop(columns=AVAILABLE), time, "vintages")
            arrays |= more | {"vintages.available": clock.ticks(pd.DatetimeIndex(self.vintages[AVAILABLE]))}
        settings = {
            "source": self.reading.source.model_dump(mode="json", exclude_defaults=True),
            "habits": self.reading.detected_format,
            "request": dataclasses.asdict(self.reading.request),
            "layout": dataclasses.asdict(self.layout),
            "history": rows,
            "vintages": issued,
            "intervals": self.intervals and self.intervals.model_dump(mode="json"),
            "tried": self.tried,
        }
        write_model(folder, StoredModel(self.kind, settings, arrays))

    @classmethod
    def _from_stored(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Fallback:
        issued = None
        if settings["vintages"]:
            issued = kept_rows.load_frame(settings["vintages"], arrays, "vintages")
            issued.insert(1, AVAILABLE, clock.from_ticks(arrays["vintages.available"], settings["vintages"]["zone"]))
        return cls(
            reading=Reading(parse(MainSource, settings["source"]), settings["habits"], Request(**settings["request"])),
            layout=parse(Layout, settings["layout"]),
            rows=kept_rows.load_frame(settings["history"], arrays, "history"),
            vintages=issued,
            intervals=settings["intervals"] and parse(Intervals, settings["intervals"]),
            tried=settings["tried"],
        )

    def _moment(self, at: object, last: pd.Timestamp) -> int:
        availability = self.layout.availability
        ended = last + clock.duration(str(self.layout.step)) + delay(self.layout.delay)
        moment = moment_of(ended if at is None else at, last.tz)
        if availability.clocks and not self.layout.ahead:
            issues = availability.issues(moment, moment, last.tz)
            return int(issues[issues <= moment].max())
        return moment

    def _timeline(self, rows: pd.DataFrame, end: int | None) -> Timeline:
        """With `end`, it stops just before that tick."""
        time = str(self.layout.time)
        if end is not None:
            until = clock.from_ticks(np.array([end - 1]), rows[time].dt.tz)[0]
            rows = rows[rows[time] <= until]
            if rows.empty or until - rows[time].iloc[-1] > MOST_DAYS_AHEAD * clock.DAY:
                raise InputError(f"it has no reading from the years before {until}. Update it, or leave it out.")
            coming = clock.steps_after(rows[time].iloc[-1], str(self.layout.step), until)
            rows = pd.concat([rows, pd.DataFrame({time: coming})], ignore_index=True)
        return Timeline(rows, Preparation(layout=self.layout))

    def _forecasts(self, timeline: Timeline, asked: ForecastRows) -> tuple[pd.DataFrame, Track]:
        known = timeline.filled(self.layout.target).copy()
        known[: np.isnan(timeline.target).argmin()] = np.nan
        forecast = pick(known, timeline.newest_known(asked.rows, asked.known_until))
        for days in (1, 7):
            earlier = pick(known, timeline.latest_cycle(asked.rows, asked.known_until, days))
            forecast = np.where(np.isnan(earlier), forecast, earlier)
        track = Track.of(timeline, asked, forecast)
        columns = {
            "time": timeline.times[asked.rows],
            "slot": np.array(list(timeline.slots))[timeline.slot_numbers[asked.rows]],
        }
        if self.layout.availability.has_leads:
            columns["issued"] = clock.from_ticks(asked.issued, timeline.zone)
            columns["lead_hours"] = (track.ticks - track.issued) / (60 * 60 * 10**6)
        columns |= {"actual": timeline.target[asked.rows], "forecast": forecast}
        if self.intervals:
            normal = [statistics.NormalDist().inv_cdf(level) for level in self.intervals.quantiles]
            guessed = forecast[:, None] + FIRST_SPREAD * np.outer(np.abs(forecast), normal)
            learnt = track.quantiles(self.intervals)
            columns |= dict(zip(self.intervals.names, np.where(np.isnan(learnt), guessed, learnt).T, strict=True))
        return pd.DataFrame(columns | {"quality": FALLBACK}), track
