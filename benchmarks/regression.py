"""Whether a change has slowed anything, against the last release from this repository's history.

Each part runs alone: python -m benchmarks.regression grids | commands | calls
"""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd

from benchmarks.derived import LAST_DAY, DerivedFleet
from benchmarks.harness import LAST_RELEASE, ROOT, command_cost, run_part, table

WEEK = 7
CALLS = """
import json, sys, time, warnings
import pandas as pd, weakl
warnings.simplefilter("ignore")
folder, rows, seconds = sys.argv[1], pd.read_parquet(sys.argv[2]), {}
def timed(name, work):
    started = time.process_time()
    found = work()
    seconds.setdefault(name, []).append(time.process_time() - started)
    return found
days = [day for _, day in rows.groupby(rows["time"].dt.date)]
for today, tomorrow in zip(days, days[1:]):
    model = timed("load_model", lambda: weakl.load_model(folder))
    timed("update", lambda: model.update(today))
    timed("forecast", lambda: model.forecast(tomorrow.drop(columns="load"), archive=False))
    timed("save", lambda: model.save(folder))
print(json.dumps({name: sum(own[1:]) / len(own[1:]) for name, own in seconds.items()}))
"""


def main(bench):
    grids(bench)
    commands(bench)
    calls(bench)


def sources_of(bench):
    return {"The release": bench.released(LAST_RELEASE), "Now": ROOT}


def grids(bench, rounds=4):
    job, sources = bench.france_job(online=True), sources_of(bench)
    runs = {name: [] for name in sources}
    for _ in range(rounds):  # They take turns, and the first round may compile.
        for name, source in sources.items():
            environment = {"PYTHONPATH": str(source), "PYTHONSAFEPATH": "1"}
            runs[name].append(bench.run(job, "--engine", "inline", "--device", "cpu", environment=environment))
    table(
        ["Code", "Additive grid", "Online grid", "Whole run"],
        *(
            [
                name,
                *(f"{min(run.search_seconds(stage) for run in turns):.2f} s" for stage in ("additive", "online")),
                f"{min(run.seconds for run in turns):.1f} s",
            ]
            for name, turns in runs.items()
        ),
    )


def alone(file, fleet):
    """A fleet of one site becomes one series."""
    if fleet.count == 1:
        pd.read_parquet(file).drop(columns="site").to_parquet(file)
    return file


def fitted(bench, fleet, rounds):
    """For each source, a run's folder and its least CPU time."""
    history, found = alone(fleet.write_history(bench.scratch / "history.parquet", years=2), fleet), {}
    for _ in range(rounds):
        for name, source in sources_of(bench).items():
            job, folder = bench.scratch / "job.toml", bench.scratch / name
            shutil.rmtree(folder, ignore_errors=True)
            command_cost("init", history, "--out", job, "--overwrite", "--country", "US", source=source)
            seconds = command_cost("run", job, "--out", folder, source=source).cpu
            found[name] = folder, min(seconds, found.get(name, (None, np.inf))[1])
    return found


def commands(bench):
    """CPU time of `run`, and of the mean `update` and `forecast` of a week, on two years of hourly rows."""
    rows = []
    for label, count, own_weather in (("One series", 1, False), ("200 sites", 200, False), ("8 apart", 8, True)):
        fleet = DerivedFleet.of(bench, count, own_weather)
        runs = fitted(bench, fleet, rounds=3 if count == 1 else 1)
        costs = {name: np.array([seconds, 0, 0]) for name, (_, seconds) in runs.items()}
        for yesterday, weather in fleet.mornings(bench.scratch, LAST_DAY, WEEK):
            update, forecast = ["--data", alone(yesterday, fleet)], ["--data", alone(weather, fleet)]
            for name, source in sources_of(bench).items():
                folder, out = runs[name][0], bench.scratch / "issue.parquet"
                costs[name][1] += command_cost("update", folder, *update, source=source).cpu / WEEK
                costs[name][2] += command_cost("forecast", folder, *forecast, "--out", out, source=source).cpu / WEEK
        rows.append([label, *(f"{old:.2f} → {new:.2f} s" for old, new in zip(*costs.values(), strict=True))])
    table(["The release → now", "`run`", "`update`", "`forecast`"], *rows)


def calls(bench, rounds=3):
    """CPU time of a `Forecaster`'s methods, as the mean of a week."""
    fleet, file = DerivedFleet.of(bench, 1), bench.scratch / "days.parquet"
    runs, found = fitted(bench, fleet, rounds=1), {}
    next(fleet.sites(LAST_DAY, LAST_DAY + pd.Timedelta(days=WEEK + 2))).drop(columns="site").to_parquet(file)
    for turn in range(rounds):
        for name, source in sources_of(bench).items():
            folder = shutil.copytree(runs[name][0] / "model", bench.scratch / f"{name} {turn}")
            environment = os.environ | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
            printed = subprocess.check_output([sys.executable, "-P", "-c", CALLS, folder, file], env=environment)
            found.setdefault(name, []).append(json.loads(printed))
    least = {name: pd.DataFrame(turns).min() for name, turns in found.items()}
    table(
        ["Code", *least["Now"].index],
        *([name, *(f"{1000 * own:.0f} ms" for own in row)] for name, row in least.items()),
    )


if __name__ == "__main__":
    run_part(__doc__, grids, commands, calls)
