"""What a fleet costs, as CPU time beside the last release, each with the job that its `init` writes.

Each part runs alone: python -m benchmarks.cohorts speed | accuracy | alone | scale | years
"""

import shutil

import numpy as np
import pandas as pd

import weakl
from benchmarks.derived import LAST_DAY, DerivedFleet
from benchmarks.fleet import errors_by_site, zones
from benchmarks.harness import ROOT, SECOND_RELEASE, Cost, children_cpu, command_cost, run_part, table

WEEK = 7
"""Mornings are timed for so many days in a row, since one in seven moves the checkpoint on."""


def main(bench):
    speed(bench)
    accuracy(bench)
    alone(bench)


def initialised_run(bench, name, file, *flags, source=ROOT, workers=2):
    """The run's folder and its cost. `flags` go to `init`."""
    job, folder = bench.scratch / f"{name}.toml", bench.scratch / name
    command_cost("init", file, "--out", job, "--overwrite", *flags, source=source)
    return folder, command_cost("run", job, "--out", folder, "--workers", workers, source=source)


def morning_costs(bench, folder, fleet, count, *, source=ROOT, first=LAST_DAY, days_ahead=1):
    out = bench.scratch / "issue.parquet"
    return [
        command_cost("update", folder, "--data", yesterday, source=source)
        + command_cost("forecast", folder, "--data", weather, "--out", out, source=source)
        for yesterday, weather in fleet.mornings(bench.scratch, first, count, days_ahead)
    ]


def stored_bytes(folder):
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def derived_costs(bench, name, fleet, source):
    """The CPU seconds of a run and of a mean morning, and the megabytes of the model and of the whole folder."""
    history = fleet.write_history(bench.scratch / "history.parquet", years=4)
    folder, run = initialised_run(bench, name, history, "--country", "US", source=source)
    sizes = [stored_bytes(folder / "model") / 1e6, stored_bytes(folder) / 1e6]
    mornings = morning_costs(bench, folder, fleet, WEEK, source=source)
    shutil.rmtree(folder)
    return np.array([run.cpu, sum(mornings, Cost()).cpu / WEEK, *sizes])


def marginal_costs(bench, source, small, large, own_weather=False):
    """Those of a small fleet, and what each further site adds."""
    derived_costs(bench, "warm", DerivedFleet.of(bench, 2, own_weather), source)
    few, many = (
        derived_costs(bench, f"sites-{count}", DerivedFleet.of(bench, count, own_weather), source)
        for count in (small, large)
    )
    return many, (many - few) / (large - small)


def speed(bench, count=1000, sampled=20):
    """The release is timed on a few sites. Its start-up counts once, as ours does."""
    theirs, further = marginal_costs(bench, bench.released(SECOND_RELEASE), 2, sampled)
    theirs = (theirs + (count - sampled) * further) / count
    derived_costs(bench, "warm", DerivedFleet.of(bench, 2), ROOT)
    fleet = DerivedFleet.of(bench, count)
    ours = derived_costs(bench, "ours", fleet, ROOT) / count
    table(
        [
            f"For each of {count:,} derived hourly sites of four years",
            "`run` (s)",
            "Morning (s)",
            "Model (MB)",
            "Folder (MB)",
        ],
        ["Now", *(f"{value:.3g}" for value in ours)],
        [f"Last release, from {sampled} sites", *(f"{value:.3g}" for value in theirs)],
        ["Ratio", *(f"{value:.1f}" for value in theirs / ours)],
    )
    peer = (f"{value / count:.3g}" for value in mlforecast_costs(bench, fleet))
    table(["For each of the same sites", "One fit (s)", "Morning (s)", "Model (MB)"], ["mlforecast", *peer])


def mlforecast_costs(bench, fleet):
    """One fit on the history that was written last, without tuning, backtest or quantiles."""

    def cpu(*arguments):
        before = children_cpu()
        bench.peer("mlforecast_fleet.py", ["mlforecast", "lightgbm"], *arguments)
        return children_cpu() - before

    folder = bench.scratch / "mlforecast"
    fit = cpu("fit", folder, bench.scratch / "history.parquet")
    mornings = [cpu("morning", folder, *files) for files in fleet.mornings(bench.scratch, LAST_DAY, WEEK)]
    return fit, np.mean(mornings), stored_bytes(folder) / 1e6


def alone(bench, count=20):
    sources = {"Now": ROOT, "Last release": bench.released(SECOND_RELEASE)}
    costs = {name: marginal_costs(bench, source, 2, count, own_weather=True) for name, source in sources.items()}
    rows = {name: np.array([many[0] / count, further[0], further[1]]) for name, (many, further) in costs.items()}
    rows["Ratio"] = rows["Last release"] / rows["Now"]
    table(
        [
            "Derived sites with weather of their own",
            f"`run`, a site of {count} (s)",
            "A further site (s)",
            "Its morning (s)",
        ],
        *([name, *(f"{value:.3g}" for value in values)] for name, values in rows.items()),
    )


def real_fleets(bench):
    """By name: the rows, and the flags for `init`."""
    buildings = pd.read_parquet(bench.data / "cambridge_electricity.parquet")
    weather = ["time", "temperature", "humidity", "irradiance"]
    return {
        "GEFCom2012": (zones(bench), ["--country", "US"]),
        "Cambridge": (
            buildings.melt(weather, None, "site", "load"),
            ["--country", "GB", "--timezone", "Europe/London"],
        ),
        "Water": (pd.read_parquet(bench.data / "water.parquet"), ["--country", "IT", "--timezone", "Europe/Rome"]),
    }


def accuracy(bench):
    """Each site's test MAE over the release's, on the rows that both forecast and neither sets aside."""
    rows = []
    for name, (data, flags) in real_fleets(bench).items():
        data.to_parquet(file := bench.scratch / f"{name}.parquet", index=False)
        forecasts, costs = {}, {}
        for code, source in (("ours", ROOT), ("theirs", bench.released(SECOND_RELEASE))):
            folder, costs[code] = initialised_run(bench, f"{name}-{code}", file, *flags, source=source)
            found = weakl.load_run(folder).forecasts.query("not suspect")
            forecasts[code] = found.assign(time=found["time"].dt.tz_convert("UTC")) if found["time"].dt.tz else found
        _, mae = errors_by_site(data, forecasts)
        ratios = (mae["ours"] / mae["theirs"]).dropna()
        spread = (np.exp(np.log(ratios).mean()), ratios.min(), ratios.max())
        seconds = (f"{cost.cpu:.0f}" for cost in costs.values())
        rows.append([name, len(ratios), *(f"{value:.3f}" for value in spread), *seconds])
    table(["MAE over the release's", "Sites", "Geometric mean", "Best", "Worst", "CPU (s)", "The release's"], *rows)


def scale(bench, counts=(1000, 10_000)):
    """Two years, a week ahead, keeping only the backtest's scores."""
    rows = []
    for count in counts:
        fleet = DerivedFleet.of(bench, count)
        history = fleet.write_history(bench.scratch / "history.parquet", years=2)
        flags = ["--country", "US", "--set", "data.ahead=7d", "--set", "fleet.keep=scores"]
        folder, run = initialised_run(bench, f"sites-{count}", history, *flags)
        (morning,) = morning_costs(bench, folder, fleet, 1, days_ahead=7)
        times = (f"{1000 * cost.cpu / count:.1f}" for cost in (run, morning))
        sizes = (f"{size / 1e9:.2f}" for size in (run.peak, morning.peak, stored_bytes(folder)))
        rows.append([f"{count:,}", *times, f"{run.seconds:.0f}", f"{morning.seconds:.0f}", *sizes])
        shutil.rmtree(folder)
    costs = ["`run`, CPU (ms a site)", "Morning, CPU (ms a site)", "`run` (s)", "Morning (s)"]
    table(["Derived sites", *costs, "Largest process of `run` (GB)", "Of the morning", "Folder (GB)"], *rows)


def years(bench, count=64, weeks=104, timed=4 * WEEK):
    """Daily updates for two years. The model of the first day and that of the last are then timed in turns."""
    fleet, first = DerivedFleet.of(bench, count), LAST_DAY - pd.Timedelta(weeks=weeks, days=timed)
    history = fleet.write_history(bench.scratch / "history.parquet", years=2, end=first)
    young, _ = initialised_run(bench, "young", history, "--country", "US")
    old = shutil.copytree(young, bench.scratch / "old")
    model = weakl.load_model(old)
    for yesterday, _ in fleet.mornings(bench.scratch, first, 7 * weeks):
        model.update(yesterday)
    starts = {young: first, old: first + pd.Timedelta(weeks=weeks)}
    costs = {folder: [] for folder in starts}
    for day in range(timed):
        for folder, start in starts.items():
            costs[folder] += morning_costs(bench, folder, fleet, 1, first=start + pd.Timedelta(days=day))
    table(
        [f"{timed} mornings of {count} derived sites, CPU (s)", "Median", "Mean", "Most", "Model (MB)"],
        *(
            [
                name,
                *(f"{statistic([cost.cpu for cost in costs[folder]]):.2f}" for statistic in (np.median, np.mean, max)),
                f"{stored_bytes(folder / 'model') / 1e6:.0f}",
            ]
            for name, folder in (("After the run", young), ("Two years later", old))
        ),
    )


if __name__ == "__main__":
    run_part(__doc__, speed, accuracy, alone, scale, years)
