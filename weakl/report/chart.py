"""A chart is a Plotly figure for each choice of its controls: plain dicts, so that a run need not import Plotly."""

import html
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

Figure = dict[str, Any]
INK, GRID, MUTED = "#1f2933", "#e6e9ee", "#9aa5b1"
# Okabe and Ito's colours, which readers with colour blindness tell apart.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b4c9a", "#52606d")


@dataclass(frozen=True)
class Chart:
    """`controls` lists each control's options, and `figures` goes by one option of each. The first is shown first."""

    name: str
    title: str
    figures: Mapping[Any, Figure]
    controls: Mapping[str, Sequence[str]] = field(default_factory=dict)
    note: str = ""
    size: str = "wide"


def text(label: object) -> str:
    """Plotly reads some HTML in its labels, and a user's names must stay text."""
    return html.escape(str(label), quote=False)


def numbers(values: Iterable[float], digits: int = 6) -> list[float | None]:
    return [float(f"{value:.{digits}g}") if math.isfinite(value) else None for value in values]


def line(name: str, colour: str, width: float = 1.8, /, **trace: Any) -> dict[str, Any]:
    return {"type": "scatter", "mode": "lines", "name": text(name), "line": {"color": colour, "width": width}, **trace}


def figure(traces: Sequence[Mapping[str, Any]], x: str, y: str, **layout: Any) -> Figure:
    axes = {
        f"{axis}axis": {"title": {"text": text(title)}, **layout.pop(f"{axis}axis", {})}
        for axis, title in (("x", x), ("y", y))
    }
    return {"data": list(traces), "layout": {**axes, **layout}}


_AXIS = {
    "gridcolor": GRID,
    "zerolinecolor": MUTED,
    "automargin": True,
    "title": {"standoff": 8},
    "exponentformat": "none",
    "separatethousands": True,
}
TEMPLATE = {
    "layout": {
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "colorway": PALETTE,
        "margin": {"l": 10, "r": 10, "t": 10, "b": 10},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "xaxis": _AXIS,
        "yaxis": _AXIS,
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
    }
}
