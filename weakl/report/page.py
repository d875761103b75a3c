"""The report: one HTML file that needs no network, and the same figures for a notebook."""

import base64
import functools
import gzip
import importlib.util
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import tomli_w

from weakl.compute.runtime.stored_run import StoredRun
from weakl.compute.runtime.stored_search import stored_searches
from weakl.compute.search.edges import advice_on_edges
from weakl.data.text import from_parquet
from weakl.errors import InputError, suggest
from weakl.report import fleet, tables
from weakl.report.accuracy import accuracy_charts
from weakl.report.chart import TEMPLATE, Chart, text
from weakl.report.learnt import learnt_charts
from weakl.report.soundness import SearchView, search_view
from weakl.settings import without_none
from weakl.storage import run_folder
from weakl.storage.location import Location

ASSETS = Path(__file__).with_name("assets")
MOST_WORKERS = 64
MOST_SETTINGS_CHARACTERS = 50_000


@dataclass(frozen=True)
class SeriesContent:
    """What the report of one series shows. Without a summary the run is unfinished, and has only its searches."""

    summary: Mapping[str, Any] | None
    searches: list[SearchView] = field(default_factory=list)
    accuracy: list[Chart] = field(default_factory=list)
    learnt: list[Chart] = field(default_factory=list)

    @staticmethod
    def of_results(summary: Mapping[str, Any], forecasts: pd.DataFrame, effects: Any) -> "SeriesContent":
        learnt = learnt_charts(effects, summary["data"]["target"]) if effects else []
        return SeriesContent(summary, [], accuracy_charts(summary, forecasts), learnt)

    @staticmethod
    def of_folder(folder: Location, summary: Mapping[str, Any] | None) -> "SeriesContent":
        content = SeriesContent(None)
        if summary := summary or _summary_in(folder):
            effects = (folder / run_folder.EFFECTS).read_json() if (folder / run_folder.EFFECTS).is_file() else None
            content = SeriesContent.of_results(summary, from_parquet((folder / run_folder.FORECASTS).read()), effects)
        searches = stored_searches(folder, run_folder.read_manifest(folder)).values()
        views = [search_view(search) for search in searches if search.grid.size > 1 and search.strategy != "evidence"]
        return replace(content, searches=views)

    @property
    def charts(self) -> list[Chart]:
        by_search = [chart for view in self.searches for chart in [*view.ranking, *view.curves]]
        return [*self.accuracy, *self.learnt, *by_search]


def write_report(folder: Location, summary: Mapping[str, Any] | None = None) -> Location:
    job = run_folder.read_manifest(folder)["job"]
    summary = summary or _summary_in(folder)
    title, status = job.get("title") or folder.name, None if summary else StoredRun(folder).status()
    if "fleet" in job:
        content = fleet.page_content(folder, summary)
        parts = {
            "content": content,
            "fleet": fleet,
            "period": fleet.period_line(job),
        }
        page = _page(
            "fleet.html.jinja",
            title,
            job,
            summary,
            content["charts"],
            {"sites": content["sites"]},
            status=status,
            **parts,
        )
    else:
        page = series_page(title, job, SeriesContent.of_folder(folder, summary), status)
    (folder / run_folder.REPORT).write(page)
    return folder / run_folder.REPORT


def series_page(title: str, job: Mapping[str, Any], content: SeriesContent, status: Any = None) -> bytes:
    parts = {"content": content, "sections": tables.searches(content.summary or {}), "tables": tables}
    parts["advice_on_edges"] = advice_on_edges
    return _page("report.html.jinja", title, job, content.summary, content.charts, {}, status=status, **parts)


def _summary_in(folder: Location) -> dict[str, Any] | None:
    return (folder / run_folder.SUMMARY).read_json() if (folder / run_folder.SUMMARY).is_file() else None


def _page(
    template: str,
    title: str,
    job: Mapping[str, Any],
    summary: Mapping[str, Any] | None,
    charts: Sequence[Chart],
    data: Mapping[str, Any],
    **parts: Any,
) -> bytes:
    """The report of a run."""
    computing, settings = _computing_tables(summary) if summary else None, tomli_w.dumps(without_none(job))
    return rendered(
        template,
        title,
        charts,
        data,
        summary=summary,
        computing=computing,
        settings=settings[:MOST_SETTINGS_CHARACTERS],
        **parts,
    )


def rendered(template: str, title: str, drawn: Sequence[Chart], data: Mapping[str, Any], /, **parts: Any) -> bytes:
    """Any page. `data` is what its script reads beside the figures that are `drawn`."""
    data = {"template": TEMPLATE, "figures": {chart.name: list(chart.figures.items()) for chart in drawn}, **data}
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(ASSETS), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template(template).render(
        title=title,
        # No text of the user's can close the script element.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        style=(ASSETS / "report.css").read_text("utf-8"),
        script=(ASSETS / "report.js").read_text("utf-8"),
        table_script=(ASSETS / "fleet.js").read_text("utf-8"),
        plotly=_plotly_script(),
        **parts,
    )
    return page.encode()


def notebook_figures(
    folder: Location, term: str | None, slot: str | None, axes: Sequence[str] | None
) -> dict[str, Any]:
    from plotly import graph_objects

    is_fleet = "fleet" in run_folder.read_manifest(folder)["job"]
    charts = (
        fleet.page_content(folder, StoredRun(folder).summary)["charts"]
        if is_fleet
        else SeriesContent.of_folder(folder, None).charts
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


def _computing_tables(summary: Mapping[str, Any]) -> dict[str, tables.Rows]:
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


@functools.cache
def _plotly_script() -> str:
    """Packed, which halves the file and keeps five megabytes from the browser's HTML parser."""
    spec = importlib.util.find_spec("plotly")
    assert spec and spec.origin
    script = (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes()
    return base64.b64encode(gzip.compress(script, compresslevel=2, mtime=0)).decode()
