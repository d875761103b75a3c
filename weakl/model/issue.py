"""Gather the blocks' forecasts into one issue."""

from __future__ import annotations

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakl.chain.counting import LONGEST_SILENCE
from weakl.chain.steps.quality import QUALITY
from weakl.chain.sums import Sums, Total
from weakl.data import clock
from weakl.data.fleet import twins
from weakl.data.fleet.grid import in_fleet_zone
from weakl.data.quality import stamps
from weakl.data.quality.stamps import freshest
from weakl.data.text import TEXT
from weakl.errors import InputError, describe_fault, warn
from weakl.model import ages, sent_weather
from weakl.model.ages import Age
from weakl.model.forecasting import ForecastOptions, Forecasts, Times, Timing, forecast_block, usual_times
from weakl.model.index import Index
from weakl.model.issuing import NOT_YET
from weakl.model.model import Model
from weakl.model.pool import BlockPool
from weakl.model.reports import SiteReport
from weakl.model.settling import without_totals
from weakl.model.stand_ins import STAND_IN, stand_in_sums, stand_ins
from weakl.model.tasks import BlockTask
from weakl.model.totals import TotalsClock
from weakl.reading.fleet.names import name_parts
from weakl.reading.fleet.settings import SITE
from weakl.storage.stored_files import UnreadableFileError

NEW_HOURS, TWINS, MISSING = "new hours", "twins", "site missing"
ALL_CLOSED = (
    "every site is usually closed at all of these times, so there is nothing to forecast. "
    "Give the rows of an open day, or with `ahead`, a later --at."
)


@dataclass(frozen=True)
class Issue:
    """The tables of days and of totals are empty unless its `options` call for them. `reports` goes by site.

    `weather` is what it was made with. One that `is_belated` was issued for now, although the actuals are old.
    """

    forecasts: pd.DataFrame
    days: pd.DataFrame
    totals: pd.DataFrame
    total_days: pd.DataFrame
    weather: pd.DataFrame | None
    reports: dict[str, SiteReport]
    options: ForecastOptions
    is_belated: bool
    has_twins: bool

    @property
    def needs_a_look(self) -> bool:
        return self.is_belated or self.has_twins or any(own.needs_a_look for own in self.reports.values())


class _Blocks:
    """The tasks of an issue, and their `results` under the latest `timing`."""

    def __init__(self, model: Model, pool: BlockPool, tasks: Sequence[BlockTask], options: ForecastOptions) -> None:
        self._model, self._pool, self._tasks, self._options = model, pool, tasks, options
        self.timing, self.results = Timing(), [Forecasts() for _ in tasks]

    def ask(self, is_needed: Callable[[BlockTask, Forecasts], object] = lambda *_: True, **timing: Any) -> None:
        """Forecast again, with some changes to the timing, wherever that is needed."""
        self.timing = dataclasses.replace(self.timing, **timing)
        work = functools.partial(forecast_block, options=self._options, timing=self.timing)
        numbers = [number for number, task in enumerate(self._tasks) if is_needed(task, self.results[number])]
        found = self._pool.results(self._model, work, [self._tasks[number] for number in numbers], Forecasts)
        for number, result in zip(numbers, found, strict=True):
            self.results[number] = result

    def gathered(self, name: str) -> list[Any]:
        return [item for result in self.results for item in getattr(result, name)]

    def overdue_after_closing(self) -> pd.Timedelta:
        """For how long an actual has been due, if the issue follows on from sites that closed after their last."""
        awaited = self.gathered("awaited")
        return ages.age_of(max(awaited)) if awaited and not self.timing.times else pd.Timedelta.max


def issue_of(model: Model, pool: BlockPool, tasks: Sequence[BlockTask], options: ForecastOptions, at: object) -> Issue:
    """A block whose meters are late, or that the data leaves out, is then forecast for the same rows as the others."""
    index, blocks = model.index, _Blocks(model, pool, tasks, options)
    blocks.ask(at=at)
    times, moment = _of_most_sites(blocks.results)
    if (usual := times or moment) is not None:
        blocks.ask(lambda _, result: result.assumed - {usual}, times=times, moment=moment)
    if moment and blocks.overdue_after_closing() <= ages.USUAL_AGE < ages.age_of(moment):
        blocks.ask(now=True)  # The actuals are as new as they can be.
    forecasts = _stacked(blocks.gathered("tables"), index)
    if is_belated := _must_be_for_now(model, blocks, forecasts, options.max_age):
        blocks.ask(now=True)
    if pairs := _twins(index, blocks.results):
        blocks.ask(lambda task, _: not pairs.keys().isdisjoint(task.sites), twins=tuple(pairs))
    if is_belated or pairs:
        forecasts = _stacked(blocks.gathered("tables"), index)

    results, reports = blocks.results, _reports(tasks, blocks.results)
    if forecasts.empty and reports and not any(own.problem or own.refused_rows for own in reports.values()):
        raise InputError(ALL_CLOSED)
    if all(own.refused_rows for own in reports.values()):  # There are no others.
        reports = {site: SiteReport(problem=own.refused_rows, is_refusal=True) for site, own in reports.items()}
        results, forecasts = [], pd.DataFrame()
    failed = _failed_sites(index, reports, forecasts)
    substitutes = stand_ins(forecasts, failed, index) if failed else pd.DataFrame()
    try:
        totals, total_days = _totals(index, pool, results, substitutes, options)
    except UnreadableFileError as error:
        unsettled = [dataclasses.replace(task, since=clock.BEGINNING) for task in tasks]
        return issue_of(without_totals(model, error), pool, unsettled, options, at)
    except Exception as error:  # Totals that only the archive wants must not cost the sites' forecasts.
        if options.totals:
            raise
        warn(f"The totals could not be worked out, so the archive does without them: {describe_fault(error)}")
        totals = total_days = pd.DataFrame()
    if failed:
        forecasts = _stacked([forecasts, substitutes], index)
    marks = {NEW_HOURS: blocks.gathered("with_new_hours"), TWINS: pairs, STAND_IN: failed}
    _mark(totals, total_days, marks | {MISSING: set(failed) - index.levels.keys()}, index)
    _describe(is_belated, forecasts, pairs)
    days = _stacked([table for result in results for table in result.days], index)
    weather = sent_weather.latest(table for result in results for table in result.weather)
    return Issue(forecasts, days, totals, total_days, weather, reports, options, is_belated, bool(pairs))


def _must_be_for_now(model: Model, blocks: _Blocks, forecasts: pd.DataFrame, max_age: str | None) -> bool:
    """Whether a model in live service has issued for the past. Rows that were asked for cannot be moved."""
    assert model.index.usual
    if forecasts.empty:
        return max_age is None and ages.USUAL_AGE < blocks.overdue_after_closing() <= ages.LIVE_AGE
    age, timing = Age.of(forecasts, model.index.usual.step), blocks.timing
    if max_age is not None:
        age.refuse_beyond(max_age)
    if max_age is not None or timing.at is not None or not age.is_overdue(model, max(blocks.gathered("last_row"))):
        return False
    if timing.times and age.ago <= age.usual:
        return False
    given = blocks.gathered("last_given")
    if timing.times or (given and max(given) < stamps.now() - clock.TICKS_PER_DAY):
        raise InputError(
            f"This forecast is old: it {age.when}, and its data has no row for these days. "
            f"{ages.REMEDY} {ages.TO_REPLAY}"
        )
    return True


def _twins(index: Index, results: Sequence[Forecasts]) -> dict[str, str]:
    spans = {site: span for result in results for site, span in result.spans.items()}
    reached = freshest(np.array([span.last for span in spans.values()] or [0]))
    return twins.twins(spans, reached, reached - twins.YOUNG, index.table, index.started_at)


def _describe(is_belated: bool, forecasts: pd.DataFrame, pairs: Mapping[str, str]) -> None:
    if is_belated:
        warn(f"The model's actuals are old, so it issues for now, from {forecasts['time'].min()} on. {ages.REMEDY}")
    if pairs:
        warn(twins.describe_twins(pairs))


def _reports(tasks: Sequence[BlockTask], results: Sequence[Forecasts]) -> dict[str, SiteReport]:
    reports = {site: result.of(site) for task, result in zip(tasks, results, strict=True) for site in task.sites}
    for own in reports.values():
        if own.refused_rows and own.problem:
            own.problem = own.refused_rows
        elif own.refused_rows:
            own.warnings.append(f"It is forecast for the rows of the others, although {own.refused_rows}")
    return dict(sorted(reports.items()))


def _failed_sites(index: Index, reports: Mapping[str, SiteReport], forecasts: pd.DataFrame) -> list[str]:
    """Those that should have rows among the others' and have none. One that is long silent has no load to stand for."""
    failed = {site for site, own in reports.items() if own.problem and not own.problem.startswith(NOT_YET)}
    failed &= index.serving.keys()
    if not failed or forecasts.empty or index.is_series:
        return []
    newest = index.newest
    return sorted(site for site in failed - set(forecasts[SITE]) if newest[site] >= index.reached - LONGEST_SILENCE)


def _mark(totals: pd.DataFrame, days: pd.DataFrame, marks: Mapping[str, Iterable[str]], index: Index) -> None:
    """Give the totals of some sites each quality, the gravest last. One that lacks a site altogether is withheld."""
    for text, sites in marks.items():
        own = {total for site in sites for total in index.totals_of(site)}
        for table in (table for table in (totals, days) if own and len(table)):
            is_marked = pd.MultiIndex.from_frame(table[list(Total._fields)]).isin(own)
            if table is totals:
                table.loc[is_marked, QUALITY] = text
            if text == MISSING:
                numbers = table.select_dtypes(float).columns.difference(["lead_hours", "hours"])
                table.loc[is_marked, numbers] = np.nan


def _of_most_sites(results: Sequence[Forecasts]) -> tuple[Times | None, int | None]:
    """The times that they list or, failing that, the moment at which they issue."""
    if times := sum((result.times for result in results), Counter()):
        return usual_times(times), None
    moments = [moment for result in results for moment in result.moments]
    # A new site's few rows cannot show whether their dates are right.
    moments = moments or [moment for result in results for moment in result.fallback_moments]
    return None, freshest(np.array(moments)) if moments else None


def _stacked(tables: Sequence[pd.DataFrame], index: Index) -> pd.DataFrame:
    tables = [in_fleet_zone(table, index.in_utc) for table in tables if len(table)]
    if not tables:
        return pd.DataFrame()
    if index.is_series:
        return tables[0]
    columns = max((list(table) for table in tables), key=len)
    stacked = pd.concat(tables, ignore_index=True)
    stacked = stacked[[*columns, *stacked.columns.difference(columns)]]
    if not stacked[SITE].is_monotonic_increasing:
        stacked = stacked.sort_values(SITE, kind="stable", ignore_index=True)
    in_data = index.fleet.site_columns
    for place, name in enumerate(in_data):
        if name not in stacked or (name != SITE and stacked[name].hasnans):
            values = {site: name_parts(site, len(in_data))[place] for site in stacked[SITE].unique()}
            stacked = stacked.drop(columns=name, errors="ignore")
            stacked.insert(1 + place, name, stacked[SITE].map(values).astype(TEXT))
    return stacked


def _totals(
    index: Index, pool: BlockPool, results: Sequence[Forecasts], substitutes: pd.DataFrame, options: ForecastOptions
) -> tuple[pd.DataFrame, pd.DataFrame]:
    issued = {zone: moment for result in results for zone, moment in result.issued.items()}
    if not issued or not index.usual:
        return pd.DataFrame(), pd.DataFrame()
    timing = TotalsClock.of(index.content, index.usual.step, issued)
    parts = [part for result in results for part in result.issue]
    sums, issue = (
        pool.sums(results),
        Sums.added([*parts, *([stand_in_sums(substitutes, index)] if len(substitutes) else [])]),
    )
    found = index.totals.replayed(timing, sums, issue, issued[timing.zone])
    has_leads = timing.spec.preparation.layout.availability.has_leads
    rows = found.replay.rows.issued == issued[timing.zone] if has_leads else True
    rows = rows & np.isin(found.replay.ticks, issue.ticks)
    closing = [own for result in results for own in result.closing]
    kept = found.whole(rows, has_leads, closing) if len(issued) > 1 or not has_leads else (found.sites > 0) & rows
    days = found.days(kept, with_actuals=False) if options.days and options.totals else None
    tables = found.table(kept, with_actuals=False), pd.DataFrame() if days is None else days
    return in_fleet_zone(tables[0], index.in_utc), in_fleet_zone(tables[1], index.in_utc)
