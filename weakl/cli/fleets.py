"""What the commands print and write for a fleet."""

from collections.abc import Mapping, Sequence
from typing import Any

from weakl.cli.printing import print_lines, print_table
from weakl.errors import listing
from weakl.report import fleet as tables
from weakl.report.tables import duration, number
from weakl.service.files import write_table
from weakl.storage.location import Location

MOST_TOTALS, MOST_SITES = 12, 20


def print_fleet_summary(summary: Mapping[str, Any], folder: str) -> None:
    section = summary["fleet"]
    print_lines([summary["title"], ""] if summary["title"] else [])
    print_lines([f"{section['sites']:,} sites: {tables.status_line(section['statuses'])}.", ""])
    for rows in (tables.spread_rows(summary), tables.total_rows(summary, MOST_TOTALS)):
        if len(rows) > 1:
            print_table(rows)
    print_lines(
        [
            *tables.remarks(summary),
            "Each site's errors and status are in sites.parquet.",
            f"Report: {folder}/report.html",
        ]
    )


def print_sites_done(sites: Mapping[str, Any]) -> None:
    left = (sites["total"] - sites["done"]) / sites["rate"] if sites["rate"] else 0
    parts = [f"Sites: {sites['done']:,} of {sites['total']:,} done", tables.status_line(sites["statuses"])]
    parts += [f"{number(sites['rate'], 3)} a second, {duration(left)} left"] if left else []
    print_lines(["; ".join(filter(None, parts))])


def print_fleet_check(described: Mapping[str, Any]) -> None:
    section = described["fleet"]
    print_lines([f"{section['sites']:,} sites: {tables.status_line(section['statuses'])}.", ""])
    sizes = listing(section["cohort_sizes"], 5)
    cohorts = (
        f"{section['cohorts']:,} cohort(s) of {sizes} site(s), about {duration(section['core_seconds'])} on one core."
    )
    print_lines(
        [cohorts, *([f"Each site is fitted alone, since {why}."] if (why := section["not_shared"]) else []), ""]
    )
    if odd := section["odd"]:
        print_table([["Site", "Status", "Reason"], *([*site.values()] for site in odd[:MOST_SITES])])
        print_lines([f"For the other {len(odd) - MOST_SITES:,}, add --json.", ""] if odd[MOST_SITES:] else [])
    print_lines([f"The rest is of one site, {section['example']}:"] if section["example"] else [])


def update_fleet(model: str, data: Sequence[str], join: Sequence[str], **options: Any) -> None:
    from weakl.service.fleet import Fleet

    table = Fleet(model).update(data or None, join=join, **options)
    print(
        f"{table['changed'].sum():,} rows of {(table['changed'] > 0).sum():,} sites were new or changed. "
        f"The fleet has actuals up to {table['last_actual'].max()}."
    )


def forecast_fleet(
    model: str, files: Mapping[str, Location], *, contributions: bool, strict: bool, **options: Any
) -> None:
    """`files` go by their flags. They are written even if too many sites then count as failed."""
    from weakl.service.fleet import Fleet
    from weakl.service.fleets.forecasting import ForecastOptions

    fleet = Fleet(model)
    days, totals = ("--total-days" in files or flag in files for flag in ("--days", "--totals"))
    issue = fleet.issue(
        wishes=ForecastOptions(contributions=contributions, strict=strict, days=days, totals=totals), **options
    )
    made = {"--out": issue.forecasts, "--days": issue.days, "--totals": issue.totals, "--total-days": issue.total_days}
    for flag, file in files.items():
        write_table(made[flag], file)
    table = issue.forecasts
    issued = f", issued {table['issued'].max()}" if "issued" in table else ""
    span = f"{table['time'].min()} to {table['time'].max()}"
    print(f"Wrote {len(table):,} forecasts of {table['site'].nunique():,} sites{issued}, {span}, to {files['--out']}")
    fleet.judge(issue)
