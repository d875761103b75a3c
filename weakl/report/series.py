"""A stretch of forecasts with their band and their actuals, as one figure."""

from typing import Any

import numpy as np
import pandas as pd

from weakl.numerics.evaluation.intervals import quantile_columns
from weakl.report.chart import INK, MUTED, PALETTE, Figure, figure, line, numbers

FIRST_VIEW_ROWS = 480


def colour_of(name: str, names: list[str]) -> str:
    """The final forecast has the first colour."""
    return {"persistence": MUTED, "last_reading": INK}.get(name) or PALETTE[names[::-1].index(name)]


def time_axis(times: pd.Series) -> dict[str, Any]:
    milliseconds = pd.DatetimeIndex(times).as_unit("ms").asi8
    steps = np.unique(np.diff(milliseconds))
    return {"x0": str(times.iloc[0]), "dx": int(steps[0])} if len(steps) == 1 else {"x": milliseconds.tolist()}


def forecast_figure(rows: pd.DataFrame, names: list[str], target: str, first_view: int = FIRST_VIEW_ROWS) -> Figure:
    """With many more rows than the `first_view`, it opens on the last ones."""
    clock, quantiles, traces = time_axis(rows["time"]), list(quantile_columns(rows.columns)), []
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
        traces.append(line(name, colour_of(name, names), 1.5, y=numbers(rows[name], 5), visible=visible, **clock))
    is_suspect = rows["suspect"] if "suspect" in rows else pd.Series(False, rows.index)
    actual = rows["actual"].mask(is_suspect) if "actual" in rows else np.nan
    if "actual" in rows:
        traces.append(line("actual", INK, 1.1, y=numbers(rows["actual"].mask(is_suspect), 5), **clock))
    if is_suspect.any():
        traces.append(_suspect_marks(rows[is_suspect], names[-1]))
    if len(rows) <= 2 * first_view:
        return figure(traces, "", target, xaxis={"type": "date"}, hovermode="x unified")
    view = rows.tail(first_view)
    values = view[[names[-1], *quantiles]].assign(actual=actual)
    low, high = values.min(axis=None), values.max(axis=None)
    x = {"type": "date", "range": [str(view["time"].iloc[0]), str(view["time"].iloc[-1])]}
    y = {"range": [low - (high - low) / 20, high + (high - low) / 20]}
    return figure(traces, "", target, xaxis=x, yaxis=y, hovermode="x unified")


def _suspect_marks(rows: pd.DataFrame, forecast: str) -> dict[str, Any]:
    """On the forecast, since a reading's own value may lie far off the chart."""
    return {
        "type": "scatter",
        "mode": "markers",
        "name": "suspect reading",
        "marker": {"color": PALETTE[1], "symbol": "x", "size": 7},
        "y": numbers(rows[forecast], 5),
        "text": [f"read {value:.6g}" for value in rows["actual"]],
        "hoverinfo": "name+text",
        **time_axis(rows["time"]),
    }
