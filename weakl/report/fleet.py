"""A fleet's report. Its size is bounded, however many sites there are."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakl.data.text import from_parquet
from weakl.errors import listing
from weakl.numerics.evaluation.findings import SKILLS, naive_defeat
from weakl.report.accuracy import MOST_POINTS
from weakl.report.chart import PALETTE, Chart, figure, numbers
from weakl.report.leads import error_by_lead, last_issues
from weakl.report.series import forecast_figure
from weakl.report.tables import SCALED_MAE_IS, SKILL_TITLES, Rows, in_place_of_mape, number
from weakl.storage import run_folder
from weakl.storage.location import Location

MOST_TABLE_BYTES = 4 * 10**6
MOST_TOTALS, MOST_PROBLEMS, MOST_CHARACTERS = 200, 50, 300
BINS = 30
WORST_FIRST = ("failed", "empty", "dead", "constant")
FEWEST_BYTES_A_CELL = 5
COLUMNS = {
    "site": "Site",
    "status": "Status",
    "skill": "Skill (%)",
    "last_reading_skill": "Over last reading (%)",
    "mape": "MAPE (%)",
    "scaled_mae": "Scaled MAE (%)",
    "mae": "MAE",
    "coverage": "Coverage (%)",
    "suspect_readings": "Suspect",
    "substituted_rows": "Not ok",
    "reason": "Reason",
}


def page_content(folder: Location, summary: Mapping[str, Any] | None) -> dict[str, Any]:
    """What the template shows."""
    if summary is None:
        return {"charts": [], "sites": None}
    sites = worst_first(from_parquet((folder / run_folder.SITES).read()))
    skills = [name for name in SKILL_TITLES if name in sites]
    shown = sites.assign(**{name: 100 * sites[name] for name in skills})
    columns = {name: title for name, title in COLUMNS.items() if name in sites}
    if not summary["fleet"].get("without_mape"):
        columns.pop("scaled_mae", None)
    charts = [
        *(_histogram(name, f"Skill over {SKILLS[name]}", shown[name], "Gain in MAE (%)") for name in skills),
        _histogram("mape", "Error", shown["mape"], "Test MAPE (%)"),
    ]
    return {
        "charts": [*_whole_fleet_charts(folder, summary), *filter(None, charts)],
        "sites": searchable_table(shown, columns, MOST_TABLE_BYTES, run_folder.SITES),
        "problems": _problem_rows(sites),
    }


def _whole_fleet_charts(folder: Location, summary: Mapping[str, Any]) -> list[Chart]:
    """The load curve of the sum of all sites, and its errors by lead."""
    totals = folder / run_folder.TOTALS
    files = [totals] if totals.is_file() else [totals / name for name in totals.names()]
    whole = [("label", "==", "fleet"), ("name", "==", "all")]
    parts = [from_parquet(file.read(), filters=whole) for file in files]
    if not sum(map(len, parts)):
        return []
    table = pd.concat(parts, ignore_index=True)
    table, leads = last_issues(table) if "lead_hours" in table else (table.sort_values("time"), "")
    zone, shown = table["time"].dt.tz, table.tail(MOST_POINTS)
    curve = forecast_figure(
        shown.assign(time=shown["time"].dt.tz_localize(None)), ["forecast"], summary["data"]["target"]
    )
    notes = [leads, f"Times are in {zone}." if zone else "", "Drag to zoom; double-click to see everything."]
    notes += [f"Only the last {MOST_POINTS:,} rows are drawn."] if len(table) > MOST_POINTS else []
    charts = [Chart("forecast", "The whole fleet: forecast and actual", {(): curve}, note=" ".join(notes).strip())]
    by_lead = summary["totals"][0].get("by_lead")
    return [*charts, error_by_lead(by_lead, "The whole fleet: error by lead")] if by_lead else charts


def period_line(job: Mapping[str, Any]) -> str:
    start, end = job["periods"]["test"]
    return f"The test period is from {start} until {end}. A site that starts late has its own: see sites.parquet."


def worst_first(sites: pd.DataFrame) -> pd.DataFrame:
    ranks = sites["status"].map({status: rank for rank, status in enumerate(WORST_FIRST)})
    ordered = sites.assign(rank=ranks.fillna(len(WORST_FIRST)), skill_or_none=sites["skill"].fillna(-np.inf))
    return ordered.sort_values(["rank", "skill_or_none", "site"])[list(sites)]


def status_line(statuses: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {status}" for status, count in statuses.items())


def remarks(summary: Mapping[str, Any]) -> list[str]:
    lines = ["Skill is the gain over persistence. Errors leave out suspect readings."]
    if any("by_lead" in total for total in summary["totals"]):
        lines.append("They are over all leads.")
    if observed := listing(summary["fleet"].get("weather_ahead", ()), 4):
        lines.append(f"The backtest read {observed} as observed, not as forecast, so real errors will be higher.")
    return lines + _named_sites(summary["fleet"])


def _named_sites(fleet: Mapping[str, Any]) -> list[str]:
    kinds: dict[str, tuple[str, Callable[[Any], str]]] = {
        "worse_than_naive": ("do worse than a naive forecast", naive_defeat),
        "moved_by_suspects": (
            "have other errors with their suspect readings",
            lambda own: ", ".join(
                f"{name.upper()} {number(own[name])} without and {number(own[f'{name}_with_suspect'])} with"
                for name in ("rmse", "mae")
            ),
        ),
        "with_breaks": ("changed their level, as their `warnings` say", lambda own: f"{own['breaks']:.0f} time(s)"),
        "better_by_median": (
            "have a better point forecast in `q50`, where absolute errors count",
            lambda own: f"{100 * (1 - own['q50_mae'] / own['mae']):.0f} % less MAE",
        ),
    }
    lines = []
    for key, (what, shown) in kinds.items():
        if (found := fleet.get(key)) and found["sites"]:
            named = "; ".join(f"{cut(site)} ({shown(own)})" for site, own in found["first"].items())
            more = found["sites"] - len(found["first"])
            lines.append(f"{found['sites']:,} site(s) {what}: {named}{f'; and {more:,} more' if more else ''}.")
    if fleet.get("without_mape"):
        lines.append(f"{fleet['without_mape']:,} site(s) have loads near zero, and so no MAPE. {SCALED_MAE_IS}")
    return lines


def spread_rows(summary: Mapping[str, Any]) -> Rows:
    names = {"skill": ("MAE skill (%)", 100)}
    if "last_reading_skill" in summary["fleet"]["spread"]:
        names["last_reading_skill"] = "MAE skill over the last reading (%)", 100
    names |= {"mape": ("Test MAPE (%)", 1), "coverage": ("Interval coverage (%)", 1)}
    if summary["fleet"].get("without_mape"):
        names["scaled_mae"] = "Scaled MAE (%)", 1
    rows = [
        [title, *(number(value and value * factor, 3) for value in spread.values())]
        for name, (title, factor) in names.items()
        if (spread := summary["fleet"]["spread"][name])["median"] is not None
    ]
    return [["Over the sites", "Lowest", "10 %", "Median", "90 %", "Highest"], *rows]


def total_rows(summary: Mapping[str, Any], most: int = MOST_TOTALS) -> Rows:
    rows = [
        [
            cut("The whole fleet" if total["label"] == "fleet" else f"{total['label']}: {total['name']}"),
            f"{total['sites']:,}",
            *(number(total["test"][metric]) for metric in ("rmse", "mae")),
            in_place_of_mape(total["test"]) or number(total["test"]["mape"]),
            number(next(iter(total.get("intervals", {}).get("coverage", {}).values()), None), 3),
        ]
        for total in summary["totals"][:most]
    ]
    return [["Total", "Sites", "Test RMSE", "Test MAE", "Test MAPE (%)", "Coverage (%)"], *rows]


def _histogram(name: str, title: str, values: pd.Series, axis: str) -> Chart | None:
    values = values.dropna().round(6)  # Sites that differ only in their last digits have no room for bars between them.
    if values.empty:
        return None
    low, high = values.quantile([0.25, 0.75])
    inside = values.clip(low - 4 * (high - low), high + 4 * (high - low)) if high > low else values
    counts, edges = np.histogram(inside, min(BINS, 5 + len(values) // 2))
    bars = {"type": "bar", "x": numbers((edges[1:] + edges[:-1]) / 2), "y": counts.tolist()}
    drawn = figure([bars | {"marker": {"color": PALETTE[0]}}], axis, "Sites", bargap=0.08)
    beyond = int((inside != values).sum())
    note = f"{beyond:,} site(s) lie further out, and are counted in the outer bars." if beyond else ""
    return Chart(name, title, {(): drawn}, note=note, size="half")


def searchable_table(sites: pd.DataFrame, columns: Mapping[str, str], most_bytes: int, source: str) -> dict[str, Any]:
    """What the page's script needs for the first rows. `columns` has the headings, and the `source` all rows."""
    first = sites[: most_bytes // (FEWEST_BYTES_A_CELL * len(columns))]
    rows = list(map(list, zip(*(_cells(first[name]) for name in columns), strict=True)))
    while (size := len(json.dumps(rows).replace("<", "\\u003c"))) > most_bytes and rows:
        rows = rows[: len(rows) * most_bytes // size]
    return {"columns": list(columns.values()), "rows": rows, "total": len(sites), "source": source}


def _cells(column: pd.Series) -> list[Any]:
    if pd.api.types.is_numeric_dtype(column):
        return numbers(column.tolist(), 4)
    return [cut(cell) if isinstance(cell, str) else numbers([cell], 4)[0] for cell in column.tolist()]


def _problem_rows(sites: pd.DataFrame) -> Rows:
    shares = sites["substituted_rows"] / sites["test_rows"].clip(lower=1)
    troubled = sites.assign(share=shares)[(sites["suspect_readings"] > 0) | (sites["warnings"] != "")]
    rows = [
        [cut(site.site), f"{site.suspect_readings:,}", f"{site.share:.1%}", cut(site.warnings.partition("\n")[0])]
        for site in troubled.sort_values(["share", "suspect_readings"], ascending=False)[:MOST_PROBLEMS].itertuples()
    ]
    return [["Site", "Suspect readings", "Forecasts that are not ok", "First warning"], *rows]


def cut(text: str) -> str:
    return text if len(text) <= MOST_CHARACTERS else f"{text[:MOST_CHARACTERS]}…"
