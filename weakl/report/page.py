"""The report: one HTML file that needs no network, and the same figures for a notebook."""

import base64
import gzip
import importlib.util
import io
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import tomli_w

from weakl.errors import InputError, suggest
from weakl.report import fleet, tables
from weakl.report.accuracy import accuracy_charts
from weakl.report.chart import TEMPLATE, Chart, text
from weakl.report.learnt import learnt_charts
from weakl.report.soundness import SearchView, search_view
from weakl.runtime.stored_run import StoredRun
from weakl.runtime.stored_search import stored_searches
from weakl.storage import run_folder
from weakl.storage.location import Location

ASSETS = Path(__file__).with_name("assets")
MOST_WORKERS = 64
MOST_SETTINGS_CHARACTERS = 50_000


class _Content:
    """Without a summary the run is unfinished, and only its searches can be shown."""

    def __init__(self, folder: Location, summary: Mapping[str, Any] | None) -> None:
        self.run = run = StoredRun(folder)
        self.summary = summary or (run.summary if (folder / run_folder.SUMMARY).is_file() else None)
        self.manifest = run_folder.read_manifest(folder)
        searches = stored_searches(folder, self.manifest).values()
        self.searches: list[SearchView] = [
            search_view(search) for search in searches if search.grid.size > 1 and search.strategy != "evidence"
        ]
        self.accuracy: list[Chart] = []
        self.learnt: list[Chart] = []
        if self.summary:
            self.accuracy = accuracy_charts(
                self.summary, pd.read_parquet(io.BytesIO((folder / run_folder.FORECASTS).read()))
            )
            if (folder / run_folder.EFFECTS).is_file():
                self.learnt = learnt_charts((folder / run_folder.EFFECTS).read_json(), self.summary["data"]["target"])

    @property
    def charts(self) -> list[Chart]:
        by_search = [chart for view in self.searches for chart in [*view.profiles, view.pairs] if chart]
        return [*self.accuracy, *self.learnt, *by_search]


def write_report(folder: Location, summary: Mapping[str, Any] | None = None) -> Location:
    if "fleet" in run_folder.read_manifest(folder)["job"]:
        return _write_fleet_report(folder, summary)
    content = _Content(folder, summary)
    job = content.manifest["job"]
    figures = {chart.name: [[key, own] for key, own in chart.figures.items()] for chart in content.charts}
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(ASSETS), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template("report.html.jinja").render(
        title=job.get("title") or folder.name,
        content=content,
        summary=content.summary,
        status=None if content.summary else content.run.status(),
        sections=tables.searches(content.summary or {}),
        tables=tables,
        facts=_facts(content.summary) if content.summary else None,
        settings=tomli_w.dumps(_without_none(job))[:MOST_SETTINGS_CHARACTERS],
        # No text of the user's can close the script element.
        data=json.dumps({"template": TEMPLATE, "figures": figures}, separators=(",", ":"), allow_nan=False).replace(
            "<", "\\u003c"
        ),
        style=(ASSETS / "report.css").read_text("utf-8"),
        script=(ASSETS / "report.js").read_text("utf-8"),
        plotly=_plotly_script(),
    )
    (folder / run_folder.REPORT).write(page.encode())
    return folder / run_folder.REPORT


def _write_fleet_report(folder: Location, summary: Mapping[str, Any] | None) -> Location:
    run, job = StoredRun(folder), run_folder.read_manifest(folder)["job"]
    summary = summary or (run.summary if (folder / run_folder.SUMMARY).is_file() else None)
    content = fleet.page_content(folder, summary)
    figures = {chart.name: list(chart.figures.items()) for chart in content["charts"]}
    data = {"template": TEMPLATE, "figures": figures, "sites": content["sites"]}
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(ASSETS), autoescape=True)
    page = environment.get_template("fleet.html.jinja").render(
        title=job.get("title") or folder.name,
        content=content,
        summary=summary,
        status=None if summary else run.status(),
        fleet=fleet,
        facts=summary and _facts(summary),
        settings=tomli_w.dumps(_without_none(job))[:MOST_SETTINGS_CHARACTERS],
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        style=(ASSETS / "report.css").read_text("utf-8"),
        script=(ASSETS / "report.js").read_text("utf-8"),
        table_script=(ASSETS / "fleet.js").read_text("utf-8"),
        plotly=_plotly_script(),
    )
    (folder / run_folder.REPORT).write(page.encode())
    return folder / run_folder.REPORT


def notebook_figures(
    folder: Location, term: str | None, slot: str | None, axes: Sequence[str] | None
) -> dict[str, Any]:
    from plotly import graph_objects

    is_fleet = "fleet" in run_folder.read_manifest(folder)["job"]
    charts = (
        fleet.page_content(folder, StoredRun(folder).summary)["charts"] if is_fleet else _Content(folder, None).charts
    )
    figures = {}
    pairs = [option for chart in charts for option in chart.controls.get("Axes", ())]
    pair = axes and next(
        (own for own in (" and ".join(axes), " and ".join(axes[::-1])) if own in pairs), " and ".join(axes)
    )
    chosen = {"Term": term, "Slot": slot, "Axes": pair}
    for control, choice in chosen.items():
        valid = [option for chart in charts for option in chart.controls.get(control, ())]
        if choice and choice not in valid:
            raise InputError(f"the report has no {control.lower()} `{choice}`. {suggest(choice, valid)}")
    for chart in charts:
        first = zip(chart.controls.items(), next(iter(chart.figures)), strict=True)
        key = tuple(
            str(chosen[control]) if chosen.get(control) in options else usual for (control, options), usual in first
        )
        own = figures[chart.name] = graph_objects.Figure(chart.figures[key])
        own.update_layout(template=TEMPLATE, title=text(", ".join([chart.title, *key])), margin={"t": 90})
    return figures


def _facts(summary: Mapping[str, Any]) -> dict[str, tables.Rows]:
    workers = [
        [
            str(number),
            own.get("host", "this process"),
            ", ".join(f"GPU {gpu}" for gpu in own.get("gpus", [])) or own.get("device", "never ready"),
            f"{own['slots']:,}",
            f"{own['tasks']:,}",
            tables.duration(own["busy_seconds"]),
            str(own["losses"]),
        ]
        for number, own in enumerate(summary["compute"]["workers"][:MOST_WORKERS])
    ]
    return {
        "times": [
            ["Stage", "Time"],
            *([name, tables.duration(seconds)] for name, seconds in summary["seconds"].items()),
        ],
        "workers": [["Worker", "Host", "Device", "Slots", "Tasks", "Busy", "Times lost"], *workers],
    }


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_none(own) for key, own in value.items() if own is not None}
    return [_without_none(own) for own in value] if isinstance(value, list) else value


def _plotly_script() -> str:
    """Packed, which halves the file and keeps five megabytes from the browser's HTML parser."""
    spec = importlib.util.find_spec("plotly")
    assert spec and spec.origin
    script = (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes()
    return base64.b64encode(gzip.compress(script, compresslevel=2, mtime=0)).decode()
