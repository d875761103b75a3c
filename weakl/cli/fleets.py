"""What the commands print and write for a fleet."""

from collections.abc import Mapping, Sequence
from typing import Any

from weakl.cli import outcomes
from weakl.cli.flags import print_json
from weakl.cli.printing import fleet_seconds_left, print_lines, print_table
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
    left = fleet_seconds_left(sites)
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


def update_fleet(model: str, data: Sequence[str], warned: list[str] | None, **options: Any) -> None:
    """Given the list that collects what is `warned` of, it prints JSON."""
    from weakl.service.fleet import Fleet

    fleet, dry_run = Fleet(model), options["dry_run"]
    change = fleet._update(data or None, **options)
    counts = [own.changed for own in change.reports.values() if own.changed]
    last = max((own.last_actual for own in change.reports.values() if own.last_actual is not None), default=None)
    if warned is not None:
        about_sites = outcomes.of_sites(warned, change.reports, change.late)
        print_json(outcomes.of_update(change.number, sum(counts), last, dry_run) | about_sites)
    fleet._judge(change.reports, "updated")
    if warned is None and not change.reports:
        print_lines([f"The table of sites was read{', and nothing was stored' if dry_run else ''}."])
    elif warned is None:
        end = f"The fleet {'would have' if dry_run else 'has'} actuals up to {last}."
        end += f" A day or more late: {listing(change.late)}." if change.late else ""
        print_lines(
            [outcomes.update_line(change.number, f"{sum(counts):,} rows of {len(counts):,} sites", end, dry_run)]
        )


def forecast_fleet(
    model: str,
    files: Mapping[str, Location],
    warned: list[str] | None,
    *,
    contributions: bool,
    strict: bool,
    max_age: str | None,
    archive: bool,
    **options: Any,
) -> None:
    """`files` go by their flags. They are written even if too many sites then count as failed."""
    from weakl.data.quality.stamps import late_sites
    from weakl.service.fleet import Fleet
    from weakl.service.fleets.forecasting import ForecastOptions

    fleet = Fleet(model)
    days, totals = ("--total-days" in files or flag in files for flag in ("--days", "--totals"))
    issue = fleet.issue(
        wishes=ForecastOptions(
            contributions=contributions, strict=strict, days=days, totals=totals, max_age=max_age, archive=archive
        ),
        **options,
    )
    made = {"--out": issue.forecasts, "--days": issue.days, "--totals": issue.totals, "--total-days": issue.total_days}
    for flag, file in files.items():
        write_table(made[flag], file)
    fleet._archive(issue, options["at"])
    if warned is None:
        print(outcomes.forecast_line(issue.forecasts, files["--out"], issue.forecasts["site"].nunique()))
    else:
        late = late_sites({site: own.newest for site, own in issue.reports.items() if own.newest is not None})
        print_json(outcomes.of_forecast(issue.forecasts, files) | outcomes.of_sites(warned, issue.reports, late))
    fleet.judge(issue)
