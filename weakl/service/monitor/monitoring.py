"""A model's archive, set against the actuals that have come."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from weakl.chain.days import PROBABILITIES
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.layout import Layout
from weakl.data.quality.stamps import freshest
from weakl.errors import InputError, listing
from weakl.fitting.site_job import SiteJob
from weakl.fleet.settings import SITE
from weakl.fleet.sums import Total
from weakl.search.worker import Workspace
from weakl.service import archive
from weakl.service.age import check_age
from weakl.service.archive import Archive
from weakl.service.cohort_model import CohortModel
from weakl.service.fleets.block_pool import block_pool
from weakl.service.fleets.index import distinct
from weakl.service.fleets.state import FleetState, problems_of
from weakl.service.fleets.tasks import BlockTask, TaskResult, zone_name
from weakl.service.monitor import alerts
from weakl.service.monitor.actuals import Actuals, series_names
from weakl.service.monitor.fans import Fans
from weakl.service.monitor.scores import DAY, WEEK, Scores
from weakl.storage.location import Location, PathLike

NOTABLE_RISK = 0.05


@dataclass(frozen=True, kw_only=True)
class Monitoring:
    """How the issued forecasts have done. `issued` pools all their rows that have a sound actual.

    `by_site`, `by_lead` and `by_week` have `rows`, `mae`, `rmse`, `backtest_mae`, `naive_mae` and `coverage`.
    `alerts` lists the sites that need a look. `risks` has each rated site's riskiest coming day, the highest first.
    """

    issued: dict[str, Any]
    by_site: pd.DataFrame
    by_lead: pd.DataFrame
    by_week: pd.DataFrame
    alerts: pd.DataFrame
    risks: pd.DataFrame
    _fans: Fans = field(repr=False)

    def described(self) -> dict[str, Any]:
        """As plain values, for JSON."""
        listed = {kind: self.alerts["site"][self.alerts["kind"] == kind].tolist() for kind in alerts.KINDS}
        tables = {name: _records(getattr(self, name)) for name in ("alerts", "risks", "by_lead", "by_week", "by_site")}
        return {"issued": self.issued, **listed, **tables}

    def save_page(
        self, path: PathLike | Location, title: str = "Forecasts in service", notes: Sequence[str] = ()
    ) -> None:
        """Write the operator's page: one HTML file that needs no network. `notes` are shown at its top."""
        from weakl.report.monitor import monitor_page

        at_risk = self.risks["site"][self.risks["probability"] >= NOTABLE_RISK]
        sites = self._fans.of_sites(list(dict.fromkeys([*at_risk, *self.alerts["site"]])))
        Location.of(path).write(
            monitor_page(title, self.described(), self._fans.of_totals(), sites, self._fans.about, notes)
        )


@dataclass(frozen=True, kw_only=True)
class _Watched:
    """What is known of a model beside its actuals. `keys` are the columns that name a row's site in its forecasts."""

    archive: Archive
    layout: Layout
    step: str
    keys: tuple[str, ...]
    renamed: Mapping[str, str] = field(default_factory=dict)
    totals: Mapping[str, Sequence[Total]] = field(default_factory=dict)

    def site_names(self, table: pd.DataFrame) -> np.ndarray:
        """Today's name of each row's site."""
        if not self.keys:
            return np.full(len(table), "", object)
        if SITE in self.keys and self.renamed:
            table = table.assign(**{SITE: table[SITE].replace(dict(self.renamed))})
        return table[SITE].to_numpy() if self.keys == (SITE,) else series_names(table, self.keys)


def monitor_series(model: CohortModel, folder: Location | None, last: str | None) -> Monitoring:
    if folder is None:
        raise InputError("this model was not opened from a folder, so it has no archive. Monitor its fleet.")
    _refuse_without_archive(folder, model.service.archive is not None)
    watched = _Watched(
        archive=Archive(folder), layout=model.layout, step=str(model.layout.step), keys=model.spec.preparation.sites
    )
    return _monitored(watched, last, lambda since: (Actuals.of(model, since), model.zone))


def monitor_fleet(state: FleetState, last: str | None, workers: int | None) -> Monitoring:
    index, job = state.index, SiteJob(state.index.content).model
    _refuse_without_archive(state.folder, index.service.archive is not None)
    blocks = [block.only(set(block.sites) - index.retired) for block in distinct(state.serving)]
    tasks = state.tasks(block for block in blocks if block.sites)

    def read(since: int) -> tuple[Actuals, object]:
        with block_pool(len(tasks), workers) as pool:
            results = pool.results(functools.partial(_read_block, since=since), tasks, _Read)
        if failed := problems_of(results):
            raise InputError(f"the models of {listing(failed)} cannot be read: {next(iter(failed.values()))}")
        zones = sorted(zone for result in results for zone in result.zones if zone)
        zone = "UTC" if index.in_utc else next(iter(zones), None)
        return Actuals.stacked([part for result in results for part in result.parts]), zone

    watched = _Watched(
        archive=Archive(state.folder),
        layout=job.layout,
        step=index.usual.step if index.usual else "1h",
        keys=(SITE, *job.wanted.request.sites),
        renamed=index.renamed,
        totals={site: index.totals_of(site) for site in index.sites},
    )
    return _monitored(watched, last, read)


@dataclass
class _Read(TaskResult):
    parts: list[Actuals] = field(default_factory=list)


def _read_block(task: BlockTask, workspace: Workspace, *, since: int) -> _Read:
    result = _Read()
    assert task.block
    with result.about(task.sites):
        model = task.block.opened(task.models)
        result.parts.append(Actuals.of(model, since))
        result.zones.add(zone_name(model))
    return result


def _refuse_without_archive(folder: Location, is_kept: bool) -> None:
    if not is_kept and not Archive(folder).files(archive.FORECASTS):
        raise InputError(
            f"{folder} does not keep its forecasts. Add a line [archive] to the job and run it again, which leaves the "
            "model as it is."
        )


def _monitored(watched: _Watched, last: str | None, read: Callable[[int], tuple[Actuals, object]]) -> Monitoring:
    """The alerts always go by the last nine weeks, whatever is reported."""
    files, ahead = watched.archive.files(archive.FORECASTS), length(watched.layout.ahead)
    span = clock.FOREVER if last is None else clock.duration(last) // pd.Timedelta(microseconds=1)
    # A forecast for a mistyped date must not pass for the latest one for ever.
    latest = max(files, key=lambda file: (not file.is_late, file.sent), default=None)
    since = max(files[0].issued, latest.issued - span + 1) if latest else clock.FOREVER
    judged_since = latest.issued - alerts.JUDGED_DAYS * DAY - ahead - 2 * DAY if latest else clock.FOREVER
    first = min(since, judged_since)
    actuals, zone = read(first - WEEK - ahead if latest else clock.BEGINNING)

    reported, judged = (Scores(actuals, watched.layout.ahead, zone) for _ in range(2))
    numbers, coming = pd.Index(actuals.sites), []
    for issued, table in watched.archive.issues(archive.FORECASTS, (*watched.keys, "time"), first):
        names = watched.site_names(table)
        for scores in (reported,) * (issued >= since) + (judged,) * (issued >= judged_since):
            scores.add(issued, numbers.get_indexer(names), table)
        if latest and latest.issued - DAY < issued <= latest.issued:
            coming.append(table.assign(**{SITE: names}))

    due = freshest(actuals.newest) if len(actuals.newest) else clock.BEGINNING
    if latest and watched.layout.availability.has_leads:
        due = max(due, latest.issued - length(watched.layout.delay) - length(watched.step))
    if coming:
        check_age(coming[-1], watched.step, False, None)
    recent = {
        f"recent_{name}": values for name, values in alerts.recent_errors(judged).items() if name in ("mae", "coverage")
    }
    moment = latest.issued if latest else None
    totals, days = (_latest(watched, kind, keys, moment) for kind, keys in _OTHER_TABLES)
    pooled = _records(pd.DataFrame(reported.pooled()))[0]
    issue = None if moment is None else clock.from_ticks(np.array([moment]), zone)[0].isoformat()
    return Monitoring(
        issued=pooled | {"issues": reported.issues, "latest_issue": issue},
        by_site=reported.site_table().assign(**recent).sort_values(SITE, ignore_index=True),
        by_lead=reported.lead_table(),
        by_week=reported.week_table(),
        alerts=alerts.alerts(judged, due, zone),
        risks=_risks(_newest_of_each(days, [SITE]), numbers),
        _fans=Fans(
            judged,
            _newest_of_each(coming, [SITE]),
            _newest_of_each(totals, list(Total._fields)),
            watched.totals,
            watched.layout.target,
            zone,
        ),
    )


_OTHER_TABLES = ((archive.TOTALS, (*Total._fields, "time")), (archive.DAYS, ("date",)))


def _latest(watched: _Watched, kind: str, keys: Sequence[str], moment: int | None) -> list[pd.DataFrame]:
    """The tables of the last day's issues."""
    if moment is None:
        return []
    keys = (*watched.keys, *keys) if kind == archive.DAYS else keys
    tables = [table for issued, table in watched.archive.issues(kind, keys, moment - DAY + 1) if issued <= moment]
    return [table.assign(**{SITE: watched.site_names(table)}) for table in tables] if kind == archive.DAYS else tables


def _newest_of_each(tables: Sequence[pd.DataFrame], keys: list[str]) -> pd.DataFrame:
    """The rows of each site's, or each total's, last table."""
    if not tables:
        return pd.DataFrame(columns=keys)
    every = pd.concat([table.assign(number=number) for number, table in enumerate(tables)], ignore_index=True)
    return every[every["number"] == every.groupby(keys)["number"].transform("max")].drop(columns="number")


def _risks(days: pd.DataFrame, sites: pd.Index) -> pd.DataFrame:
    """`load` is the day's forecast peak, or for an export its trough."""
    columns = [SITE, "probability", "direction", "date", "load", "rating"]
    parts = [
        days.assign(direction=direction, probability=days[name], load=days[measure], rating=days[f"{direction}_rating"])
        for direction, measure, name in zip(("import", "export"), ("peak", "trough"), PROBABILITIES, strict=True)
        if name in days
    ]
    table = pd.concat([part[columns] for part in parts]) if parts else pd.DataFrame(columns=columns)
    table = table[table[SITE].isin(sites)].dropna(subset="probability")
    flows = table["load"].where(table["direction"] == "import", -table["load"])
    ranked = table.assign(share=flows.astype(float) / table["rating"].astype(float).clip(lower=1e-300))
    ranked = ranked.sort_values(["probability", "share"], ascending=False, kind="stable")
    return ranked.drop_duplicates(SITE)[columns].reset_index(drop=True)


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """With dates as text, and None for a missing number."""
    dates = {name: table[name].dt.strftime("%Y-%m-%d") for name in table.select_dtypes("datetime")}
    table = table.assign(**dates)
    return table.astype(object).where(table.notna(), None).to_dict("records")
