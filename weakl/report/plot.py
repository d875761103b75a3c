"""Any table of forecasts as one Plotly figure, with a panel for each series."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from weakl.errors import InputError, suggest
from weakl.report.chart import TEMPLATE, text
from weakl.report.leads import last_issues
from weakl.report.series import forecast_figure

MOST_PANELS = 6
PANEL_HEIGHT = 220


def forecast_plot(table: pd.DataFrame, chosen: Sequence[str]) -> Any:
    """Of the `chosen` sites or totals, or else of the first few."""
    from plotly import graph_objects, subplots

    for column in ("time", "forecast"):
        if column not in table:
            raise InputError(f"the table has no column `{column}`. Give forecasts, a backtest or a fleet's totals.")
    if table.empty:
        raise InputError("the table has no rows, so there is nothing to draw.")
    series = _series(table)
    for name in (name for name in chosen if name not in series):
        raise InputError(f"the table has no site or total `{name}`. {suggest(name, filter(None, series))}")
    shown = list(dict.fromkeys(chosen)) or list(series)[:MOST_PANELS]
    titles = [text(name) for name in shown] if any(shown) else None
    figure = subplots.make_subplots(
        len(shown), shared_xaxes=True, subplot_titles=titles, vertical_spacing=0.3 / len(shown)
    )
    for place, name in enumerate(shown, 1):
        rows, leads = _on_local_clock(table.iloc[series[name]])
        panel = graph_objects.Figure(forecast_figure(rows, ["forecast"], "", first_view=len(rows)))
        for trace in panel.data:
            trace.update(legendgroup=trace.name, showlegend=place == 1 and trace.showlegend is not False)
            figure.add_trace(trace, place, 1)
    notes = [f"Times are in {zone}." if (zone := table["time"].dt.tz) else "", leads]
    if len(series) > len(shown) and not chosen:
        notes.append(f"These are {len(shown)} of {len(series):,}: choose others with `sites`.")
    figure.update_xaxes(type="date")
    figure.update_xaxes(title_text=text(" ".join(filter(None, notes))), row=len(shown))
    return figure.update_layout(
        template=TEMPLATE,
        hovermode="x unified",
        height=180 + PANEL_HEIGHT * len(shown),
        margin={"t": 70},
        legend={"y": 1, "yref": "container", "yanchor": "top"},
    )


def _series(table: pd.DataFrame) -> dict[str, Any]:
    """The positions of each one's rows, by its name."""
    if {"label", "name"} <= set(table):
        totals = table.groupby(["label", "name"], sort=False, observed=True).indices
        names = [name for _, name in totals]
        found = {name if names.count(name) == 1 else f"{label}: {name}": rows for (label, name), rows in totals.items()}
    elif "site" in table:
        found = table.groupby("site", sort=False, observed=True).indices
    else:
        keys = ["time", "issued"] if "issued" in table else ["time"]
        if table.duplicated(keys).any():
            raise InputError("the table has several rows for one time. Name their series in a column `site`.")
        return {"": slice(None)}
    return {str(name): rows for name, rows in sorted(found.items(), key=lambda own: own[1][0])}


def _on_local_clock(rows: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Each time once, and a sentence on the leads if there were several."""
    if not pd.api.types.is_datetime64_any_dtype(rows["time"]):
        raise InputError("the column `time` holds no times. Convert it with `pandas.to_datetime`.")
    rows, leads = (
        last_issues(rows) if "lead_hours" in rows and not rows["time"].is_unique else (rows.sort_values("time"), "")
    )
    return rows.assign(time=rows["time"].dt.tz_localize(None)), leads
