"""Was the search sound? Charts and tables from the stored scores, read one part at a time."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakl.report import tables
from weakl.report.chart import PALETTE, Chart, Figure, figure, line, numbers
from weakl.runtime.stored_search import StoredSearch
from weakl.search.box import setting_of, to_json

MOST_AXES, MOST_PAIRED_AXES, MOST_VALUES = 24, 8, 25


@dataclass(frozen=True)
class SearchView:
    name: str
    profiles: list[Chart]
    pairs: Chart | None
    top: tables.Rows


def search_view(search: StoredSearch) -> SearchView:
    name, grid, metric = search.name, search.grid, search.metric
    axes, unit = grid.varying[:MOST_AXES], f"Validation {'RMSE' if metric == 'mse' else metric.upper()}"
    marks = {axis: _marks(grid[axis]) for axis in axes}
    pairs = list(itertools.combinations(axes[:MOST_PAIRED_AXES], 2))
    lowest = {key: np.full([len(marks[axis]) for axis in key], np.inf) for key in [*((axis,) for axis in axes), *pairs]}
    for frame in search.score_frames() if axes else ():
        cells = {axis: _nearest(marks[axis], frame[axis].to_numpy(), axis) for axis in axes}
        scores = np.fmin(frame["score"].to_numpy(), np.inf)
        for key, best in lowest.items():
            np.minimum.at(best.ravel(), np.ravel_multi_index([cells[axis] for axis in key], best.shape), scores)
    shown: Any = np.sqrt if metric == "mse" else np.asarray
    labels = {axis: [tables.setting(to_json(value)) for value in marks[axis].tolist()] for axis in axes}
    profiles = [
        Chart(f"{name}:{axis}", axis, {(): _profile(labels[axis], shown(lowest[axis,]), unit)}, size="small")
        for axis in axes
    ]
    maps = {(f"{x} and {y}",): _heat_map(x, y, labels, shown(lowest[x, y])) for x, y in pairs}
    note = "How far the best score at each pair of values lies above the best of all. Blank cells have no stored score."
    heat = Chart(f"{name}:pairs", "Two axes at once", maps, {"Axes": [key for (key,) in maps]}, note) if maps else None
    top = search.top(10)
    rows = [
        [tables.number(float(shown(row["score"])), 7), *(tables.setting(to_json(row[axis])) for axis in axes)]
        for _, row in top.iterrows()
    ]
    return SearchView(name, profiles, heat, [[unit, *axes], *rows])


def _marks(values: tuple[float, ...]) -> np.ndarray:
    ordered = np.sort(values)
    return ordered[np.unique(np.linspace(0, len(ordered) - 1, MOST_VALUES).round().astype(int))]


def _nearest(marks: np.ndarray, values: np.ndarray, axis: str) -> np.ndarray:
    """A long axis is shown by some of its values, and a gradient search lands between them."""
    with np.errstate(invalid="ignore"):
        between = np.sqrt(marks[:-1] * marks[1:]) if setting_of(axis) == "penalty" else (marks[:-1] + marks[1:]) / 2
    return np.searchsorted(np.minimum(between, np.finfo(float).max), values)


def _profile(labels: list[str], scores: np.ndarray, unit: str) -> Figure:
    curve = line(unit, PALETTE[0], x=labels, y=numbers(scores, 7), connectgaps=True) | {"mode": "lines+markers"}
    best = int(scores.argmin())
    marker = {"type": "scatter", "mode": "markers", "name": "best", "marker": {"color": PALETTE[1], "size": 10}}
    traces = [curve, marker | {"x": [labels[best]], "y": numbers(scores[[best]], 7)}]
    return figure(traces, "", "", xaxis={"type": "category", "nticks": 6}, showlegend=False)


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
