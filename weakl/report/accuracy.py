"""How good is it? Charts of the test forecasts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakl.report.chart import INK, MUTED, PALETTE, Chart, Figure, figure, line, numbers, text
from weakl.report.tables import FORECASTS

MOST_POINTS = 14_000
FIRST_VIEW_ROWS = 480
MOST_SERIES = 6
MOST_SLOTS = 300
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


def accuracy_charts(summary: Mapping[str, Any], table: pd.DataFrame) -> list[Chart]:
    table = table.assign(time=table["time"].dt.tz_localize(None))
    target = summary["data"].get("target", "value")
    if "hierarchy" in summary:
        return [_by_level(summary), _forecasts(table, [summary["chosen"]], target)]
    names = [name for name in FORECASTS[1:] if name in table]
    slots = table[table["slot"].isin(sorted(table["slot"].unique())[:MOST_SLOTS])]
    weekdays = table["time"].dt.day_of_week
    return [
        _forecasts(table, names, target),
        _errors_over_time(table, names),
        _rmse_by("error_by_slot", "Error by slot", slots, slots["slot"], names, text),
        _rmse_by("error_by_weekday", "Error by weekday", table, weekdays, names, WEEKDAYS.__getitem__),
    ]


def _colour(name: str, names: list[str]) -> str:
    """The final forecast has the first colour."""
    return MUTED if name == "persistence" else PALETTE[names[::-1].index(name)]


def _clock(times: pd.Series) -> dict[str, Any]:
    milliseconds = pd.DatetimeIndex(times).as_unit("ms").asi8
    steps = np.unique(np.diff(milliseconds))
    return {"x0": str(times.iloc[0]), "dx": int(steps[0])} if len(steps) == 1 else {"x": milliseconds.tolist()}


def _forecasts(table: pd.DataFrame, names: list[str], target: str) -> Chart:
    several = table["time"].duplicated().mean() > 0.1
    series = table["slot"].str.replace(r" ?\b\d\d:\d\d$", "", regex=True) if several else pd.Series("", table.index)
    shown = list(series.unique()[:MOST_SERIES])
    room = MOST_POINTS // len(shown)
    figures = {
        (name,) if several else (): _forecast_figure(table[series == name].tail(room), names, target) for name in shown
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


def _forecast_figure(rows: pd.DataFrame, names: list[str], target: str) -> Figure:
    clock, quantiles, traces = _clock(rows["time"]), list(rows.filter(regex=r"^q[\d.]+$")), []
    if len(quantiles) > 1:
        band = f"{float(quantiles[-1][1:]) - float(quantiles[0][1:]):g} % interval"
        traces.append(line(quantiles[0], PALETTE[0], 0, y=numbers(rows[quantiles[0]], 5), showlegend=False, **clock))
        traces.append(
            line(
                band,
                PALETTE[0],
                0,
                y=numbers(rows[quantiles[-1]], 5),
                fill="tonexty",
                fillcolor="rgba(0,114,178,0.18)",
                **clock,
            )
        )
    for name in names:
        visible = True if name == names[-1] else "legendonly"
        traces.append(line(name, _colour(name, names), 1.5, y=numbers(rows[name], 5), visible=visible, **clock))
    traces.append(line("actual", INK, 1.1, y=numbers(rows["actual"], 5), **clock))
    if len(rows) <= 2 * FIRST_VIEW_ROWS:
        return figure(traces, "", target, xaxis={"type": "date"}, hovermode="x unified")
    view = rows.tail(FIRST_VIEW_ROWS)
    values = view[["actual", names[-1], *quantiles]]
    low, high = values.min(axis=None), values.max(axis=None)
    x = {"type": "date", "range": [str(view["time"].iloc[0]), str(view["time"].iloc[-1])]}
    y = {"range": [low - (high - low) / 20, high + (high - low) / 20]}
    return figure(traces, "", target, xaxis=x, yaxis=y, hovermode="x unified")


def _errors_over_time(table: pd.DataFrame, names: list[str]) -> Chart:
    traces = []
    for name in names:
        errors = (table["actual"] - table[name]).groupby(table["time"]).mean()
        dots = errors.iloc[:: 1 + len(errors) // 2500]
        weekly = errors.rolling("7D", center=True).mean().resample("D").mean().dropna()
        marker = {"color": _colour(name, names), "size": 3, "opacity": 0.22}
        quiet = {"showlegend": False, "legendgroup": name, "hoverinfo": "skip"}
        traces.append(
            {
                "type": "scatter",
                "mode": "markers",
                "marker": marker,
                "y": numbers(dots, 4),
                **quiet,
                **_clock(dots.index.to_series()),
            }
        )
        traces.append(
            line(
                name,
                _colour(name, names),
                2.5,
                y=numbers(weekly, 4),
                legendgroup=name,
                **_clock(weekly.index.to_series()),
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
    for forecast in ["persistence", *names]:
        rmse = ((table["actual"] - table[forecast]) ** 2).groupby(groups).mean() ** 0.5
        values, colour = {"x": [label(key) for key in rmse.index], "y": numbers(rmse, 4)}, _colour(forecast, names)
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
