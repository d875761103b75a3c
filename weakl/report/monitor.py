"""The operator's page: the coming days, the sites that need a look, and the recent errors. Its size is bounded."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from weakl.report.chart import MUTED, PALETTE, Chart, Figure, figure, line
from weakl.report.fleet import cut, searchable_table
from weakl.report.page import rendered
from weakl.report.series import forecast_figure
from weakl.report.tables import Rows, number

MOST_FAN_BYTES, MOST_TABLE_BYTES = 2 * 10**6, 2 * 10**6
"""For each of the two charts of fans, and for the table of all sites."""
MOST_FANS, MOST_FAN_ROWS, MOST_ROWS, MOST_WEEKS = 100, 10_000, 100, 520
KINDS = {"bad": "Gone bad", "silent": "Gone silent", "lost_coverage": "Lost coverage"}
SITE_COLUMNS = {
    "site": "Site",
    "recent_ratio": "Last week over backtest",
    "recent_mae": "MAE, last week",
    "mae": "MAE",
    "backtest_mae": "Backtest's MAE",
    "naive_mae": "Naive MAE",
    "coverage": "Coverage (%)",
    "rows": "Rows",
}
Described = Mapping[str, Any]
Fans = Iterable[tuple[str, pd.DataFrame]]


def monitor_page(
    title: str, found: Described, totals: Fans, sites: Fans, about: Mapping[str, str], notes: Sequence[str]
) -> bytes:
    """`found` is what `weakl monitor --json` prints."""
    zone = f" Times are in {about['zone']}." if about["zone"] else ""
    note = f"The band marks the latest issue. Before it, each time is shown as it was last forecast.{zone}"
    is_fleet = any(row["site"] for row in found["by_site"])
    fans = [
        _fans("totals", "Totals", "Total", totals, about["target"], note),
        _fans(
            "sites",
            "Sites at risk, or in need of a look" if is_fleet else "The latest forecast",
            "Site",
            sites,
            about["target"],
            note,
        ),
    ]
    errors = [
        _errors("by_week", "By week", found["by_week"][-MOST_WEEKS:], "week", "", {"type": "date"}),
        _errors("by_lead", "By lead", found["by_lead"], "day", "Day ahead", {"dtick": 1}),
    ]
    parts = {
        "found": found,
        "notes": [cut(text) for text in notes[:MOST_ROWS]],
        "headline": headline(found),
        "is_fleet": is_fleet,
        "fans": list(filter(None, fans)),
        "errors": list(filter(None, errors)),
        "overall": error_rows([found["issued"]], None, ""),
        "risks": risk_rows(found, MOST_ROWS),
        "alerts": alert_rows(found, MOST_ROWS),
        "most": MOST_ROWS,
    }
    charts = [*parts["fans"], *parts["errors"]]  # type: ignore[misc]
    return rendered("monitor.html.jinja", title, charts, {"sites": _site_table(found)}, **parts)


def headline(found: Described) -> str:
    issued, sites = found["issued"], {alert["site"] for alert in found["alerts"]}
    if issued["latest_issue"] is None:
        return "No forecast has been archived yet."
    latest = f"The latest issue is of {issued['latest_issue'][:16].replace('T', ' ')}."
    if sites == {""}:
        return f"{latest} It needs a look."
    return f"{latest} " + (f"{len(sites):,} site(s) need a look." if sites else "Nothing needs a look.")


def error_rows(groups: Sequence[Described], key: str | None, heading: str) -> Rows:
    names = ("mae", "backtest_mae", "naive_mae")
    rows = [
        [
            str(own[key]) if key else "All",
            f"{own['rows']:,}",
            *(number(own[name]) for name in names),
            number(own["coverage"], 3),
        ]
        for own in groups
    ]
    return [[heading, "Rows", "MAE", "Backtest's MAE", "Naive MAE", "Coverage (%)"], *rows]


def alert_rows(found: Described, most: int) -> Rows:
    rows = [[cut(own["site"]) or "–", KINDS[own["kind"]], own["reason"]] for own in found["alerts"][:most]]
    return [["Site", "Alert", "Why"], *rows]


def risk_rows(found: Described, most: int) -> Rows:
    rows = [
        [
            cut(own["site"]) or "–",
            f"{own['probability']:.0%}",
            own["direction"],
            own["date"],
            number(own["load"]),
            number(own["rating"]),
        ]
        for own in found["risks"][:most]
    ]
    return [["Site", "Probability", "Of passing", "On", "Peak or trough", "Rating"], *rows]


def _fans(name: str, title: str, control: str, fans: Fans, target: str, note: str) -> Chart | None:
    figures, size = dict[str, Figure](), 0
    for label, rows in fans:
        if rows.empty:
            continue
        every = -(-len(rows) // MOST_FAN_ROWS)
        drawn = forecast_figure(rows[::every], ["forecast"], target, first_view=MOST_FAN_ROWS)
        size += len(json.dumps(drawn, separators=(",", ":")))
        if size > MOST_FAN_BYTES or len(figures) == MOST_FANS:
            note += f" Only the first {len(figures)} are drawn."
            break
        figures[cut(label)] = drawn
    if list(figures) == [""]:
        return Chart(name, title, {(): figures[""]}, note=note)
    by_choice = {(label,): drawn for label, drawn in figures.items()}
    return Chart(name, title, by_choice, {control: list(figures)}, note) if figures else None


def _errors(name: str, title: str, groups: Sequence[Described], key: str, label: str, axis: Described) -> Chart | None:
    curves = [
        line(shown, colour, x=[own[key] for own in groups], y=[own[column] for own in groups])
        | {"mode": "lines+markers"}
        for column, shown, colour in (
            ("naive_mae", "last week's load", MUTED),
            ("backtest_mae", "backtest", PALETTE[2]),
            ("mae", "issued", PALETTE[0]),
        )
    ]
    drawn = figure(curves, label, "MAE", xaxis=dict(axis), yaxis={"rangemode": "tozero"})
    return Chart(name, title, {(): drawn}, size="half") if groups else None


def _site_table(found: Described) -> dict[str, Any]:
    sites = pd.DataFrame(found["by_site"], columns=list(SITE_COLUMNS)).astype(
        dict.fromkeys(list(SITE_COLUMNS)[1:], float)
    )
    sites["recent_ratio"] = sites["recent_mae"] / sites["backtest_mae"]
    worst = sites.sort_values("recent_ratio", ascending=False, kind="stable")
    return searchable_table(worst, SITE_COLUMNS, MOST_TABLE_BYTES, "`weakl monitor --json`")
