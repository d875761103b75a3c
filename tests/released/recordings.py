"""The commands that were recorded on each stored folder, and the files that hold what they gave.

A command is the day on whose morning it is given, and its line. `tests/fixtures/make_default.py` says what each folder
had been through before, and so what the numbers of `undo` stand for.
"""

import json
from pathlib import Path

import pandas as pd

from tests.released.commands import Outcome, morning_of, perform

FIXTURES = Path(__file__).parent.parent / "fixtures"
FORECAST = "forecast run --out out/forecast.parquet"
DAYS, TOTALS, TOTAL_DAYS = "--days out/days.parquet", "--totals out/totals.parquet", "--total-days out/sums.parquet"

SERIES = [
    (32, "history run --json"),
    (32, f"{FORECAST} {DAYS} --contributions --json"),
    (32, f"{FORECAST} --at '2022-05-10 06:00' --json"),
    (33, "update run --data new/day.csv --join new/day-weather.csv --dry-run --json"),
    (33, "update run --data new/day.csv --join new/day-weather.csv --json"),
    (33, f"{FORECAST} --strict --max-age 18h --json"),
    (33, "undo run 31"),
    (33, f"{FORECAST} --no-archive"),
    (33, "undo run 33"),
    (33, f"{FORECAST} --no-archive --json"),
    (33, "undo run 34"),
    (33, f"{FORECAST} {DAYS} --json"),
    (40, f"{FORECAST} --max-age 18h --json"),
    (40, "update run --data new/refused.csv --json"),
    (40, "update run --data new/wrong.csv --json"),
    (40, f"{FORECAST} --strict --json"),
    (40, "update run --data new/week.csv --join new/week-weather.csv --json"),
    (40, "monitor run --json"),
    (40, "retune run --json"),
    (40, f"{FORECAST} {DAYS} --json"),
    (40, "run job.toml --out run --workers 1"),
    (40, f"{FORECAST} {DAYS} --json"),
    (40, "run job.toml --out run --workers 1 --data new/corrected.csv.gz --overwrite"),
    (40, f"{FORECAST} {DAYS} --json"),
    (40, "history run --json"),
]

FLEET = [
    (6, "history run --json"),
    (6, f"{FORECAST} --data new/coming-6.csv {DAYS} {TOTALS} {TOTAL_DAYS} --contributions --json"),
    (6, f"{FORECAST} --at '2022-04-29 00:00' --site east --site quay --json"),
    (7, "update run --data new/day.csv --dry-run --json"),
    (7, "update run --data new/day.csv --json"),
    (7, f"{FORECAST} --data new/coming-7.csv --strict --site north --site young --json"),
    (7, "undo run 5"),
    (7, f"{FORECAST} --data new/coming-7.csv {TOTALS} --no-archive"),
    (7, "undo run 7"),
    (7, "undo run 10"),
    (7, f"{FORECAST} --data new/coming-7.csv {TOTALS} --no-archive --json"),
    (7, "undo run 11"),
    (7, f"{FORECAST} --data new/coming-7.csv {TOTALS} --json"),
    (20, "update run --data new/refused.csv --json"),
    (20, "update run --data new/wrong.csv --json"),
    (20, f"{FORECAST} --data new/coming-20.csv --strict --json"),
    (20, "update run --data new/fortnight.csv --json"),
    (20, "monitor run --json"),
    (20, "retune run --json"),
    (20, f"{FORECAST} --data new/coming-20.csv {DAYS} {TOTALS} --json"),
    (20, "run job.toml --out run"),
    (20, f"{FORECAST} --data new/coming-20.csv {TOTALS} --json"),
    (20, "run job.toml --out run --data new/corrected.csv.gz"),
    (20, f"{FORECAST} --data new/coming-20.csv {TOTALS} --json"),
    (20, "history run --json"),
]


def _on_format_2(totals=""):
    forecast = f"{FORECAST} {totals} --json --data"
    return [
        (3, "history run --json"),
        (3, f"{forecast} new/coming-3.csv {DAYS}"),
        (3, "undo run"),
        (4, "update run --data new/day.csv --dry-run --json"),
        (4, "update run --data new/day.csv --json"),
        (4, f"{forecast} new/coming-4.csv"),
        (4, "undo run 1"),
        (4, f"{forecast} new/coming-3.csv"),
        (4, "undo run 2"),
        (4, "update run --data new/revised.csv --json"),
        (4, "retune run --json"),
        (4, f"{forecast} new/coming-4.csv"),
        (4, "run job.toml --out run --data new/corrected.csv.gz --overwrite"),
        (4, f"{forecast} new/coming-4.csv"),
        (4, "history run --json"),
    ]


def in_this_process(line):
    """A fleet's command with one worker, so that all its work reads the frozen clock."""
    return line if line.startswith(("history", "init")) else f"{line} --workers 1"


COMMANDS = {
    "default-series-3": SERIES,
    "default-fleet-3": [(day, in_this_process(line)) for day, line in FLEET],
    "default-series-2": _on_format_2(),
    "default-fleet-2": [(day, in_this_process(line)) for day, line in _on_format_2(TOTALS)],
}


def replay(name, folder):
    """The outcome of each command of a fixture, in turn, on a copy of it in `folder`."""
    for day, line in COMMANDS[name]:
        with morning_of(day):
            outcome = perform(line, folder)
        yield outcome


def write_outcomes(name, outcomes):
    folder, described = FIXTURES / name / "expected", []
    folder.mkdir()
    for number, ((day, line), outcome) in enumerate(zip(COMMANDS[name], outcomes, strict=True), 1):
        described.append({"day": day, "command": line} | vars(outcome) | {"tables": list(outcome.tables)})
        for stem, table in outcome.tables.items():
            table.to_parquet(
                folder / f"{number:02}-{stem}.parquet", index=False, compression="zstd", write_statistics=False
            )
    (folder / "outcomes.json").write_text(json.dumps(described, indent=1) + "\n")


def read_outcomes(name):
    folder, outcomes = FIXTURES / name / "expected", []
    described = json.loads((folder / "outcomes.json").read_text())
    assert [(own.pop("day"), own.pop("command")) for own in described] == COMMANDS[name], "others were recorded"
    for number, own in enumerate(described, 1):
        tables = {stem: pd.read_parquet(folder / f"{number:02}-{stem}.parquet") for stem in own["tables"]}
        outcomes.append(Outcome(**own | {"tables": tables}))
    return outcomes
