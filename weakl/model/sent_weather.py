"""The weather that forecasts were sent with. It waits beside the model, until an update takes it into the ledger."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from weakl.chain.replay import Replay
from weakl.data import clock, vintages
from weakl.data.cohort_rows import CohortRows
from weakl.data.text import TEXT
from weakl.data.vintages import AVAILABLE, SENT
from weakl.reading.fleet.settings import SITE

KEYS = (SITE, "weakl_time", AVAILABLE)
"""The first columns of its table. A site stands for all that share its weather, and times are in UTC."""
KEPT, LATE = "35d", 3 * clock.TICKS_PER_DAY


def sent_weather(replay: Replay, rows: np.ndarray, site: str) -> pd.DataFrame | None:
    """That of an issue's `rows`, if it can teach the intervals anything: vintages are in the ledger already."""
    timeline, preparation, availability = replay.timeline, replay.spec.preparation, replay.timeline.layout.availability
    has_own = {*timeline.forecast_columns, *preparation.forecasts.values(), *preparation.late}
    names = [name for name in preparation.measured if name in timeline.screened and name not in has_own]
    if not (names and rows.any() and replay.spec.tables.intervals) or len(timeline.series) > 1:
        return None
    coming = rows & (replay.ticks > timeline.last_read)
    if not coming.any() or (availability.has_leads and not coming[rows].all()):  # It was made in hindsight.
        return None
    issued = int(replay.rows.issued[coming].min())
    if availability.has_leads:  # One that is off the schedule teaches the one before it, whose intervals it reads.
        scheduled = availability.issues(issued, issued, timeline.zone)
        issued = int(scheduled[scheduled <= issued].max())
    is_coming = timeline.ticks > timeline.last_read
    table = pd.DataFrame({SENT + name: timeline.screened[name][is_coming] for name in names})
    ticks = timeline.ticks[is_coming]
    keys = pd.array([site] * len(ticks), TEXT), *(clock.from_ticks(own, None) for own in (ticks, 0 * ticks + issued))
    return pd.concat([pd.DataFrame(dict(zip(KEYS, keys, strict=True))), table], axis=1)[table.notna().any(axis=1)]


def latest(tables: Iterable[pd.DataFrame]) -> pd.DataFrame | None:
    """One table from several in the order of their sending. What was sent again replaces what was sent before."""
    tables = list(tables)
    return pd.concat(tables, ignore_index=True).drop_duplicates(list(KEYS), keep="last") if tables else None


def with_sent_weather(rows: CohortRows, table: pd.DataFrame | None, sites: Collection[str], zone: object) -> CohortRows:
    """Some sites' new rows, with their part of the sent weather among the vintages."""
    if table is None or not len(own := table[table[SITE].isin(list(sites))]):
        return rows
    times = (clock.from_ticks(clock.ticks(pd.DatetimeIndex(own[key])), zone) for key in KEYS[1:])
    keys = pd.DataFrame(dict(zip((rows.time, AVAILABLE), times, strict=True)))
    values = own.drop(columns=list(KEYS)).dropna(axis=1, how="all").reset_index(drop=True)
    parts = [rows.vintages, pd.concat([keys, values], axis=1)]
    return dataclasses.replace(rows, vintages=vintages.combined(part for part in parts if part is not None))
