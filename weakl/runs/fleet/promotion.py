"""Start a site that an update meets for the first time, and fit its model once its rows suffice."""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd

from weakl.data import clock
from weakl.data.reading.cells import frame_cells
from weakl.data.reading.excerpts import Excerpt
from weakl.data.reading.source import Format, MainSource
from weakl.data.reading.vintages import AVAILABLE
from weakl.errors import InputError, warn
from weakl.fleet.shares import SiteRows
from weakl.limits import MOST_CONFIGS
from weakl.runs.fleet.donors import Donors
from weakl.runs.fleet.modelling import Choice, Site
from weakl.runs.fleet.site_job import SiteJob
from weakl.runs.fleet.site_model import SiteForecaster
from weakl.runs.fleet.standing import DEAD_AFTER, FEWEST_DAYS, Readings
from weakl.runs.progress import Observer, collected_warnings
from weakl.search.worker import Workspace
from weakl.service.new_rows import Reading
from weakl.service.sums.fallback import Fallback

PATIENCE = 7 * clock.TICKS_PER_DAY
"""So long after a failed attempt, the next is made."""


def promoted(
    fallback: Fallback, job: SiteJob, donors: Callable[[], Donors], workspace: Callable[[], Workspace]
) -> SiteForecaster | None:
    rows, layout = fallback.rows, fallback.layout
    readings = Readings.of(rows[layout.time], rows[layout.target])
    newest = int(clock.ticks(pd.DatetimeIndex([fallback.last_actual]))[0])
    if len(readings.days) < FEWEST_DAYS or readings.live[-1] < readings.wall[-1] - DEAD_AFTER:
        return None
    if fallback.tried is not None and newest < fallback.tried + PATIENCE:
        return None
    fallback.tried = newest
    site = _from_kept_rows(fallback, job, readings.wall[-1], workspace)
    refusal = "its readings end before the job's test period"
    with collected_warnings(Observer()):  # They would speak of a backtest that nobody asked for.
        for choice in site.choices(donors()):
            try:
                model = _model_of(choice)
            except InputError as error:
                refusal = str(error)
                continue
            return model.reading_as(
                Reading(fallback.reading.source, fallback.reading.detected_format, model.reading.request)
            )
    warn(f"It keeps its fallback for another week: {refusal}")
    return None


def _model_of(choice: Choice | InputError | None) -> SiteForecaster:
    if not isinstance(choice, Choice):
        raise choice or InputError("it has no site to borrow from.")
    return SiteForecaster.of(choice.run.model())


def _from_kept_rows(fallback: Fallback, job: SiteJob, last: pd.Timestamp, workspace: Callable[[], Workspace]) -> Site:
    """They have been read already, so the job's keys on how to read must not apply again."""
    time = str(fallback.layout.time)
    as_read = {"time": time, "stamps": "start", "wide": False}
    data = {key: value for key, value in job.content["data"].items() if key not in MainSource.model_fields}
    data |= as_read | {"timezone": fallback.layout.timezone, "join": []}
    joined = []
    if fallback.vintages is not None:
        data["join"] = [as_read | {"issued": AVAILABLE, "interpolate": False}]
        joined = [_excerpt(fallback.vintages)]
    start, end = job.parse().periods.test
    end = max(end, f"{last + clock.DAY:%Y-%m-%d}")
    job = SiteJob(job.content | {"data": data}).changed(periods={"test": (start, end)})
    rows = SiteRows(_excerpt(fallback.rows), tuple(joined))
    return Site(job=job, rows=rows, workspace=workspace, most_configs=MOST_CONFIGS)


def _excerpt(frame: pd.DataFrame) -> Excerpt:
    return Excerpt.of([frame_cells(frame, "its rows", Format(wide=False), None)])
