"""A run's figures as rows of text, for the terminal and the page alike. The first row is the header."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from weakl.compute.search.box import to_json
from weakl.errors import listing
from weakl.numerics.evaluation.findings import naive_defeat, prefers_median
from weakl.numerics.evaluation.intervals import median_mae

Rows = list[list[str]]
NAIVE = ("persistence", "last_reading")
FORECASTS = ("mean", "additive", "online", "combination", "general", "forecast")
MEMBERS = ("seasonal_naive", "adapted", "kalman", "lead_free")
"""Shown in the report only."""
SKILL_TITLES = {"skill": "MAE skill (95 %)", "last_reading_skill": "Over last reading"}
RANKS_IN_A_TABLE = 5
SCALED_MAE_IS = "A scaled MAE stands in: MAE in percent of the mean absolute load."


def number(value: float | None, digits: int = 4) -> str:
    if value is None or not math.isfinite(value):
        return "–"
    if value and not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{digits - 1}e}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value) or 1)))}f}"


def count(value: int) -> str:
    return f"{value:,}" if value < 10**12 else f"about 10^{math.log10(value):.0f}"


def duration(seconds: float) -> str:
    unit, size = next((pair for pair in (("d", 86_400), ("h", 3600), ("min", 60)) if seconds >= 2 * pair[1]), ("s", 1))
    return f"{seconds / size:,.{0 if seconds / size >= 10 else 1}f} {unit}"


def setting(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def searches(summary: Mapping[str, Any]) -> dict[str, Any]:
    sections = {**summary, **summary.get("hierarchy", {})}
    return {name: section for name, section in sections.items() if isinstance(section, dict) and "configs" in section}


def final_forecast(summary: Mapping[str, Any]) -> str:
    """The name of the forecast to use, as a section and as a column of the test rows."""
    return summary.get("chosen") or next(
        (name for name in FORECASTS[::-1] if "test" in summary.get(name, ())), "forecast"
    )


def winner_rows(section: Mapping[str, Any]) -> Rows:
    best = section["best"]
    members = {name: own for name, own in best.items() if isinstance(own, dict) and "penalty" in own}
    keys = [key for key in ("penalty", "modes", "smoothness") if any(key in own for own in members.values())] or [
        "value"
    ]
    others = {name: own for name, own in best.items() if not isinstance(own, dict)}
    others |= {f"weight of {level}": own for level, own in best.get("weights", {}).items() if "weights" not in members}
    others |= {
        key.replace("_days", " (days)"): own for key, own in section.items() if key.endswith("_days") and own != "off"
    }
    rows = [[name, *(setting(own.get(key, "")) for key in keys)] for name, own in members.items()]
    rows += [[name, f"{own:g}", *[""] * (len(keys) - 1)] for name, own in others.items()]
    return [["", *(key.capitalize() for key in keys)], *rows]


def score_name(metric: str) -> str:
    """Squared errors are shown by their root."""
    return f"Validation {'RMSE' if metric == 'mse' else metric.upper()}"


def top_tables(top: Any, metric: str) -> list[Rows]:
    """The frame of a search's best configurations as narrow tables, with a row for each axis and a few ranks each."""
    scores = top["score"] ** 0.5 if metric == "mse" else top["score"]
    name = "Criterion" if metric == "evidence" else score_name(metric)
    rows = [["Rank", *map(str, range(1, len(top) + 1))], [name, *(number(score, 7) for score in scores)]]
    rows += [[axis, *(setting(to_json(value)) for value in top[axis].tolist())] for axis in top.columns[:-1]]
    starts = range(1, len(top) + 1, RANKS_IN_A_TABLE)
    return [[[row[0], *row[start : start + RANKS_IN_A_TABLE]] for row in rows] for start in starts]


def _with_error(value: float | None, spread: Mapping[str, Any]) -> str:
    if value is None or spread["standard_error"] is None:
        return number(value)
    shown = number(value, 5 if value >= 100 else 4)
    decimals = len(shown.partition(".")[2])
    return f"{shown} ± " + (
        number(spread["standard_error"], 2) if "e" in shown else f"{spread['standard_error']:,.{decimals}f}"
    )


def in_place_of_mape(errors: Mapping[str, Any]) -> str:
    return "" if errors.get("scaled_mae") is None else f"scaled MAE {number(errors['scaled_mae'])}"


def _skill(skill: Mapping[str, Any] | None) -> str:
    if not skill or None in (skill["value"], skill["low"], skill["high"]):
        return ""
    return f"{skill['value']:.0%} ({skill['low']:.0%} to {skill['high']:.0%})"


def _scored_forecasts(summary: Mapping[str, Any], with_members: bool) -> dict[str, Any]:
    """The sections with test errors, by name. The last is the forecast to use."""
    names = [*NAIVE, *FORECASTS[:2], *(MEMBERS if with_members else ()), *FORECASTS[2:]]
    sections = {name: summary[name] for name in names if "test" in summary.get(name, ())}
    if "forecast" in sections and list(sections.values())[-2]["test"] == sections["forecast"]["test"]:
        del sections["forecast"]
    return sections


def _forecast_to_use(summary: Mapping[str, Any], with_members: bool = False) -> list[str]:
    """A sentence that says which of `error_rows` a morning delivers, for a load model."""
    if "forecast" not in summary:
        return []
    name = list(_scored_forecasts(summary, with_members))[-1]
    leads = ", over all leads" if "by_lead" in summary else ""
    return [f'The row "{name}" is the forecast to use{leads}: the column `forecast` of every table.']


def error_rows(summary: Mapping[str, Any], with_members: bool = False) -> Rows:
    """The test errors of each forecast, and then of some on other rows."""
    if "hierarchy" in summary:
        return _level_rows(summary)
    sections = _scored_forecasts(summary, with_members)
    final_name, final = list(sections.items())[-1]
    sections |= {
        f"{name}, unflagged days": own["without_flagged"] for name, own in sections.items() if "without_flagged" in own
    }
    if "with_suspect" in final:
        sections[f"{final_name}, with suspect readings"] = final["with_suspect"]
    skills = {name: title for name, title in SKILL_TITLES.items() if name in final}
    rows = [["Forecast", "Test RMSE", "Test MAE", "Test MAPE (%)", *skills.values(), "Validation RMSE"]]
    for name, own in sections.items():
        # A search reports the forecast as it left it, and later steps of the chain change the online one.
        tuned = summary.get("forecast", summary.get("intraday", own)) if name in ("online", "combination") else own
        errors = [_with_error(own["test"][metric], own["uncertainty"][metric]) for metric in ("rmse", "mae", "mape")]
        errors[-1] = in_place_of_mape(own["test"]) or errors[-1]
        validation = number(tuned["validation"]["rmse"], 5) if "validation" in tuned else ""
        # Forms that read past load serve only the rows up to the next issue.
        is_partial = "by_lead" in summary and name in ("adapted", "kalman")
        rows.append(
            [
                f"{name}, shortest leads" if is_partial else name,
                *errors,
                *(_skill(own.get(skill, {}).get("mae")) for skill in skills),
                validation,
            ]
        )
    return rows


def lead_rows(summary: Mapping[str, Any]) -> Rows:
    coverages = list(summary.get("intervals", {}).get("coverage", ()))[:1]
    rows = [["Day ahead", "RMSE", "MAE", "Seasonal naive MAE", *(f"Coverage of {name} %" for name in coverages)]]
    for lead in summary["by_lead"]:
        errors = [lead["forecast"]["rmse"], lead["forecast"]["mae"], lead["seasonal_naive"]["mae"]]
        covered = [lead["intervals"].get("coverage", {}).get(name) for name in coverages]
        rows.append([str(lead["day"]), *map(number, errors), *(number(share, 3) for share in covered)])
    return rows


def suspect_rows(groups: Iterable[Mapping[str, Any]]) -> Rows:
    rows = [
        [group["column"], group["reason"], f"{group['readings']:,}", group["first"], group["last"]] for group in groups
    ]
    return [["Suspect readings of", "Reason", "Count", "First", "Last"], *rows]


def search_line(summary: Mapping[str, Any]) -> str:
    """What each search scored. One with a single configuration chose nothing."""
    parts = [
        f"{name} {count(section['scored'])} ({section['strategy']})"
        for name, section in searches(summary).items()
        if section["configs"] > 1
    ]
    return f"Configurations scored: {', '.join(parts)}." if parts else ""


def _level_rows(summary: Mapping[str, Any]) -> Rows:
    sections = {"persistence": summary["persistence"], **summary["hierarchy"]}
    levels = list(summary["persistence"]["test"]["mse"])
    unit = 1000 ** max(0, int(math.log10(min(own["test"]["mse"]["all"] for own in sections.values()) or 1) // 3))
    rows = [["Test MSE" + (f" / {unit:,}" if unit > 1 else ""), *levels]]
    for name, own in sections.items():
        spread = [own["uncertainty"]["mse"][level] for level in levels]
        rows.append(
            [
                name,
                *(
                    _with_error(cell["value"] / unit, {"standard_error": cell["standard_error"] / unit})
                    for cell in spread
                ),
            ]
        )
    return rows


def remarks(summary: Mapping[str, Any], with_members: bool = False) -> list[str]:
    lines = [
        *_forecast_to_use(summary, with_members),
        "± is one bootstrap standard error."
        + ("" if "hierarchy" in summary else " Skill is the gain over persistence."),
    ]
    intervals = summary.get("intervals", {})
    lines += [
        f"{nominal} % intervals cover {covered:.1f} % of the test rows, with a mean width of "
        f"{number(intervals['width'][nominal])}."
        for nominal, covered in intervals.get("coverage", {}).items()
    ]
    lines += [f"Mean pinball loss: {number(intervals['pinball'])}."] if "pinball" in intervals else []
    final = summary.get("forecast", {})
    lines += _findings(final, intervals) if "test" in final else []
    if "with_suspect" in final:
        suspect = final["with_suspect"]["test_rows"] - final["test_rows"]
        lines.append(
            f"The headline errors leave out {suspect:,} test rows whose reading is suspect: see suspect.parquet."
        )
    if marked := sum(rows for quality, rows in final.get("quality", {}).items() if quality != "ok"):
        lines.append(f"{marked:,} test forecasts are not `ok`: their `quality` says why.")
    if observed := summary.get("weather_ahead"):
        names = [name if share == 100 else f"{name} ({share:.0f} % of rows)" for name, share in observed.items()]
        lines.append(
            f"The backtest read {listing(names, 4)} for the very times that it forecast. If that is observed weather, "
            "errors with weather forecasts will be higher."
        )
    lines += [
        f"Each slot has its own {name} winner; the one shown is the best shared one."
        for name, own in searches(summary).items()
        if "per_slot" in own
    ]
    return lines + ([f"model/ holds {summary['chosen']}, the best on validation."] if "chosen" in summary else [])


def _findings(final: Mapping[str, Any], intervals: Mapping[str, Any]) -> list[str]:
    lines, errors, median = [], final["test"], median_mae(intervals)
    if in_place_of_mape(errors):
        lines.append(f"Loads near zero make MAPE meaningless. {SCALED_MAE_IS}")
    skills = {skill: final.get(skill, {}).get("mae", {}).get("value") for skill in SKILL_TITLES}
    if defeat := naive_defeat({**final, **skills}):
        lines.append(f"The model does worse than a naive forecast: its {defeat}.")
    if prefers_median(errors["mae"], median):
        gain = 100 * (1 - median / errors["mae"])
        lines.append(f"`q50` has {gain:.0f} % less MAE: it is the better point forecast where absolute errors count.")
    return lines


def progress_rows(status: Mapping[str, Any]) -> Rows:
    rows = [["Search", "Strategy", "Scored", "Of", "Per second", "Failed", "Best score", "Time left"]]
    for name, own in status["stages"].items():
        best = f"{number(own['best_score'], 6)} ({own['metric']})"
        rows.append(
            [
                name,
                own["strategy"],
                f"{own['scored']:,}",
                count(own["configs"]),
                number(own["rate"] or None, 3),
                f"{own['failed']:,}",
                best,
                "" if own["seconds_left"] is None else duration(own["seconds_left"]),
            ]
        )
    return rows if status["state"] == "running" else [row[:-1] for row in rows]


def data_rows(data: Mapping[str, Any]) -> Rows:
    """Without a header."""
    names = {"step": "Step", "timezone": "Time zone", "slots": "Slots", "nodes": "Nodes", "columns": "Model columns"}
    names |= {"dropped_rows": "Rows dropped for a missing value", "excluded_rows": "Rows excluded"}
    rows = [["Rows", f"{data['rows']:,}, from {data['first']} to {data['last']}"]]
    rows.append(["Complete rows", ", ".join(f"{own:,} {name}" for name, own in data["period_rows"].items())])
    return rows + [
        [shown, f"{data[key]:,}" if isinstance(data[key], int) else data[key] or "none"]
        for key, shown in names.items()
        if key in data
    ]
