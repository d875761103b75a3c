"""Fleets. Each part runs alone: python -m benchmarks.fleet released | lightgbm | borrowing | scale"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
import tomllib
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import tomli_w
from pyarrow import parquet

import weakl
from benchmarks.harness import ROOT, Bench, peak_bytes, table, weakl_command
from weakl.chain.inputs import Inputs
from weakl.chain.spec import MAIN
from weakl.chain.timeline import Timeline

LIGHT_JOB = """
fleet = { site = "site" }
data = { time = "time", target = "load", country = "US" }
periods.train = ["2006-07-09", "2007-11-01"]
periods.validation = ["2007-11-01", "2008-03-01"]
periods.test = ["2008-03-01", "2008-06-28"]
screening = {}
search = { strategy = "evidence" }
intervals = {}

[features]
weekday = { kind = "weekday" }
holiday = { kind = "holiday" }
yesterday = { kind = "lag", column = "load", lag = "1d" }
last_week = { kind = "lag", column = "load", lag = "7d" }
temperature_yesterday = { kind = "lag", column = "temperature", lag = "1d" }

[terms]
weekday = { kind = "categorical" }
holiday = { kind = "linear", raw = true }
yesterday = { kind = "linear" }
last_week = { kind = "linear" }
temperature = { kind = "fourier", modes = 4 }
temperature_yesterday = { kind = "fourier", modes = 4 }
"""


@dataclass
class Timed:
    """Peaks are resident bytes."""

    seconds: float
    driver: int
    worker: int
    folder: Path

    @property
    def forecasts(self):
        return pd.read_parquet(self.folder / "forecasts.parquet")


def main(bench):
    borrowing(bench)


def timed_run(bench, name, job, *flags, environment=None):
    folder = bench.scratch / name
    command = [sys.executable, "-P", "-m", "weakl", "run", job, "--out", folder, *flags]
    started, peaks = time.perf_counter(), {}
    with folder.with_suffix(".log").open("w") as log:
        driver = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, env=os.environ | (environment or {}))
    family = []
    while driver.poll() is None:
        with contextlib.suppress(psutil.Error, subprocess.TimeoutExpired):
            if len(family) < 2 or time.perf_counter() - started < 10:
                family = [psutil.Process(driver.pid), *psutil.Process(driver.pid).children()]
            peaks |= {process.pid: max(peak_bytes(process), peaks.get(process.pid, 0)) for process in family}
        with contextlib.suppress(subprocess.TimeoutExpired):
            driver.wait(0.5)
    if driver.returncode:
        raise RuntimeError(folder.with_suffix(".log").read_text())
    return Timed(time.perf_counter() - started, peaks.pop(driver.pid), max(peaks.values(), default=0), folder)


def zones(bench):
    """GEFCom2012 as a long table, with the mean temperature."""
    wide = pd.read_parquet(bench.data / "gefcom2012.parquet")
    wide["temperature"] = wide.filter(like="temperature").mean(axis=1)
    return wide.melt(["time", "temperature"], list(wide.filter(like="zone")), "site", "load")


def default_run(bench, name, data, environment=None):
    file, job = bench.scratch / f"{name}.parquet", bench.scratch / f"{name}.toml"
    data.to_parquet(file, index=False)
    weakl_command("init", file, "--country", "US", "--out", job, environment=environment)
    return timed_run(bench, name, job, environment=environment)


def errors_by_site(data, forecasts):
    """On the rows that all have, suspect or not. `forecasts` go by name."""
    rows = data.set_index(["site", "time"])[["load"]]
    for name, found in forecasts.items():
        rows[name] = found.set_index(["site", "time"])["forecast"]
    errors = rows.dropna().sub(rows["load"], axis=0).dropna().drop(columns="load")
    return (errors**2).groupby("site").mean() ** 0.5, errors.abs().groupby("site").mean()


def released(bench):
    data = zones(bench)
    ours = default_run(bench, "ours", data)
    theirs = default_run(bench, "released", data, {"PYTHONPATH": str(bench.released())})
    old = theirs.forecasts
    old = old.assign(site=old["slot"].str.split().str[0], forecast=old["online"])
    rmse, mae = errors_by_site(data, {"ours": ours.forecasts, "released": old})
    runs = {"ours": ours, "released": theirs}
    table(
        ["20 zones, each release's `init`", "Seconds", "Largest process (GB)", "Mean RMSE", "Mean MAE"],
        *(
            [name, f"{run.seconds:.1f}", gigabytes(max(run.driver, run.worker)), *means(name, rmse, mae)]
            for name, run in runs.items()
        ),
    )
    wins = (rmse["ours"] < rmse["released"]).sum()
    print(f"{theirs.seconds / ours.seconds:.2f} times as fast, with the lower RMSE on {wins} of {len(rmse)} zones.\n")


def lightgbm(bench):
    data = zones(bench)
    ours = default_run(bench, "ours", data)
    features = bench.scratch / "features.parquet"
    feature_table(ours.folder).to_parquet(features)
    forecasts, seconds = {"ours": ours.forecasts}, {"ours": ours.seconds}
    for kind in ("per site", "global"):
        seconds[kind] = bench.peer("lightgbm_fleet.py", ["lightgbm"], features, kind, bench.scratch / "peer.parquet")
        forecasts[kind] = pd.read_parquet(bench.scratch / "peer.parquet")
    rmse, mae = errors_by_site(data, forecasts)
    wins = rmse.idxmin(axis=1).value_counts()
    titles = {name: name if name == "ours" else f"LightGBM, {name}" for name in forecasts}
    table(
        ["Model", "Seconds", "Mean RMSE", "Mean MAE", "Zones won (RMSE)"],
        *([titles[name], f"{seconds[name]:.0f}", *means(name, rmse, mae), wins.get(name, 0)] for name in forecasts),
    )


def feature_table(folder):
    """Each site's screened inputs and load, with those in the load's units divided by its mean."""
    fleet, frames = weakl.load_model(folder), []
    for name in fleet.sites:
        model = fleet.site(name)
        spec, timeline = model.spec, Timeline(model.rows, model.spec.preparation)
        inputs, ticks, periods = Inputs(timeline), timeline.ticks, spec.periods
        scale = np.nanmean(timeline.target[ticks < periods.train[1]])
        columns = {
            column: inputs.filled[column] / (scale if "load" in inputs.roots(column) else 1)
            for column in spec.inputs(MAIN)
        }
        starts = [fitting.start for fitting in periods.schedule(spec.tables.refit, int(ticks[-1]))]
        frame = pd.DataFrame(columns).assign(
            site=name,
            time=timeline.times,
            hour=timeline.times.hour,
            load=timeline.target / scale,
            scale=scale,
            part=np.select([ticks < periods.train[1], ticks < periods.test_start], ["train", "validation"], "test"),
            refit=np.searchsorted(starts, ticks, side="right"),
        )
        frames.append(frame[ticks >= periods.train[0]].dropna(subset=["load", "load_latest"]))
    return pd.concat(frames, ignore_index=True)


def borrowing(bench):
    """Half the zones are young while the others lend, in two seasons. Zone 7, a copy of zone 3, is left out."""
    data = zones(bench).query("site != 'zone_7'")
    is_even = data["site"].str.removeprefix("zone_").astype(int) % 2 == 0
    rows = []
    for season, start, is_young in (("summer", "2007-07-01", is_even), ("winter", "2008-01-01", ~is_even)):
        days = (data["time"] - pd.Timestamp(start)).dt.days
        kept = data[days.between(-720, 27) & ~(is_young & (days < -28))]
        kept.to_parquet(bench.scratch / "young.parquet", index=False)
        path = bench.scratch / f"{season}.toml"
        weakl_command("init", bench.scratch / "young.parquet", "--country", "US", "--out", path)
        job = tomllib.loads(path.read_text())
        edges = [f"{pd.Timestamp(start) + pd.Timedelta(days=day):%Y-%m-%d}" for day in (-710, -90, 0, 28)]
        job["periods"] = {name: edges[number : number + 2] for number, name in enumerate(job["periods"])}
        path.write_text(tomli_w.dumps(job))
        young = kept[is_young[kept.index]]
        borrowed = timed_run(bench, season, path).forecasts
        alone = timed_run(bench, season, path, "--set", "fleet.borrow=false").forecasts
        last_week = young.assign(time=young["time"] + pd.Timedelta(days=7), forecast=young["load"])
        _, mae = errors_by_site(young, {"borrowing": borrowed, "alone": alone, "last week": last_week})
        rows.append((100 * mae.div(young.groupby("site")["load"].mean(), axis=0)).assign(season=season))
    errors = pd.concat(rows)
    groups = {**dict(list(errors.groupby("season"))), "both": errors}
    table(
        [
            "Four weeks of history, then four of test",
            "Zones",
            "Borrowing",
            "Alone",
            "Last week",
            "Gain",
            "Median",
            "Won",
        ],
        *(
            [
                season,
                len(found),
                *(f"{found[name].mean():.2f}" for name in ("borrowing", "alone", "last week")),
                f"{1 - found['borrowing'].mean() / found['alone'].mean():.1%}",
                f"{(1 - found['borrowing'] / found['alone']).median():.1%}",
                (found["borrowing"] < found["alone"]).sum(),
            ]
            for season, found in groups.items()
        ),
    )
    print("Errors are MAE in percent of a zone's mean load. The gain of their mean, the median zone's")
    print("gain and the zones won are of borrowing over fitting alone.\n")


def scale(bench, small, large, model, one_worker):
    """Sites DERIVED from the real zones: each is a random mixture of two, with noise, for two years."""
    job = bench.scratch / "derived.toml"
    files = {count: write_derived(bench, count) for count in (small, large)}
    if model == "light":
        job.write_text(LIGHT_JOB)
    else:
        weakl_command("init", files[small]["history"], "--country", "US", "--out", job)
    two = {n: timed_run(bench, f"two-{n}", job, "--data", files[n]["history"], "--workers", 2) for n in files}
    compared = small if one_worker == "small" else large
    one = timed_run(bench, "one", job, "--data", files[compared]["history"], "--workers", 1)
    folder, morning = two[large].folder, files[large]
    updating = weakl_command("update", folder, "--data", morning["yesterday"])
    forecasting = weakl_command("forecast", folder, "--data", morning["today"], "--out", bench.scratch / "out.parquet")
    statuses = json.loads((folder / "summary.json").read_text())["fleet"]["statuses"]
    each = {count: run.seconds / count for count, run in two.items()}
    table(
        [f"Derived hourly sites of two years, {model} job", "Result"],
        *(
            [f"{count:,} sites, two workers", f"{run.seconds:.1f} s, {each[count]:.3f} s a site"]
            for count, run in two.items()
        ),
        [f"Time per site, {large:,} over {small:,}", f"{each[large] / each[small]:.2f}"],
        [f"Two workers over one, {compared:,} sites", f"{one.seconds / two[compared].seconds:.2f}"],
        ["Peak of the driver, and of a worker (GB)", f"{gigabytes(two[large].driver)}, {gigabytes(two[large].worker)}"],
        ["`update` and `forecast`", f"{updating:.1f} s and {forecasting:.1f} s"],
        ["The morning over the run", f"{(updating + forecasting) / two[large].seconds:.2f}"],
        ["Statuses", statuses],
    )


def write_derived(bench, count):
    wide = pd.read_parquet(bench.data / "gefcom2012.parquet").query("'2006-07-01' <= time < '2008-06-30'")
    loads = wide.filter(like="zone") / wide.filter(like="zone").mean()
    shared = pd.DataFrame({"time": wide["time"], "temperature": wide.filter(like="temperature").mean(axis=1)})
    files = {name: bench.scratch / f"{name}-{count}.parquet" for name in ("history", "yesterday", "today")}
    latest = []
    with contextlib.ExitStack() as stack:
        writer = None
        for number in range(count):
            random = np.random.default_rng(number)
            mixed = loads.iloc[:, random.choice(loads.shape[1], 2, replace=False)] @ random.dirichlet([1, 1])
            load = random.lognormal(7, 1) * mixed * (1 + 0.01 * random.normal(size=len(mixed)))
            rows = shared.assign(site=f"derived-{number:05d}", load=load.round(1))
            block = pa.Table.from_pandas(rows[:-48], preserve_index=False)
            writer = writer or stack.enter_context(parquet.ParquetWriter(files["history"], block.schema))
            writer.write_table(block)
            latest.append(rows[-48:].copy())
    pd.concat(rows[:24] for rows in latest).to_parquet(files["yesterday"], index=False)
    pd.concat(rows[24:] for rows in latest).assign(load=np.nan).to_parquet(files["today"], index=False)
    return files


def means(name, *errors):
    return [f"{by_site[name].mean():,.0f}" for by_site in errors]


def gigabytes(size):
    return f"{size / 1e9:.2f}"


if __name__ == "__main__":
    parts = {part.__name__: part for part in (released, lightgbm, borrowing, scale)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fleet", description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, default=os.environ.get("WEAKL_DATA", ROOT.parent / "shared" / "data"))
    parser.add_argument("--small", type=int, default=100, help="for scale: the sites of the smaller fleet")
    parser.add_argument("--large", type=int, default=1000)
    parser.add_argument(
        "--model", choices=["light", "default"], default="light", help="for scale: six terms, or init's"
    )
    parser.add_argument("--one-worker", choices=["small", "large"], default="large", help="the fleet also run on one")
    options = parser.parse_args()
    sizes = (options.small, options.large, options.model, options.one_worker) if options.part == "scale" else ()
    warnings.simplefilter("ignore", weakl.WeaklWarning)
    with tempfile.TemporaryDirectory() as scratch:
        parts[options.part](Bench(options.data.absolute(), Path(scratch), "cpu"), *sizes)
