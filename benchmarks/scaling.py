"""How far a fleet's run spreads over workers. Each part runs alone: python -m benchmarks.scaling serial | requests"""

import json
import os
import shutil
import subprocess
import sys
import time
from collections import Counter

import boto3
import pandas as pd
import pyarrow as pa
from moto.server import ThreadedMotoServer
from pyarrow import csv

from benchmarks.derived import LAST_DAY, DerivedFleet
from benchmarks.harness import run_part, table, weakl_command
from weakl.storage.location import Location

DRIVER = """
import json, time, warnings, numpy, pandas, psutil, weakl, weakl.cli
from weakl.runs.fleet.run import FleetRun

def clocks():
    machine = psutil.cpu_times()
    busy = machine.user + machine.nice + machine.system
    return numpy.array([busy, time.process_time(), time.thread_time(), time.monotonic()])

def timed(run, results=FleetRun.results):
    global started
    started = clocks()
    return results(run)

one = weakl.simulated_load(days=500, step="6h")
with warnings.catch_warnings(action="ignore"):
    weakl.fit(pandas.concat([one.assign(site=name) for name in "ab"]), country="US", workers=1)
FleetRun.results = timed
try:
    weakl.cli.main()
finally:
    print(json.dumps((clocks() - started).tolist()))
"""
"""It is timed from the moment that the workers are ready, and a small fleet has loaded its modules and kernels.
Both take the same time for any number of sites, but that varies by more than all that is to be measured."""


def main(bench):
    serial(bench)
    requests(bench)


def time_ordered_csv(bench, count, years):
    """The file, and the job that `init` writes for it."""
    file, job = bench.scratch / f"{count}.csv", bench.scratch / f"{count}.toml"
    rows = pd.concat(DerivedFleet.of(bench, count).sites(LAST_DAY - pd.DateOffset(years=years), LAST_DAY))
    rows = rows.assign(time=rows["time"].dt.as_unit("s")).sort_values("time", kind="stable")
    csv.write_csv(pa.Table.from_pandas(rows, preserve_index=False), file, csv.WriteOptions(quoting_style="none"))
    weakl_command("init", file, "--country", "US", "--out", job)
    return file, job


def on_ray(bench, job, workers):
    """CPU seconds of the machine, the driver and its main thread; then the clock, without and with the start."""
    out = bench.scratch / "run"
    command = [sys.executable, "-c", DRIVER, "run", job, "--out", out, "--engine", "ray", "--workers", str(workers)]
    started = time.monotonic()
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    seconds = time.monotonic() - started
    print(json.loads((out / "summary.json").read_text())["seconds"], file=sys.stderr)
    shutil.rmtree(out)
    return pd.Series([*json.loads(done.stdout.splitlines()[-1]), seconds], ["all", "driver", "main", "clock", "whole"])


def serial(bench, counts=(500, 2000), years=2):
    """On a real Ray. What the driver does counts as serial."""
    jobs = [time_ordered_csv(bench, count, years)[1] for count in counts]
    few, many, alone = on_ray(bench, jobs[0], 2), on_ray(bench, jobs[1], 2), on_ray(bench, jobs[1], 1)
    added = many - few
    table(
        [
            "Sites",
            "Workers",
            "All processes (CPU s)",
            "The driver",
            "Its main thread",
            "On the clock (s)",
            "With the start",
        ],
        *(
            [f"{count:,}", workers, *(f"{value:.2f}" for value in own)]
            for count, workers, own in ((counts[0], 2, few), (counts[1], 2, many), (counts[1], 1, alone))
        ),
    )
    # Heartbeats go by the clock, not by the work. One worker's run has the same work and a longer clock.
    beside, longer = added["driver"] - added["main"], alone - many
    by_the_clock = added["clock"] * (longer["driver"] - longer["main"]) / longer["clock"]
    shares = {
        "The driver's main thread": added["main"] / added["all"],
        "With its other threads, less their heartbeats": (added["main"] + beside - by_the_clock) / added["all"],
        "With the heartbeats too": added["driver"] / added["all"],
    }
    table(
        ["Of the added CPU time", "Share", "Projected speed-up at 1,000 cores"],
        *([name, f"{share:.3%}", f"{1 / (share + (1 - share) / 1000):.0f}"] for name, share in shares.items()),
    )
    print(f"Two workers are {alone['whole'] / many['whole']:.2f} times as fast as one, from start to exit.\n")


def requests(bench, count=500, years=2, mornings=7):
    """Against moto on loopback, with the data, the run and each morning's files on the store."""
    server, counted = ThreadedMotoServer("127.0.0.1", 0, verbose=False), Counter()
    server.start()
    application = server._server.app
    server._server.app = lambda request, respond: (
        counted.update([request["REQUEST_METHOD"]]) or application(request, respond)
    )
    endpoint = f"127.0.0.1:{server.get_host_and_port()[1]}"
    os.environ |= {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_EC2_METADATA_DISABLED": "true"}
    boto3.client("s3", "us-east-1", endpoint_url=f"http://{endpoint}").create_bucket(Bucket="bucket")

    def uri(name):
        return f"s3://bucket/{name}?endpoint_override={endpoint}&scheme=http&region=us-east-1"

    def uploaded(file):
        Location.of(uri(file.name)).write(file.read_bytes())
        return uri(file.name)

    def requests_of(*commands):
        counted.clear()
        for command in commands:
            weakl_command(*command)
        return counted.total()

    try:
        file, job = time_ordered_csv(bench, count, years)
        run = requests_of(["run", job, "--data", uploaded(file), "--out", uri("run")])
        by_morning = [
            requests_of(
                ["update", uri("run"), "--data", uploaded(yesterday)],
                ["forecast", uri("run"), "--data", uploaded(weather), "--out", uri("issue.parquet")],
            )
            for yesterday, weather in DerivedFleet.of(bench, count).mornings(bench.scratch, LAST_DAY, mornings)
        ]
    finally:
        server.stop()
    table(
        [f"Requests for each of {count:,} sites", "A run", *(f"Morning {day + 1}" for day in range(mornings))],
        ["", *(f"{own / count:.2f}" for own in (run, *by_morning))],
    )


if __name__ == "__main__":
    run_part(__doc__, serial, requests)
