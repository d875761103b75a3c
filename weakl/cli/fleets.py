"""What the commands print for a fleet's run."""

from collections.abc import Mapping
from typing import Any

from weakl.cli.printing import fleet_seconds_left, print_lines, print_table
from weakl.errors import listing
from weakl.report import fleet as tables
from weakl.report.tables import duration, number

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
