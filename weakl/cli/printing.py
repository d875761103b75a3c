"""Results as text on standard output."""

import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from weakl.errors import listing
from weakl.machine import local_workers
from weakl.report import tables
from weakl.report.tables import count, duration, number

MOST_WINNER_ROWS = 20


def printable(text: object) -> str:
    """A file's labels must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "\ufffd", str(text))


def _table(rows: Sequence[Sequence[str]]) -> None:
    """The first row is the header."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, name in enumerate(rows[0]):
        table.add_column(Text(printable(name)), justify="right" if position else "left", overflow="fold")
    for row in rows[1:]:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else 200)
    console.print(table)
    console.print()


def _lines(lines: Iterable[str]) -> None:
    for line in lines:
        print(printable(line))


print_table = _table
print_lines = _lines


def print_summary(summary: Mapping[str, Any], folder: str, with_winners: bool = False) -> None:
    """The result first. A table of winners that would fill the screen is shown on request only."""
    _lines([summary["title"], ""] if summary["title"] else [])
    _table(tables.error_rows(summary))
    if "by_lead" in summary:
        _table(tables.lead_rows(summary))
    _lines(filter(None, [*tables.remarks(summary), tables.search_line(summary)]))
    winners = {
        name: tables.winner_rows(found) for name, found in tables.searches(summary).items() if found["configs"] > 1
    }
    if with_winners or sum(map(len, winners.values())) <= MOST_WINNER_ROWS:
        for name, rows in winners.items():
            _lines(["", f"The {name} winner:"])
            _table(rows)
    else:
        _lines(["For the chosen penalties, repeat the command with --penalties."])
    _lines([f"Report: {folder}/report.html"])


def print_status(status: Mapping[str, Any]) -> None:
    meaning = {
        "pending": "pending: submitted, and not started yet",
        "running": f"running ({status['activity']})",
        "dead": "dead: its driver is gone. Run the same command again to resume.",
        "stopped": "stopped. Run the same command again to resume.",
        "failed": f"failed: {status['error']}",
    }
    _lines([f"State: {meaning.get(status['state'], status['state'])}", ""])
    if status["stages"]:
        _table(tables.progress_rows(status))
    for name, stage in status["stages"].items():
        if stage["best"]:
            _lines(
                [
                    f"Best {name}{'' if status['state'] == 'done' else ' so far'}: "
                    + ", ".join(f"{axis} = {tables.setting(value)}" for axis, value in stage["best"].items())
                ]
            )
        _lines(f"Crashes on slot {crash['slot']}: {crash['config']}: {crash['reason']}" for crash in stage["crashes"])
    if status["retries"]:
        _lines([f"Tasks tried again after a fault: {status['retries']:,}"])


def fleet_seconds_left(sites: Mapping[str, Any]) -> float:
    """By a fleet's progress; 0 before it has a rate."""
    return (sites["total"] - sites["done"]) / sites["rate"] if sites["rate"] else 0


def progress_line(status: Mapping[str, Any]) -> str:
    """Of a run that is pending or running."""
    if status["state"] == "pending":
        return "pending"
    parts = [status["activity"]]
    if stage := status["stages"].get(status["activity"].removesuffix(" search")):
        scored = f"{stage['scored']:,} " + (
            f"of {count(stage['configs'])}" if stage["strategy"] == "grid" else "scored"
        )
        parts += [scored, *([f"{number(stage['rate'], 3)}/s"] if stage["rate"] else [])]
        parts += [] if stage["seconds_left"] is None else [f"{duration(stage['seconds_left'])} left"]
    if (sites := status.get("sites")) and (left := fleet_seconds_left(sites)):
        parts += [f"{sites['done']:,} of {sites['total']:,} sites", f"{duration(left)} left"]
    return printable(f"running: {', '.join(parts)}")


def print_top(title: str, top: Any, metric: str, importance: Any) -> None:
    """The most important axes come first."""
    _lines([title])
    if top.empty:
        _lines(["No configuration has a score yet."])
        return
    for rows in tables.top_tables(top if importance is None else top[[*importance.index, "score"]], metric):
        if importance is not None:
            shares = ["Importance", "", *(f"{share:.1%}" for share in importance)]
            rows = [[*row, share] for row, share in zip(rows, shares, strict=True)]
        _table(rows)


def print_comparison(runs: Sequence[Mapping[str, Any]], metric: str) -> None:
    rows = [
        [
            "Run",
            "Validation RMSE",
            "Test RMSE",
            "Test MAE",
            "Test rows",
            "Common rows",
            f"{metric.upper()} skill (95 %)",
            "p",
        ]
    ]
    for position, run in enumerate(runs):
        errors = [number(run[key], 5) for key in ("validation_rmse", "test_rmse", "test_mae")]
        skill, low, high = (
            "–" if run[key] is None else f"{run[key]:.1%}" for key in ("skill", "skill_low", "skill_high")
        )
        chance = "–" if run["p_value"] is None else f"{run['p_value']:.3f}"
        against = [f"{run['common_rows']:,}", f"{skill} ({low} to {high})", chance] if position else ["", "", ""]
        rows.append([run["run"], *errors, f"{run['test_rows']:,}", *against])
    _table(rows)
    _lines(f"{run['run']} differs in: {listing(run['changes'].split(', '), 12)}" for run in runs if run["changes"])
    _lines([f"Errors are on each run's own rows. Skill is its gain over {runs[0]['run']} on the rows that both have."])
    _lines(["p is one-sided: the chance of so large a gain by luck alone."])


def print_check(described: Mapping[str, Any]) -> None:
    data, cores = described["data"], local_workers()
    _lines([*data["notes"], ""])
    if "time_columns" in described:
        _lines([f"Time from: {' and '.join(described['time_columns'])}"])
    _lines([*(f"{name}: {value}" for name, value in tables.data_rows(data)), ""])
    if "columns" in described:
        columns = [
            [
                name,
                f"{own['values']:,}",
                f"{own['missing']:,}",
                *(
                    [f"{own['levels']:,} levels", "", ""]
                    if "levels" in own
                    else [f"{own[key]:,.3f}" for key in ("min", "mean", "max")]
                ),
            ]
            for name, own in described["columns"].items()
        ]
        _table([["Column", "Values", "Missing", "Min", "Mean", "Max"], *columns])
        gaps = described["gaps"]
        _lines(
            [f"Gaps in the target: {gaps['count']:,}" + (f", {gaps['steps']:,} steps in all" if gaps["count"] else "")]
        )
        _lines(
            [*(f"  {gap['steps']:,} steps between {gap['after']} and {gap['before']}" for gap in gaps["longest"]), ""]
        )
    if "suspect" in data:
        if data["suspect"]:
            _table(tables.suspect_rows(data["suspect"]))
        else:
            _lines(["Suspect readings: none", ""])
    searches = [
        [name, count(own["configs"]), own["strategy"], duration(own["core_seconds"] / cores)]
        for name, own in described["searches"].items()
    ]
    _table([["Search", "Configurations", "Strategy", f"Expected time on {cores} cores (rough)"], *searches])
    _lines([f"Expected memory: about {number(described['bytes'] / 2**30, 2)} GiB"])
