"""What did it learn? Charts of the effects, and of how they drifted."""

import json
from collections.abc import Mapping
from typing import Any

import pandas as pd

from weakl.report.chart import MUTED, PALETTE, Chart, Figure, figure, line, text

MOST_BYTES = 2_200_000
_DAY_MILLISECONDS = 86_400_000


def learnt_charts(learnt: Mapping[str, Any], target: str) -> list[Chart]:
    charts = [_effects(learnt["terms"], target)] if learnt["terms"] else []
    if drifts := learnt["drifts"]:
        corrections = enumerate(drifts["corrections"].items())
        traces = [
            line(name, PALETTE[number % len(PALETTE)], x=drifts["days"], y=values)
            for number, (name, values) in corrections
        ]
        note = "What each drift added to the forecast, averaged over the slots of each test day."
        charts.append(
            Chart(
                "drifts",
                "Online corrections",
                {(): figure(traces, "", f"Correction to {target}", xaxis={"type": "date"})},
                note=note,
            )
        )
    return charts


def _effects(terms: Mapping[str, Any], target: str) -> Chart:
    slots = list(next(iter(terms.values()))["slots"])

    def swing(name: str) -> tuple[bool, float]:
        own = terms[name]["slots"][slots[len(slots) // 2]]
        return "levels" not in own and len(next(iter(own["curves"].values()))) > 2, max(
            max(y) - min(y) for y in own["curves"].values()
        )

    # Curves first, the strongest on top; midday first.
    names, middle = sorted(terms, key=swing, reverse=True), slots[len(slots) // 2]
    figures = {(name, slot): _effect_figure(terms[name], slot, target) for name in names for slot in [middle, *slots]}
    every = 1 + len(json.dumps(list(figures.values()))) // MOST_BYTES
    slots = [slot for position, slot in enumerate(slots) if (position - len(slots) // 2) % every == 0]
    note = "The effect less its mean over the fitted rows. Grey bars show where those rows lie."
    return Chart(
        "effect",
        "Effects",
        {key: own for key, own in figures.items() if key[1] in slots},
        {"Term": names, "Slot": slots},
        note,
    )


def _effect_figure(term: Mapping[str, Any], slot: str, target: str) -> Figure:
    own = term["slots"][slot]

    def across(count: int, centred: bool) -> dict[str, Any]:
        if "levels" in own:
            return {"x": list(map(text, own["levels"]))}
        low, high = own["range"]
        step = (high - low) / (count if centred else count - 1) or 1
        start = low + centred * step / 2
        return (
            {"x0": str(pd.Timestamp(start, unit="D").round("s")), "dx": step * _DAY_MILLISECONDS}
            if term["is_time"]
            else {"x0": start, "dx": step}
        )

    density = {
        "type": "bar",
        "name": "rows",
        "y": own["counts"],
        "yaxis": "y2",
        "showlegend": False,
        "marker": {"color": MUTED},
    }
    traces = [density | across(len(own["counts"]), True)]
    for number, (name, values) in enumerate(own["curves"].items()):
        curve = line(
            name or "effect", PALETTE[number], 2.5, y=values, showlegend=bool(name), **across(len(values), False)
        )
        traces.append(curve | ({"mode": "markers", "marker": {"size": 9}} if "levels" in own else {}))
    x = {"anchor": "y2", "type": "category" if "levels" in own else "date" if term["is_time"] else "linear"}
    return figure(
        traces,
        term["input"],
        f"Effect on {target}",
        xaxis=x,
        yaxis={"domain": [0.18, 1]},
        yaxis2={"domain": [0, 0.13], "visible": False},
    )
