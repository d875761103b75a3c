"""Gather the blocks' forecasts into one issue."""

from __future__ import annotations

import dataclasses
import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.chain.sums import Sums
from weakl.data import clock
from weakl.data.fleet.grid import in_fleet_zone
from weakl.data.quality.stamps import freshest, late_sites
from weakl.data.text import TEXT
from weakl.errors import describe_fault, listing, warn
from weakl.model.forecasting import ForecastOptions, Forecasts, Timing, forecast_block, usual_times
from weakl.model.index import Index
from weakl.model.model import Model
from weakl.model.pool import BlockPool
from weakl.model.reports import SiteReport
from weakl.model.settling import without_totals
from weakl.model.tasks import BlockTask
from weakl.model.totals import TotalsClock
from weakl.reading.fleet.names import name_parts
from weakl.reading.fleet.settings import SITE
from weakl.storage.stored_files import UnreadableFileError

TWINS_WITHIN = 31 * clock.TICKS_PER_DAY


@dataclass(frozen=True)
class Issue:
    """The tables of days and of totals are empty unless its `options` call for them. `reports` goes by site."""

    forecasts: pd.DataFrame
    days: pd.DataFrame
    totals: pd.DataFrame
    total_days: pd.DataFrame
    reports: dict[str, SiteReport]
    options: ForecastOptions


def issue_of(model: Model, pool: BlockPool, tasks: Sequence[BlockTask], options: ForecastOptions, at: object) -> Issue:
    """A block whose meters are late, or that the data leaves out, is then forecast for the same rows as the others."""
    index = model.index

    def asked(chosen: Sequence[BlockTask], timing: Timing) -> list[Forecasts]:
        return pool.results(model, functools.partial(forecast_block, options=options, timing=timing), chosen, Forecasts)

    results = asked(tasks, Timing(at=at))
    timing = _of_most_sites(results)
    usual = timing.times or timing.moment
    lagging = [number for number, result in enumerate(results) if usual is not None and result.assumed - {usual}]
    for number, result in zip(lagging, asked([tasks[number] for number in lagging], timing), strict=True):
        results[number] = result

    reports = {site: result.of(site) for task, result in zip(tasks, results, strict=True) for site in task.sites}
    for own in reports.values():
        if own.refused_rows and own.problem:
            own.problem = own.refused_rows
        elif own.refused_rows:
            own.warnings.append(f"It is forecast for the rows of the others, although {own.refused_rows}")
    if all(own.refused_rows for own in reports.values()):  # There are no others.
        reports = {site: SiteReport(problem=own.refused_rows, is_refusal=True) for site, own in reports.items()}
        results = []
    forecasts = _stacked([table for result in results for table in result.tables], index)
    days = _stacked([table for result in results for table in result.days], index)
    try:
        totals, total_days = _totals(index, pool, results, options)
    except UnreadableFileError as error:
        unsettled = [dataclasses.replace(task, since=clock.BEGINNING) for task in tasks]
        return issue_of(without_totals(model, error), pool, unsettled, options, at)
    except Exception as error:  # Totals that only the archive wants must not cost the sites' forecasts.
        if options.totals:
            raise
        warn(f"The totals could not be worked out, so the archive does without them: {describe_fault(error)}")
        totals = total_days = pd.DataFrame()
    if options.needs_totals:
        _warn_of_twins(index, reports)
    return Issue(forecasts, days, totals, total_days, dict(sorted(reports.items())), options)


def _warn_of_twins(index: Index, reports: Mapping[str, SiteReport]) -> None:
    """A site that fell silent about when another began may be the same meter under a new name."""
    newest = {site: own.newest for site, own in reports.items() if own.newest is not None}
    silent = pd.Series({site: newest[site] for site in late_sites(newest)}, dtype=np.int64).sort_values()
    started = {site: tick for site, tick in index.started_at.items() if site in newest and site not in silent}
    begun = pd.Series(started, dtype=np.int64).sort_values()

    def near(ours: pd.Series, theirs: pd.Series) -> str:
        has_twin = theirs.searchsorted(ours + TWINS_WITHIN, "right") > theirs.searchsorted(ours - TWINS_WITHIN)
        return listing(sorted(ours.index[has_twin]))

    if new := near(begun, silent):
        old = near(silent, begun)
        warn(
            f"The totals may count a load twice: the new site(s) {new} began about when {old} fell silent. If one is "
            "the other, say so under `formerly` in the table of sites. If a silent one is gone, mark it `retired`."
        )


def _of_most_sites(results: Sequence[Forecasts]) -> Timing:
    if times := sum((result.times for result in results), Counter()):
        return Timing(times=usual_times(times))
    moments = [moment for result in results for moment in result.moments]
    # A new site's few rows cannot show whether their dates are right.
    moments = moments or [moment for result in results for moment in result.fallback_moments]
    return Timing(moment=freshest(np.array(moments)) if moments else None)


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
        if name not in stacked:
            values = {site: name_parts(site, len(in_data))[place] for site in stacked[SITE].unique()}
            stacked.insert(1 + place, name, stacked[SITE].map(values).astype(TEXT))
    return stacked


def _totals(
    index: Index, pool: BlockPool, results: Sequence[Forecasts], options: ForecastOptions
) -> tuple[pd.DataFrame, pd.DataFrame]:
    issued = {zone: moment for result in results for zone, moment in result.issued.items()}
    if not issued or not index.usual:
        return pd.DataFrame(), pd.DataFrame()
    timing = TotalsClock.of(index.content, index.usual.step, issued)
    sums, issue = pool.sums(results), Sums.added(part for result in results for part in result.issue)
    found = index.totals.replayed(timing, sums, issue, issued[timing.zone])
    has_leads = timing.spec.preparation.layout.availability.has_leads
    rows = found.replay.rows.issued == issued[timing.zone] if has_leads else True
    rows = rows & np.isin(found.replay.ticks, issue.ticks)
    kept = found.whole(rows, by_issue=has_leads) if len(issued) > 1 or not has_leads else (found.sites > 0) & rows
    days = found.days(kept, with_actuals=False) if options.days and options.totals else None
    tables = found.table(kept, with_actuals=False), pd.DataFrame() if days is None else days
    return in_fleet_zone(tables[0], index.in_utc), in_fleet_zone(tables[1], index.in_utc)
