"""How good is it? Charts of the test forecasts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from weakl.report.chart import INK, Chart, figure, line, numbers, text
from weakl.report.leads import last_issues, lead_charts
from weakl.report.series import colour_of, forecast_figure, time_axis
from weakl.report.tables import FORECASTS, NAIVE

MOST_POINTS = 14_000
MOST_SERIES = 6
MOST_SLOTS = 300
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


def accuracy_charts(summary: Mapping[str, Any], table: pd.DataFrame) -> list[Chart]:
    table = table.assign(time=table["time"].dt.tz_localize(None))
    target = summary["data"].get("target", "value")
    if "hierarchy" in summary:
        return [_by_level(summary), _forecasts(table, [summary["chosen"]], target)]
    names = [name for name in FORECASTS if name in table]
    if names[-1] == "forecast" and table["forecast"].equals(table[names[-2]]):
        names.pop()
    by_lead = lead_charts(summary, table) if "by_lead" in summary else []
    table, leads = last_issues(table) if by_lead else (table, "")
    forecasts = _forecasts(table, names, target)
    if "suspect" in table:
        table = table[~table["suspect"]]
    slots = table[table["slot"].isin(sorted(table["slot"].unique())[:MOST_SLOTS])]
    weekdays = table["time"].dt.day_of_week
    charts = [
        forecasts,
        _errors_over_time(table, names),
        _rmse_by("error_by_slot", "Error by slot", slots, slots["slot"], names, text),
        _rmse_by("error_by_weekday", "Error by weekday", table, weekdays, names, WEEKDAYS.__getitem__),
    ]
    return [*by_lead, *(replace(chart, note=f"{leads} {chart.note}".strip()) for chart in charts)]


def _forecasts(table: pd.DataFrame, names: list[str], target: str) -> Chart:
    several = table["time"].duplicated().mean() > 0.1
    series = table["slot"].str.replace(r" ?\b\d\d:\d\d$", "", regex=True) if several else pd.Series("", table.index)
    shown = list(series.unique()[:MOST_SERIES])
    room = MOST_POINTS // len(shown)
    figures = {
        (name,) if several else (): forecast_figure(table[series == name].tail(room), names, target) for name in shown
    }
    cut = (
        f" Only the last {room:,} rows are drawn; forecasts.parquet has all."
        if (series == shown[0]).sum() > room
        else ""
    )
    return Chart(
        "forecast",
        "Forecast and actual",
        figures,
        {"Series": shown} if several else {},
        "Drag to zoom; double-click to see everything." + cut,
    )


def _errors_over_time(table: pd.DataFrame, names: list[str]) -> Chart:
    traces = []
    for name in names:
        errors = (table["actual"] - table[name]).groupby(table["time"]).mean()
        dots = errors.iloc[:: 1 + len(errors) // 2500]
        weekly = errors.rolling("7D", center=True).mean().resample("D").mean().dropna()
        marker = {"color": colour_of(name, names), "size": 3, "opacity": 0.22}
        quiet = {"showlegend": False, "legendgroup": name, "hoverinfo": "skip"}
        traces.append(
            {
                "type": "scatter",
                "mode": "markers",
                "marker": marker,
                "y": numbers(dots, 4),
                **quiet,
                **time_axis(dots.index.to_series()),
            }
        )
        traces.append(
            line(
                name,
                colour_of(name, names),
                2.5,
                y=numbers(weekly, 4),
                legendgroup=name,
                **time_axis(weekly.index.to_series()),
            )
        )
    ordered = traces[::2] + traces[1::2]
    note = "Dots are single rows, thinned; lines are means over a week."
    return Chart(
        "error_over_time",
        "Error over time",
        {(): figure(ordered, "", "actual − forecast", xaxis={"type": "date"})},
        note=note,
    )


def _rmse_by(name: str, title: str, table: pd.DataFrame, groups: pd.Series, names: list[str], label: Any) -> Chart:
    traces = []
    for forecast in [*(name for name in NAIVE if name in table), *names]:
        rmse = ((table["actual"] - table[forecast]) ** 2).groupby(groups).mean() ** 0.5
        values, colour = {"x": [label(key) for key in rmse.index], "y": numbers(rmse, 4)}, colour_of(forecast, names)
        bars = {"type": "bar", "name": forecast, "marker": {"color": colour}, **values}
        traces.append(bars if len(rmse) <= 12 else line(forecast, colour, **values))
    axes = {"xaxis": {"type": "category", "nticks": 9}, "yaxis": {"rangemode": "tozero"}}
    return Chart(name, title, {(): figure(traces, "", "RMSE", **axes)}, size="half")


def _by_level(summary: Mapping[str, Any]) -> Chart:
    figures = {}
    for metric in ("mse", "mae"):
        traces = []
        for method, section in summary["hierarchy"].items():
            levels = section["uncertainty"][metric]
            spread = {
                "array": [own["standard_error"] for own in levels.values()],
                "thickness": 1,
                "width": 0,
                "color": INK,
            }
            traces.append(
                {
                    "type": "bar",
                    "name": method,
                    "x": list(map(text, levels)),
                    "y": [own["value"] for own in levels.values()],
                    "error_y": spread,
                }
            )
        figures[metric.upper(),] = figure(traces, "", f"Test {metric.upper()}", xaxis={"type": "category"})
    note = "Summed over each level's nodes, with one bootstrap standard error."
    return Chart("error_by_level", "Error by level and method", figures, {"Metric": ["MSE", "MAE"]}, note)
