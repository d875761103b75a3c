"""How good is it days ahead? Errors by lead, and each past issue as a fan."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from weakl.report.chart import MUTED, PALETTE, Chart, figure, line
from weakl.report.series import forecast_figure

MOST_FAN_ROWS = 150_000
"""It keeps the page under about 10 MB."""


def lead_charts(summary: Mapping[str, Any], table: pd.DataFrame) -> list[Chart]:
    """`table` has its times on the local clock."""
    return [error_by_lead(summary["by_lead"], "Error by lead"), _fans(table, summary["data"]["target"])]


def last_issues(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Each time once, as its last issue forecast it, and a sentence that says which leads those are."""
    last = table.sort_values("issued", kind="stable").drop_duplicates("time", keep="last").sort_values("time")
    shortest, longest = last["lead_hours"].min(), last["lead_hours"].max()
    return last, f"Each time is shown as its last issue forecast it, {shortest:g} to {longest:g} hours ahead."


def error_by_lead(leads: Sequence[Mapping[str, Any]], title: str) -> Chart:
    """The MAE on each day of lead, beside that of last week's load where it was scored."""
    days = [lead["day"] for lead in leads]
    curves = [
        line(name.replace("_", " "), colour, x=days, y=[lead[name]["mae"] for lead in leads])
        | {"mode": "lines+markers"}
        for name, colour in (("seasonal_naive", MUTED), ("forecast", PALETTE[0]))
        if name in leads[0]
    ]
    by_lead = figure(curves, "Day ahead", "MAE", xaxis={"dtick": 1}, yaxis={"rangemode": "tozero"})
    return Chart("error_by_lead", title, {(): by_lead})


def _fans(table: pd.DataFrame, target: str) -> Chart:
    issues = table.groupby(table["issued"].dt.strftime("%Y-%m-%d %H:%M"), sort=True)
    sizes = issues.size()
    every = -(-len(table) // MOST_FAN_ROWS)
    # The newest whole issue comes first. Those after it end with the test period.
    first = sizes[sizes >= sizes.median()].index[-1]
    shown = sorted({*sizes.index[::every], first})
    figures = {(issued,): forecast_figure(issues.get_group(issued), ["forecast"], target) for issued in [first, *shown]}
    note = f"One issue in {every} is drawn; forecasts.parquet has all." if every > 1 else ""
    return Chart("issue", "One issue against the actuals", figures, {"Issued": shown}, note)
