"""Give a site the best model that its rows allow."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.data import kept_rows, vintages
from weakl.data.availability import length
from weakl.data.layout import TIME_OF_DAY
from weakl.data.reading.header import folded
from weakl.data.reading.rows import NoRowsError, Request
from weakl.data.reading.source import DetectedFormat
from weakl.data.reading.table import Table, read_table
from weakl.data.reading.values import MISSING_MARKS
from weakl.errors import InputError, listing
from weakl.fleet.shares import SiteRows
from weakl.runs.fleet import standing
from weakl.runs.fleet.borrowing import BorrowingRun
from weakl.runs.fleet.donors import Donors, load_shape
from weakl.runs.fleet.fitting import SiteRun
from weakl.runs.fleet.site_job import SiteJob
from weakl.runs.fleet.site_model import SiteForecaster, open_site
from weakl.runs.fleet.solo import solo_session
from weakl.runs.fleet.standing import OwnPeriods, Readings
from weakl.runs.series.plan import LoadPlan
from weakl.search.worker import Workspace
from weakl.service.new_rows import Reading
from weakl.service.sums.fallback import Fallback
from weakl.storage.fleet_folder import site_model

YOUNG_REFITS = "7d"
TELLING_SPAN = "20d"
"""Fewer rows may not show their step, or whether days or months come first."""


@dataclass(frozen=True)
class Usual:
    """How the fleet's files are read. It settles the rows of a site that are too few to tell."""

    step: str
    habits: list[DetectedFormat]


@dataclass(frozen=True)
class Choice:
    """A run that is ready to start, with the status that it will give the site."""

    run: SiteRun
    job: SiteJob
    status: str = standing.OK
    reasons: tuple[str, ...] = ()
    donors: tuple[str, ...] = ()

    @property
    def reason(self) -> str:
        lacking = listing((f"`{name}`" for name in self.job.lacking), 4)
        return "; ".join([*self.reasons, *([f"its model does without {lacking}, which it lacks"] if lacking else [])])


@dataclass(kw_only=True)
class Site:
    job: SiteJob
    rows: SiteRows
    workspace: Callable[[], Workspace]
    most_configs: int
    usual: Usual | None = None

    @functools.cached_property
    def readings(self) -> Readings:
        data = self.job.parse(self.rows).data
        target = str(data.target)
        if self.rows.main is None or all(_is_blank(cells.frame, target) for cells in self.rows.main.files):
            return Readings(pd.DatetimeIndex([]), np.empty(0))
        frame = self._table(Request([target], target, numeric=[target]), with_joined=False).frame
        return Readings.of(frame[data.time_name], frame[target])

    @property
    def own_periods(self) -> OwnPeriods | None:
        return self.readings.own_periods(self.job.parse().periods)

    def shape(self, before: str) -> np.ndarray:
        chosen = self.readings.wall < pd.Timestamp(before)
        return load_shape(self.readings.wall[chosen], self.readings.values[chosen])

    def choices(self, donors: Donors | None) -> Iterator[Choice | InputError | None]:
        """The ways to fit it, best first, or why one cannot be planned. None says that the next needs `donors`."""
        if self.readings.fill(self.job.parse().periods):
            yield self._planned(self.job)
        own = self.own_periods
        if own is None:
            return
        job = self.job.with_periods(own.spans)
        since = f"it has {own.days_before_test} days of readings before its test period"
        if not own.is_young:
            yield self._planned(job, reasons=(f"it has periods of its own, from {own.spans['train'][0]}",))
            return
        if donors is None:
            yield None
            return
        refit = job.parse().refit
        if refit is None or refit.every == "off" or length(refit.every) > length(YOUNG_REFITS):
            job = job.changed(refit={"every": YOUNG_REFITS})
        if donors.names:
            yield self._borrowing(self._planned(job, standing.BORROWED, (since,)), own, donors)
        with contextlib.suppress(InputError):  # It may have no other terms.
            job = job.without_yearly_terms()
        yield self._planned(job, standing.SHORT, (f"{since}, and is fitted alone",))

    def fallback(self) -> Fallback:
        job = self.job.parse(self.rows)
        target, time = str(job.data.target), job.data.time_name
        request = Request(None, target, numeric=[target])
        try:
            table = self._table(request, with_joined=True)
        except InputError:  # The fallback itself needs the load alone.
            table = self._table(Request([target], target, numeric=[target]), with_joined=False)
            table.detected_format += [{} for _ in job.data.joined]
        rows = kept_rows.plain(table.frame, time, list(table.frame))
        rows = rows[: rows[target].last_valid_index() + 1] if self.usual else rows
        zone = job.data.timezone or getattr(rows[time].dt.tz, "key", None)
        split_by = TIME_OF_DAY if job.layout().by_time_of_day else "none"
        numbers = [name for name in rows.columns[1:] if rows[name].dtype == float]
        return Fallback(
            reading=Reading.of(
                job.data, table.detected_format, Request(None, target, numeric=numbers), list(rows.columns[1:])
            ),
            layout=dataclasses.replace(
                job.layout(), step=table.step, timezone=zone, split_by=split_by, weight=None, observed=()
            ),
            rows=rows,
            vintages=vintages.combined([issued for issued in table.vintages if issued.shape[1] > 2]),
            intervals=job.intervals,
        )

    def _table(self, request: Request, with_joined: bool) -> Table:
        data = self.job.parse(self.rows).data
        data = data if with_joined else data.model_copy(update={"join": ()})
        count = sum(len(cells.frame) for cells in self.rows.main.files) if self.rows.main else 0
        if self.usual is None or count * length(self.usual.step) > length(TELLING_SPAN):
            return read_table(data, request)
        detected_format = [*self.usual.habits, *({} for _ in data.joined)][: 1 + len(data.joined)]
        try:
            return read_table(data, request, None, detected_format, self.usual.step)
        except InputError:
            return read_table(data, request)

    def _planned(self, job: SiteJob, status: str = standing.OK, reasons: tuple[str, ...] = ()) -> Choice | InputError:
        """A site that lacks some of the weather does without the terms that read it."""
        try:
            try:
                plan = LoadPlan(job.parse(self.rows), None, self.most_configs)
            except InputError:
                lacking = self._lacking(job)
                if not lacking:
                    raise
                job = job.without_columns(lacking)
                plan = LoadPlan(job.parse(self.rows), None, self.most_configs)
        except InputError as error:
            return error
        return Choice(SiteRun(plan, solo_session(self.workspace())), job, status, reasons)

    def _lacking(self, job: SiteJob) -> list[str]:
        """Columns that are there but empty. One that is in no source at all is a slip in the job."""
        wanted, target = job.columns(), str(job.parse().data.target)
        with contextlib.suppress(NoRowsError):
            table = self._table(Request([target, *wanted], target, numeric=[target], optional=wanted), with_joined=True)
            issued = {name for frame in table.vintages for name in frame}
            absent = wanted - set(table.frame) if None in self.rows.joined else set()
            return [
                *absent,
                *(name for name in wanted - issued if name in table.frame and not table.frame[name].count()),
            ]
        return []

    def _borrowing(self, planned: Choice | InputError, own: OwnPeriods, donors: Donors) -> Choice | InputError:
        if isinstance(planned, InputError):
            return planned
        plan = planned.run.plan
        opened = {}
        for name in donors.nearest(self.shape(own.spans["train"][1]), donor_kind(plan, planned.job)):
            with contextlib.suppress(InputError):
                if isinstance(model := open_site(site_model(donors.models, name)), SiteForecaster):
                    opened[name] = model
        if not opened:
            return InputError("no site with a long history has its step and columns.")
        run = BorrowingRun(plan, planned.run.session, list(opened.values()))
        reasons = (f"{planned.reasons[0]}, and borrows from {listing(opened)}",)
        return dataclasses.replace(planned, run=run, reasons=reasons, donors=tuple(opened))


def donor_kind(plan: LoadPlan, job: SiteJob) -> str:
    return " ".join([str(plan.layout.step), *job.lacking])


def _is_blank(cells: pd.DataFrame, target: str) -> bool:
    columns = [cells[name] for name in cells if folded(name) == folded(target)]
    if not columns or pd.api.types.is_numeric_dtype(columns[0]):
        return cells.empty or (bool(columns) and not columns[0].count())
    return bool(pd.Series(columns[0].dropna().unique(), dtype="str").str.strip().str.lower().isin(MISSING_MARKS).all())
