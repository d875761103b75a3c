"""Whether an issue is too old. A model in live service issues for now or fails, and one that replays may be any age."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from weakl.data import clock
from weakl.data.quality import stamps
from weakl.errors import InputError
from weakl.model.journal import UPDATE
from weakl.model.model import Model

USUAL_AGE, LIVE_AGE, TIMELY, LONGEST_LIVE = (pd.Timedelta(days=days) for days in (1, 31, 7, 365))
"""An issue is old after a day. It is of live service for a month or, if an update came in time, for a year."""
REMEDY = "See whether `update` has had the latest data."
TO_REPLAY = "To replay the past, give --at, or a --max-age that allows it."


def age_of(tick: int) -> pd.Timedelta:
    return pd.Timedelta(microseconds=stamps.now() - tick)


@dataclass(frozen=True)
class Age:
    """An issue is `age` old, counted from its issue or else from the end of its first row, as `when` says.

    Its last row ended so long `ago`. Up to the `usual` age, it is the latest that there can be.
    """

    age: pd.Timedelta
    ago: pd.Timedelta
    usual: pd.Timedelta
    when: str

    @staticmethod
    def of(forecasts: pd.DataFrame, step: str) -> Age:
        times, has_issue = forecasts["time"], "issued" in forecasts
        start, now = forecasts["issued"].max() if has_issue else times.min(), stamps.local_now(times.dt.tz)
        return Age(
            now - start - (pd.Timedelta(0) if has_issue else clock.duration(step)),
            now - times.max() - clock.duration(step),
            USUAL_AGE + (clock.duration(step) if clock.duration(step) > USUAL_AGE else pd.Timedelta(0)),
            f"{'is issued as of' if has_issue else 'begins at'} {start}",
        )

    def refuse_beyond(self, max_age: str) -> None:
        if self.age > clock.duration(max_age):
            raise InputError(f"This forecast is old: it {self.when}. That is more than {max_age} ago. {REMEDY}")

    def is_overdue(self, model: Model, last_row: int) -> bool:
        """Whether it is old, although the model is in live service. That has rows up to a tick, if only of weather."""
        if self.age <= self.usual:
            return False
        if self.age <= LIVE_AGE or 0 <= last_row - stamps.now() + clock.TICKS_PER_DAY <= stamps.FARTHEST_WEATHER:
            return True
        journal, reached = model.journal, pd.Timestamp(model.index.reached, unit="us", tz="UTC")
        updates = [own for own in journal.entries if own.kind == UPDATE and own.time and own.changed]
        return self.age <= LONGEST_LIVE and any(abs(pd.Timestamp(own.time) - reached) <= TIMELY for own in updates)
