"""Was the search sound? Charts and tables from the stored scores, read one part at a time."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakl.compute.runtime.stored_search import StoredSearch
from weakl.compute.search.box import nearest, to_json
from weakl.report import tables
from weakl.report.chart import PALETTE, Chart, Figure, figure, line, numbers, text

MOST_AXES, MOST_PAIRED_AXES, MOST_VALUES = 24, 8, 25
_FROM_THE_TOP = {"type": "category", "autorange": "reversed", "dtick": 1}


@dataclass(frozen=True)
class SearchView:
    """`top` has the best configurations, as the columns of tables that are narrow enough for a phone."""

    name: str
    unit: str
    ranking: list[Chart]
    curves: list[Chart]
    top: list[tables.Rows]


def search_view(search: StoredSearch) -> SearchView:
    name, grid, metric = search.name, search.grid, search.metric
    shares, caveat = search.importance()
    axes, unit = list(shares.index[:MOST_AXES]), tables.score_name(metric)
    marks = {axis: _marks(grid[axis]) for axis in axes}
    pairs = list(itertools.combinations(axes[:MOST_PAIRED_AXES], 2))
    lowest = {key: np.full([len(marks[axis]) for axis in key], np.inf) for key in [*((axis,) for axis in axes), *pairs]}
    for frame in search.score_frames() if axes else ():
        cells = {axis: nearest(marks[axis], frame[axis].to_numpy(), axis) for axis in axes}
        scores = np.fmin(frame["score"].to_numpy(), np.inf)
        for key, best in lowest.items():
            np.minimum.at(best.ravel(), np.ravel_multi_index([cells[axis] for axis in key], best.shape), scores)
    shown: Any = np.sqrt if metric == "mse" else np.asarray
    labels = {axis: [tables.setting(to_json(value)) for value in marks[axis].tolist()] for axis in axes}
    scale = _common_scale([shown(lowest[axis,]) for axis in axes])
    profiles = [
        Chart(f"{name}:{axis}", axis, {(): _profile(labels[axis], shown(lowest[axis,]), unit, scale)}, size="small")
        for axis in axes
    ]
    maps = {(f"{x} and {y}",): _heat_map(x, y, labels, shown(lowest[x, y])) for x, y in pairs}
    note = "How far the best score at each pair of values lies above the best of all. Blank cells have no stored score."
    heat = Chart(f"{name}:pairs", "Two axes at once", maps, {"Axes": [key for (key,) in maps]}, note) if maps else None
    top = tables.top_tables(search.top(10)[[*shares.index, "score"]], metric)
    ranking = [_importance(name, shares[:MOST_AXES], caveat)] if shares.count() > 1 else []
    return SearchView(name, unit, ranking, [*profiles, *([heat] if heat else [])], top)


def _marks(values: tuple[float, ...]) -> np.ndarray:
    ordered = np.sort(values)
    return ordered[np.unique(np.linspace(0, len(ordered) - 1, MOST_VALUES).round().astype(int))]


def _importance(name: str, shares: pd.Series, caveat: str) -> Chart:
    bars = {
        "type": "bar",
        "orientation": "h",
        "y": [text(axis) for axis in shares.index],
        "x": numbers(100 * shares, 3),
        "text": [f"{share:.1%}" for share in shares],
        "textposition": "auto",
        "constraintext": "none",
        "hoverinfo": "y+text",
    }
    drawn = figure([bars], "Share (%)", "", xaxis={"range": [0, 100]}, yaxis=_FROM_THE_TOP)
    note = "Each axis's share of the score's variance over the grid. The rest comes from axes acting together."
    return Chart(
        f"{name}:importance", "Which axes matter", {(): drawn}, note=note + f" Not exact: {caveat}." * bool(caveat)
    )


def _profile(labels: list[str], scores: np.ndarray, unit: str, scale: dict[str, Any]) -> Figure:
    curve = line(unit, PALETTE[0], x=labels, y=numbers(scores, 7), connectgaps=True) | {"mode": "lines+markers"}
    best = int(scores.argmin())
    marker = {"type": "scatter", "mode": "markers", "name": "best", "marker": {"color": PALETTE[1], "size": 10}}
    traces = [curve, marker | {"x": [labels[best]], "y": numbers(scores[[best]], 7)}]
    return figure(traces, "", "", xaxis={"type": "category", "nticks": 6}, yaxis=scale, showlegend=False)


def _common_scale(curves: list[np.ndarray]) -> dict[str, Any]:
    """One range for all curves. On a range of its own, a flat one would look as steep as any."""
    scores = np.concatenate([np.empty(0), *curves])
    if not len(scores := scores[np.isfinite(scores)]):
        return {}
    margin = 0.08 * max(np.ptp(scores), 1e-3 * scores.min())
    return {"range": [float(scores.min() - margin), float(scores.max() + margin)]}


def _heat_map(x: str, y: str, labels: dict[str, list[str]], scores: np.ndarray) -> Figure:
    with np.errstate(invalid="ignore", divide="ignore"):
        excess = 100 * (scores.T / scores.min() - 1)
    ticks = {"tickvals": [-2, -1, 0, 1], "ticktext": ["≤ 0.01 %", "0.1 %", "1 %", "≥ 10 %"], "thickness": 12}
    heat = {
        "type": "heatmap",
        "x": labels[x],
        "y": labels[y],
        "z": [numbers(np.log10(np.maximum(row, 1e-2)), 3) for row in excess],
        "text": [[f"+{value:.3g} %" if math.isfinite(value) else "" for value in row] for row in excess.tolist()],
        "hoverinfo": "x+y+text",
        "colorscale": "Viridis",
        "reversescale": True,
        "zmin": -2,
        "zmax": 1,
        "colorbar": ticks,
    }
    plain = {"type": "category", "showgrid": False}
    return figure([heat], x, y, xaxis=plain, yaxis=plain)
