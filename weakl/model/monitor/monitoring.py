"""A model's archive, set against the actuals that have come."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from weakl.chain.days import PROBABILITIES
from weakl.chain.sums import Total
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.layout import Layout
from weakl.data.quality import stamps
from weakl.data.quality.stamps import freshest
from weakl.errors import warn
from weakl.model import archive
from weakl.model.ages import REMEDY, Age
from weakl.model.archive import Archive, Sent
from weakl.model.monitor import alerts
from weakl.model.monitor.actuals import Actuals, series_names
from weakl.model.monitor.fans import Fans
from weakl.model.monitor.scores import DAY, WEEK, Scores
from weakl.reading.fleet.settings import SITE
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
class Watched:
    """What is known of a model beside its actuals. `keys` are the columns that name a row's site in its forecasts."""

    archive: Archive
    layout: Layout
    keys: tuple[str, ...]
    renamed: Mapping[str, str] = field(default_factory=dict)
    totals: Mapping[str, Sequence[Total]] = field(default_factory=dict)

    def by_site(self, table: pd.DataFrame, key: str) -> pd.DataFrame:
        """With today's name of each row's site. Of an issue that had a site under two names, the older one counts."""
        if SITE in self.keys and self.renamed and table[SITE].isin(self.renamed.keys()).any():
            today = table[SITE].map(self.renamed)
            table = pd.concat([table[today.notna()].assign(**{SITE: today.dropna()}), table[today.isna()]])
            table = table.drop_duplicates([*self.keys, key])
        if self.keys == (SITE,):
            return table
        return table.assign(**{SITE: series_names(table, self.keys) if self.keys else ""})


class Found(NamedTuple):
    """The `actuals`, the `zone` that times are shown in, and the `problems` of the sites whose models do not open."""

    actuals: Actuals
    zone: object
    problems: Mapping[str, str]


def monitored(watched: Watched, last: str | None, read: Callable[[int], Found]) -> Monitoring:
    """`read` gives the actuals from a tick on. The alerts go by the last nine weeks, whatever is reported."""
    files, layout = watched.archive.files(archive.FORECASTS), watched.layout
    # By its sending, so that a forecast for a mistyped date does not pass for the latest one for ever.
    latest = max(files, key=lambda file: (not file.is_late, file.sent)).issued if files else None
    if latest is None:
        since = judged_since = clock.FOREVER
    else:
        since = max(files[0].issued, clock.BEGINNING if last is None else latest - length(last) + 1)
        judged_since = latest - (alerts.JUDGED_DAYS + 2) * DAY - length(layout.ahead)
    first = min(since, judged_since)
    actuals, zone, problems = read(first - WEEK - length(layout.ahead) if files else clock.BEGINNING)

    reported, judged = (Scores(actuals, layout.ahead, zone) for _ in range(2))
    numbers, coming = pd.Index(actuals.sites), []
    for issued, table in watched.archive.issues(archive.FORECASTS, (*watched.keys, "time"), first):
        table = watched.by_site(table, "time")
        sites = numbers.get_indexer(table[SITE])
        if issued >= since:
            reported.add(issued, sites, table)
        if issued >= judged_since:
            judged.add(issued, sites, table)
        if latest is not None and latest - DAY < issued <= latest:
            coming.append(table)
    if coming and _is_live(files, layout) and (age := Age.of(coming[-1], str(layout.step))).age > age.usual:
        warn(f"The latest archived forecast is old: it {age.when}. {REMEDY}")

    recent = alerts.recent_errors(judged)
    by_site = reported.site_table().assign(recent_mae=recent["mae"], recent_coverage=recent["coverage"])
    totals = _last_days_tables(watched, archive.TOTALS, (*Total._fields, "time"), latest)
    days = _last_days_tables(watched, archive.DAYS, (*watched.keys, "date"), latest)
    issue = None if latest is None else clock.from_ticks(np.array([latest]), zone)[0].isoformat()
    return Monitoring(
        issued=_records(pd.DataFrame(reported.pooled()))[0] | {"issues": reported.issues, "latest_issue": issue},
        by_site=by_site.sort_values(SITE, ignore_index=True),
        by_lead=reported.lead_table(),
        by_week=reported.week_table(),
        alerts=alerts.alerts(judged, _actuals_due(actuals, layout, files, coming), zone, problems),
        risks=_risks(_newest_of_each([watched.by_site(table, "date") for table in days], [SITE]), numbers),
        _fans=Fans(
            judged,
            _newest_of_each(coming, [SITE]),
            _newest_of_each(totals, list(Total._fields)),
            watched.totals,
            layout.target,
            zone,
        ),
    )


def _actuals_due(actuals: Actuals, layout: Layout, files: Sequence[Sent], coming: Sequence[pd.DataFrame]) -> int:
    """The tick up to which every site should have actuals: by the others, by the latest forecast, and by the clock."""
    lag = _lag(layout)
    due = [freshest(actuals.newest) if len(actuals.newest) else clock.BEGINNING]
    due += [int(clock.ticks(pd.DatetimeIndex(table["time"])).min()) - lag for table in coming[-1:]]
    if _is_live(files, layout):
        due.append(stamps.now() - lag)
    return max(due)


def _lag(layout: Layout) -> int:
    return round(layout.availability.oldest_days * DAY) + length(layout.step)


def _is_live(files: Sequence[Sent], layout: Layout) -> bool:
    """The clock says nothing of a simulation, none of whose forecasts was sent near its time."""
    reach = _lag(layout) + DAY
    return any(abs(file.sent - file.issued) <= reach for file in files)


def _last_days_tables(watched: Watched, kind: str, keys: Sequence[str], latest: int | None) -> list[pd.DataFrame]:
    if latest is None:
        return []
    return [table for issued, table in watched.archive.issues(kind, keys, latest - DAY + 1) if issued <= latest]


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
